//! What the async forms promise beyond the blocking ones.

mod support;

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};

use kfutex::hosted::Thread;
use kfutex::linux::{self, Call, Syscall};
use kfutex::zircon::{self, Owner, Status, TIME_INFINITE};
use kfutex::{Builder, Cancel, Clock, Deadline, Error, Futexes, Nanos, Priority, Result};
use kfutex::{Task, TaskId, TaskState, UserAddr, Word};
use support::abi::{LOCK_PI, PRIVATE, WAIT, WAITERS};
use support::{Job, World};

/// One of the futures, with its result cut down to success or an error.
trait Wait {
    fn poll(self: Pin<&mut Self>, waker: &Waker) -> Poll<Result<()>>;
    fn end(self: Pin<&mut Self>) -> Result<()>;
}

type AnyWait<'a> = Pin<Box<dyn Wait + 'a>>;

impl<V, F: Cancel<Output = Result<V>>> Wait for F {
    fn poll(self: Pin<&mut Self>, waker: &Waker) -> Poll<Result<()>> {
        Future::poll(self, &mut Context::from_waker(waker)).map_ok(drop)
    }

    fn end(self: Pin<&mut Self>) -> Result<()> {
        self.cancel().map(drop)
    }
}

/// Runs `test` on each future of the typed API, not yet polled, and a way to satisfy it that says
/// whether it found the waiter. Nothing may be left afterwards.
fn each_future(test: impl Fn(&Thread, AnyWait<'_>, &dyn Fn() -> bool)) {
    let world @ World { futexes, space, main, .. } = &World::new();
    let [word, other, free] = [(); 3].map(|()| Word::private(space.map(1)));
    let (held, tasks) = (held_by_main(world), [5; 5].map(|priority| world.thread_at(priority)));
    let wake = || futexes.wake(main, word, 1) == Ok(1);
    let unlock = || futexes.unlock_pi(main, Word::private(held)).is_ok() && world.get(held) != 0;
    let requeue = || futexes.requeue_pi(main, word.holds(0), free, 0).unwrap().woken == 1;
    let many = [other, other, other, word].map(|word| word.holds(0));
    let cases: [(AnyWait<'_>, &dyn Fn() -> bool); 5] = [
        (Box::pin(futexes.wait_async(&tasks[0], word.holds(0), None)), &wake),
        (Box::pin(futexes.waitv_async(&tasks[1], &many[2..], None)), &wake),
        (Box::pin(futexes.waitv_async(&tasks[2], &many, None)), &wake),
        (Box::pin(futexes.lock_pi_async(&tasks[3], Word::private(held), None)), &unlock),
        (Box::pin(futexes.wait_requeue_pi_async(&tasks[4], word.holds(0), free, None)), &requeue),
    ];
    for (task, (wait, satisfy)) in tasks.iter().zip(cases) {
        test(task, wait, satisfy);
        assert!(futexes.is_idle());
        assert_eq!((main.effective_priority(), task.blocked_on()), (Priority::NORMAL, None));
    }
}

fn held_by_main(world: &World) -> UserAddr {
    let lock = world.space.map(1);
    world.set(lock, world.main.id().0 as u32);
    lock
}

#[derive(Default)]
struct Counter(AtomicUsize);

impl Wake for Counter {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

#[test]
fn a_future_does_nothing_until_it_is_polled() {
    each_future(|_, mut wait, satisfy| {
        assert!(!satisfy());
        assert_eq!(wait.as_mut().end(), Err(Error::Interrupted));
    });
}

#[test]
fn a_cancel_before_the_wake_is_interrupted_and_dequeues() {
    each_future(|_, mut wait, satisfy| {
        assert!(wait.as_mut().poll(Waker::noop()).is_pending());
        assert_eq!((wait.as_mut().end(), satisfy()), (Err(Error::Interrupted), false));
    });
}

#[test]
fn a_cancel_after_the_wake_is_a_success() {
    each_future(|_, mut wait, satisfy| {
        assert!(wait.as_mut().poll(Waker::noop()).is_pending());
        assert_eq!((satisfy(), wait.as_mut().end()), (true, Ok(())));
    });
}

#[test]
fn a_wait_ends_once() {
    each_future(|_, mut wait, satisfy| {
        assert!(wait.as_mut().poll(Waker::noop()).is_pending() && satisfy());
        assert_eq!(wait.as_mut().poll(Waker::noop()), Poll::Ready(Ok(())));
        assert_eq!(wait.as_mut().poll(Waker::noop()), Poll::Ready(Err(Error::Invalid)));
        assert_eq!(wait.as_mut().end(), Err(Error::Invalid));
    });
}

#[test]
fn a_drop_before_or_after_the_wake_leaves_nothing_not_even_a_waker() {
    for is_woken in [false, true] {
        each_future(|task, mut wait, satisfy| {
            let counter = Arc::<Counter>::default();
            assert!(wait.as_mut().poll(&Arc::clone(&counter).into()).is_pending());
            assert!(!is_woken || satisfy());
            drop(wait);
            assert!(!satisfy());
            // The hosted task has a copy of its own, for signals.
            task.wake_on_interrupt(None, Waker::noop());
            assert_eq!(Arc::strong_count(&counter), 1);
        });
    }
}

#[test]
fn only_the_waker_of_the_latest_poll_is_woken_by_a_wake_or_a_signal() {
    for by_signal in [false, true] {
        each_future(|task, mut wait, satisfy| {
            let counters: [Arc<Counter>; 3] = Default::default();
            for counter in &counters {
                assert!(wait.as_mut().poll(&Arc::clone(counter).into()).is_pending());
            }
            if by_signal {
                task.signal()
            } else {
                assert!(satisfy())
            }
            assert_eq!(counters.map(|counter| counter.0.load(SeqCst)), [0, 0, 1]);
            let result = if by_signal { Err(Error::Interrupted) } else { Ok(()) };
            assert_eq!(wait.as_mut().poll(Waker::noop()), Poll::Ready(result));
        });
    }
}

#[test]
fn another_poll_keeps_the_waiters_place() {
    let World { futexes, space, main, .. } = &World::new();
    let word = Word::private(space.map(1));
    let [mut first, mut second] =
        [(); 2].map(|()| Job::asleep(futexes.wait_async(main, word.holds(0), None)));
    assert_eq!((first.poll_unprompted(), futexes.wake(main, word, 1)), (None, Ok(1)));
    assert_eq!((first.poll(), second.poll_unprompted()), (Some(Ok(())), None));
    drop(second);
    assert!(futexes.is_idle());
}

#[test]
fn a_lock_handed_to_a_dropped_future_stays_with_its_task() {
    let world @ World { futexes, main, .. } = &World::new();
    let (lock, task, other) = (held_by_main(world), world.thread_at(5), world.thread_at(3));
    let [first, mut second] = [&task, &other]
        .map(|task| Job::asleep(futexes.lock_pi_async(task, Word::private(lock), None)));
    futexes.unlock_pi(main, Word::private(lock)).unwrap();
    drop(first);
    assert_eq!((world.get(lock), second.poll()), (task.id().0 as u32 | WAITERS, None));
    assert_eq!(
        (futexes.unlock_pi(&task, Word::private(lock)), second.poll()),
        (Ok(()), Some(Ok(())))
    );
    assert!(futexes.is_idle());
}

#[test]
fn dropping_the_future_of_a_system_call_dequeues_and_takes_its_boost_back() {
    let world @ World { futexes, space, main, .. } = &World::new();
    let (word, lock, tasks) =
        (space.map(1), held_by_main(world), [1, 3, 5].map(|at| world.thread_at(at)));
    let futex = |task, addr: UserAddr, op| {
        let call = Call::new(Syscall::Futex, [addr.0, op | PRIVATE, 0, 0, 0, 0]);
        Job::asleep(linux::syscall_async(futexes, task, call))
    };
    let linuxs = [futex(&tasks[0], word, WAIT), futex(&tasks[1], lock, LOCK_PI)];
    let zircons =
        zircon::wait_async(futexes, &tasks[2], word, 0, Owner::Thread(main), TIME_INFINITE);
    let zircons = Job::asleep(zircons);
    assert_eq!((futexes.waiters(), main.effective_priority()), (3, Priority(5)));
    drop(zircons);
    assert_eq!((futexes.waiters(), main.effective_priority()), (2, Priority(3)));
    drop(linuxs);
    assert!(futexes.is_idle() && main.effective_priority() == Priority::NORMAL);
}

#[test]
fn a_forgotten_future_stays_queued_until_a_wake_takes_it() {
    let World { futexes, space, main, .. } = &World::new();
    let word = Word::private(space.map(1));
    std::mem::forget(Job::asleep(futexes.waitv_async(&space.thread(), &[word.holds(0); 3], None)));
    assert_eq!((futexes.is_idle(), futexes.wake(main, word, 9)), (false, Ok(3)));
    assert!(futexes.is_idle());
}

#[test]
fn a_forgotten_future_may_outlive_its_processs_table() {
    let World { futexes, space, main, .. } = World::new();
    let (system, task, word) = (Arc::new(futexes), space.thread(), space.map(1));
    let process = system.for_process(4).unwrap();
    let wait = zircon::wait_async(&process, &task, word, 0, Owner::Thread(&main), TIME_INFINITE);
    std::mem::forget(Job::asleep(wait));
    drop(process);

    // Both of these follow the waiter into the table.
    task.set_priority(Priority(5));
    system.priority_changed(&task);
    assert_eq!(main.effective_priority(), Priority(5));
    system.exit(&main);
    assert_eq!(main.effective_priority(), Priority::NORMAL);
    // The wait never ends, so it stays on record, and its task can start no other.
    assert_eq!(zircon::wait(&system, &task, word, 0, Owner::None, 0), Status::INVALID_ARGS);
    assert!(!system.is_idle());
}

#[test]
fn every_future_can_move_between_threads() {
    fn elsewhere(future: impl Future + Send) {
        std::thread::scope(|scope| drop(scope.spawn(|| drop(future))));
    }
    let World { futexes, space, main, .. } = &World::new();
    let addr = space.map(1);
    let (word, lock) = (Word::private(addr), Word::private(addr.offset(4)));
    let mut wait = Job::asleep(futexes.wait_async(main, word.holds(0), None));
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(wait.future.as_mut().cancel(), Err(Error::Interrupted)));
    });
    elsewhere(futexes.waitv_async(main, &[word.holds(0); 3], None));
    elsewhere(futexes.lock_pi_async(main, lock, None));
    elsewhere(futexes.wait_requeue_pi_async(main, word.holds(0), lock, None));
    elsewhere(linux::syscall_async(futexes, main, Call::new(Syscall::Futex, [0; 6])));
    elsewhere(zircon::wait_async(futexes, main, addr, 0, Owner::None, 0));
    assert!(futexes.is_idle());
}

