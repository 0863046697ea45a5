//! A preemptive kernel, in which `exec` can change a task's id and exited tasks are freed.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use kfutex::hosted::{Machine, Space, Thread};
use kfutex::lock_api::{GuardNoSend, RawMutex};
use kfutex::zircon::{self, Owner, Status};
use kfutex::{Builder, Error, Futexes, Inheritance, Size, SpinLock};
use kfutex::{Task, TaskId, Word};

use crate::support::Job;
use crate::support::hooked::{self, Hook, Hooked};

thread_local! {
    /// The locks that the one CPU holds, and its calls to `disable_preemption`.
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    /// For each moment at which the CPU could be preempted: whether the wait had been unparked.
    static CHANCES: RefCell<Vec<bool>> = const { RefCell::new(Vec::new()) };
    /// The call to `Task::id` that panics, counting down.
    static FUSE: Cell<Option<usize>> = const { Cell::new(None) };
    static IS_UNPARKED: Cell<bool> = const { Cell::new(false) };
    static TASKS: RefCell<Vec<Handle>> = const { RefCell::new(Vec::new()) };
}

fn enable() {
    DEPTH.set(DEPTH.get() - 1);
    if DEPTH.get() == 0 {
        CHANCES.with_borrow_mut(|chances| chances.push(IS_UNPARKED.get()));
    }
}

struct PreemptionOff(SpinLock);

// SAFETY: it is held exactly when the inner lock is.
unsafe impl RawMutex for PreemptionOff {
    const INIT: Self = Self(SpinLock::INIT);
    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        assert!(self.try_lock(), "the only CPU holds this lock already");
    }

    fn try_lock(&self) -> bool {
        let is_taken = self.0.try_lock();
        DEPTH.set(DEPTH.get() + usize::from(is_taken));
        is_taken
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds this lock, and so the inner one.
        unsafe { self.0.unlock() };
        enable();
    }
}

type Handle = Hooked<Preemptive>;

#[derive(Clone)]
struct Preemptive(Arc<Id>);

struct Id(AtomicU64);

impl Drop for Id {
    fn drop(&mut self) {
        assert_eq!(DEPTH.get(), 0, "a task was freed under a lock");
    }
}

impl hooked::Kernel for Preemptive {
    const INHERITANCE: Inheritance = Inheritance::Priorities;

    fn run<R>(hook: Hook, job: impl FnOnce() -> R) -> R {
        match hook {
            Hook::Id | Hook::Tid => {
                let fuse = FUSE.replace(FUSE.get().and_then(|calls| calls.checked_sub(1)));
                assert_ne!(fuse, Some(0), "the planned panic");
            }
            Hook::BlockedOn(..) => panic!("this kernel did not ask about owners"),
            Hook::DisablePreemption => DEPTH.set(DEPTH.get() + 1),
            Hook::EnablePreemption => enable(),
            _ => {}
        }
        job()
    }

    fn id(&self, _: &Thread) -> TaskId {
        TaskId(self.0.0.load(SeqCst))
    }

    fn tid(&self, thread: &Thread) -> TaskId {
        self.id(thread)
    }

    fn find(&self, _: &Thread, id: TaskId) -> Option<Handle> {
        let found = TASKS.with_borrow(|tasks| tasks.iter().find(|task| task.id() == id).cloned());
        // A task that has exited is reaped just after it is found.
        TASKS.with_borrow_mut(|tasks| tasks.retain(|task| task.id() != ZOMBIE));
        found
    }
}

fn spawn(space: &Space, id: u64) -> Handle {
    Handle::with(space.thread(), Preemptive(Arc::new(Id(id.into()))))
}

const ZOMBIE: TaskId = TaskId(9);

type Kernel = Futexes<Handle, PreemptionOff>;

fn boot() -> (Kernel, Space, [Handle; 2]) {
    let space = Machine::new().space();
    let tasks = [1, 2].map(|id| spawn(&space, id));
    TASKS.set(tasks.to_vec());
    (Builder::new(1).build().unwrap(), space, tasks)
}

