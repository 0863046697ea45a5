//! Blocking calls that sleep through a parker of the caller's.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Wake, Waker};

use kfutex::linux::{self, Outcome, Restart};
use kfutex::zircon::{self, Owner};
use kfutex::{Deadline, Error, Parker, Task, Word};

use crate::kernel::*;
use crate::stage::{Hook, at, futex, holds_lock, observe, trace};
use crate::support::abi::*;

#[derive(Default)]
struct Bell(AtomicUsize);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        assert!(!holds_lock());
        self.0.fetch_add(1, SeqCst);
    }
}

/// It is neither `Send` nor `Sync`.
struct Local<'a> {
    bell: Option<Arc<Bell>>,
    has_signal: Cell<bool>,
    log: RefCell<Vec<Hook>>,
    meanwhile: &'a dyn Fn(&Local<'_>),
}

impl<'a> Local<'a> {
    fn new(meanwhile: &'a dyn Fn(&Local<'_>)) -> Self {
        Self {
            bell: Some(Arc::default()),
            has_signal: false.into(),
            log: RefCell::default(),
            meanwhile,
        }
    }

    fn note(&self, hook: Hook) {
        assert!(!holds_lock() && self.log.borrow().len() < 20);
        self.log.borrow_mut().push(hook);
    }
}

impl Parker for Local<'_> {
    fn park(&self, deadline: Option<Deadline>) {
        self.note(Hook::Park(deadline));
        (self.meanwhile)(self);
    }

    fn waker(&self) -> Option<Waker> {
        assert!(!holds_lock());
        self.bell.clone().map(Waker::from)
    }

    fn prepare_park(&self) {
        self.note(Hook::PreparePark);
    }

    fn cancel_park(&self) {
        self.note(Hook::CancelPark);
    }

    fn signal_pending(&self) -> bool {
        self.has_signal.get()
    }
}

/// Makes the call, through the typed API or its ABI. Also gives the hooks of tasks that it ran.
fn block(
    rig: &Rig,
    task: &Async,
    parker: &dyn Parker,
    it: Prepared,
    is_typed: bool,
) -> (isize, Vec<Hook>) {
    let (futexes, deadline) = (&rig.futexes, at(DEADLINE));
    let [word, lock] = [it.word, it.lock].map(Word::shared);
    let watches = [word, lock, lock, lock, lock].map(|word| word.holds(0));
    let raw = |result: kfutex::Result<()>| result.map_or_else(|error| it.wait.fails(error), |()| 0);
    let mut result = 0;
    let mut hooks = trace(|| {
        result = match it.wait {
            Wait::Zircon => {
                zircon::wait_with(futexes, task, parker, it.word, 0, Owner::None, DEADLINE as i64).0
                    as isize
            }
            _ if !is_typed => linux::syscall_with(futexes, task, parker, it.call).raw(),
            Wait::Plain => raw(futexes.wait_with(task, parker, watches[0], deadline)),
            Wait::Two => raw(futexes.waitv_with(task, parker, &watches[..2], deadline).map(drop)),
            Wait::Five => raw(futexes.waitv_with(task, parker, &watches, deadline).map(drop)),
            Wait::Lock => raw(futexes.lock_pi_with(task, parker, word, deadline)),
            Wait::Requeue => {
                raw(futexes.wait_requeue_pi_with(task, parker, watches[0], lock, deadline))
            }
        };
    });
    use Hook::*;
    hooks.retain(|hook| {
        matches!(hook, PreparePark | Park(_) | CancelPark | Unpark(_) | SignalPending)
    });
    (result, hooks)
}

fn each_call() -> impl Iterator<Item = (Rig, Prepared, Async, bool)> {
    WAITS.into_iter().flat_map(|wait| {
        [false, true].map(|is_typed| {
            let rig = Rig::new();
            let (it, task) = (rig.prepare(wait), rig.task_at(5));
            (rig, it, task, is_typed)
        })
    })
}

const ONE_PARK: [Hook; 2] = [Hook::PreparePark, Hook::Park(at(DEADLINE))];

#[test]
fn a_call_parks_through_it_and_is_woken_once_through_its_waker() {
    for (rig, it, task, is_typed) in each_call() {
        let wake = |_: &Local<'_>| rig.satisfy(it);
        let parker = Local::new(&wake);
        // The task's own signal state plays no part.
        task.signal();
        assert_eq!(block(&rig, &task, &parker, it, is_typed), (0, vec![]), "{:?}", it.wait);
        let bell = parker.bell.unwrap();
        assert_eq!(
            (bell.0.load(SeqCst), Arc::strong_count(&bell), parker.log.take()),
            (1, 1, ONE_PARK.into())
        );
    }
}

#[test]
fn without_a_waker_the_task_is_unparked() {
    for (rig, it, task, is_typed) in each_call() {
        let wake = |_: &Local<'_>| rig.satisfy(it);
        let parker = Local { bell: None, ..Local::new(&wake) };
        assert_eq!(block(&rig, &task, &parker, it, is_typed), (0, vec![Hook::Unpark(task.id())]));
    }
}

#[test]
fn its_signal_ends_the_wait_and_cancels_the_park_that_was_prepared() {
    for (rig, it, task, is_typed) in each_call() {
        let parker = Local::new(&|parker| parker.has_signal.set(true));
        assert_eq!(
            block(&rig, &task, &parker, it, is_typed),
            (it.wait.fails(Error::Interrupted), vec![])
        );
        assert_eq!(parker.log.take(), [ONE_PARK, [Hook::PreparePark, Hook::CancelPark]].concat());
        assert_eq!(Arc::strong_count(&parker.bell.unwrap()), 1);
    }
}

#[test]
fn a_park_that_returns_early_is_made_again_until_the_deadline() {
    for (rig, it, task, is_typed) in each_call() {
        let tick = |_: &Local<'_>| rig.advance(1);
        let parker = Local::new(&tick);
        assert_eq!(
            block(&rig, &task, &parker, it, is_typed),
            (it.wait.fails(Error::TimedOut), vec![])
        );
        assert_eq!(parker.log.take(), ONE_PARK.repeat(DEADLINE as usize));
    }
}

#[test]
fn its_signal_also_ends_a_call_that_a_rival_keeps_from_finishing() {
    let rig = Rig::new();
    let ([word, slot], parker) = (rig.pages(), Local::new(&|_| panic!("the call parks")));
    parker.has_signal.set(true);
    for op in [TRYLOCK_PI, UNLOCK_PI, LOCK_PI, WAKE | ROBUST_UNLOCK] {
        let mut evictions = 0..;
        let evict = |hook| {
            if matches!(hook, Hook::Load(..)) {
                assert!(evictions.next() < Some(1000), "the call does not end");
                rig.space.evict(word);
            }
        };
        let call = futex([word.0, op, 1, 0, slot.0]);
        let outcome =
            observe(evict, || linux::syscall_with(&rig.futexes, &rig.main, &parker, call));
        assert_eq!(outcome, Outcome::Interrupted(Restart::Always));
    }
}