/// A task whose type names a lifetime, which the compiler forgets when it looks into a future.
#[derive(Clone)]
struct Handle<X>(X);

impl Task for Handle<&'static Thread> {
    type Mm = <Thread as Task>::Mm;

    fn mm(&self) -> &Self::Mm {
        self.0.mm()
    }

    fn id(&self) -> TaskId {
        self.0.id()
    }

    fn state(&self) -> &TaskState {
        self.0.state()
    }

    fn now(&self, clock: Clock) -> Nanos {
        self.0.now(clock)
    }

    fn park(&self, deadline: Option<Deadline>) {
        self.0.park(deadline);
    }

    fn unpark(&self) {
        self.0.unpark();
    }
}

#[test]
fn a_block_that_awaits_any_call_can_move_between_threads_though_its_task_names_a_lifetime() {
    static THREAD: OnceLock<Thread> = OnceLock::new();
    let space = World::new().space;
    let (task, addr) = (Handle(THREAD.get_or_init(|| space.thread())), space.map(1));
    let (watch, lock) = (Word::private(addr).holds(1), Word::private(addr.offset(4)));
    let futexes: Futexes<Handle<&Thread>> = Builder::new(1).build().unwrap();
    let block = async move {
        let (futexes, task) = (&futexes, &task);
        assert_eq!(futexes.wait_async(task, watch, None).await, Err(Error::Mismatch));
        assert_eq!(futexes.waitv_async(task, &[watch], None).await, Err(Error::Mismatch));
        assert_eq!(futexes.lock_pi_async(task, lock, None).await, Err(Error::Unsupported));
        let requeued = futexes.wait_requeue_pi_async(task, watch, lock, None).await;
        assert_eq!(requeued, Err(Error::Unsupported));
        let status = zircon::wait_async(futexes, task, addr, 1, Owner::None, 0).await;
        assert_eq!(status, Error::Unsupported.into());
        futexes.exec_async(task).await;
        futexes.exit_async(task).await;
        let call = Call::new(Syscall::Futex, [addr.0, WAIT | PRIVATE, 1, 0, 0, 0]);
        linux::syscall_async(futexes, task, call).await.raw()
    };
    let result = std::thread::spawn(|| Job::new(block).finish()).join().unwrap();
    assert_eq!(result, -Error::Mismatch.errno() as isize);
}