/// Starts `wait`, which `hand_over` must unpark before its own first chance to be preempted.
fn unparks_unpreempted(wait: impl Future, hand_over: impl FnOnce()) {
    struct Unpark;
    impl std::task::Wake for Unpark {
        fn wake(self: Arc<Self>) {
            IS_UNPARKED.set(true);
        }
    }
    let (wait, waker) = (&mut Box::pin(wait), Arc::new(Unpark).into());
    assert!(wait.as_mut().poll(&mut std::task::Context::from_waker(&waker)).is_pending());
    CHANCES.take();
    hand_over();
    assert_eq!(CHANCES.take().first(), Some(&true));
    assert_eq!(DEPTH.get(), 0);
}

#[test]
fn an_unlocker_keeps_the_cpu_until_it_has_unparked_the_next_owner() {
    let (futexes, space, [owner, next]) = &boot();
    let lock = Word::private(space.map(1));
    futexes.lock_pi(owner, lock, None).unwrap();
    let wait = futexes.lock_pi_async(next, lock, None);
    unparks_unpreempted(wait, || futexes.unlock_pi(owner, lock).unwrap());
}

#[test]
fn an_exiting_owner_keeps_the_cpu_until_it_has_unparked_the_next_owner() {
    let (futexes, space, [owner, next]) = &boot();
    let lock = Word::private(space.map(1));
    futexes.lock_pi(owner, lock, None).unwrap();
    unparks_unpreempted(futexes.lock_pi_async(next, lock, None), || futexes.exit(owner));
}

#[test]
fn a_single_owner_wake_keeps_the_cpu_until_it_has_unparked_the_new_owner() {
    let (futexes, space, [owner, next]) = &boot();
    let (addr, forever) = (space.map(1), zircon::TIME_INFINITE);
    let wait = zircon::wait_async(futexes, next, addr, 0, Owner::Thread(owner), forever);
    let wake = || assert_eq!(zircon::wake_single_owner(futexes, owner, addr), Status::OK);
    unparks_unpreempted(wait, wake);
}

#[test]
fn a_task_whose_id_changes_in_exec_owns_nothing_under_the_old_one() {
    let (futexes, space, [execs, locker]) = &boot();
    let addr = space.map(1);
    let lock = Word::shared(addr);
    futexes.lock_pi(execs, lock, None).unwrap();

    futexes.exit(execs);
    assert_eq!(futexes.lock_pi(locker, lock, None), Err(Error::NoSuchTask));
    execs.kernel().0.0.store(3, SeqCst);
    futexes.exec(execs);

    space.store(addr, Size::U32, 3).unwrap();
    let mut waiter = Job::asleep(futexes.lock_pi_async(locker, lock, None));
    futexes.exit(execs);
    assert_eq!(waiter.poll(), Some(Ok(())));
    assert!(futexes.is_idle());
}

#[test]
fn the_last_handle_of_an_owner_that_has_exited_is_dropped_outside_the_locks() {
    let (futexes, space, [locker, waiter]) = &boot();
    let addr = space.map(1);
    let (lock, condition) = (Word::private(addr), Word::private(addr.offset(4)).holds(0));
    let _waiter = Job::asleep(futexes.wait_requeue_pi_async(waiter, condition, lock, None));
    let calls: [&dyn Fn() -> kfutex::Result<()>; 3] =
        [&|| futexes.lock_pi(locker, lock, None), &|| futexes.try_lock_pi(locker, lock), &|| {
            futexes.requeue_pi(locker, condition, lock, 0).map(drop)
        }];
    for call in calls {
        let zombie = spawn(space, ZOMBIE.0);
        space.store(addr, Size::U32, ZOMBIE.0).unwrap();
        futexes.exit(&zombie);
        TASKS.with_borrow_mut(|tasks| tasks.push(zombie));
        assert_eq!(call(), Err(Error::NoSuchTask));
    }
}

#[test]
fn an_unlock_that_panics_anywhere_lets_the_cpu_go() {
    let panics = (0..).take_while(|&calls| {
        let (futexes, space, [owner, next]) = &boot();
        let lock = Word::private(space.map(1));
        futexes.lock_pi(owner, lock, None).unwrap();
        let _waiter = Job::asleep(futexes.lock_pi_async(next, lock, None));
        FUSE.set(Some(calls));
        let unlock = std::panic::AssertUnwindSafe(|| futexes.unlock_pi(owner, lock));
        let has_panicked = std::panic::catch_unwind(unlock).is_err();
        FUSE.set(None);
        assert_eq!(DEPTH.take(), 0, "after a panic in call {calls}");
        has_panicked
    });
    assert!(panics.count() > 3);
}
