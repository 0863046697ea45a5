//! An async kernel that withdraws waits and lends memory, and the calls that can sleep in it.

use std::alloc::Layout;
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use kfutex::hosted::Object;
use kfutex::linux::{self, Call, Syscall};
use kfutex::zircon::{self, Owner};
use kfutex::{Deadline, Fault, Futexes, Priority, UserAddr, Word};

use crate::stage::{Announcing, Hook, Lock, Stage, call, futex, holds_lock};
use crate::support::abi::*;
use crate::support::hooked::{Hooked, Kernel, Loan};
use crate::support::{Job, pending};

thread_local! {
    /// The faults and key lookups that have been awaited.
    pub static AWAITED: RefCell<Vec<Hook>> = const { RefCell::new(Vec::new()) };
    /// Whether a fault or a lookup that was not awaited fails the test.
    pub static MUST_AWAIT: Cell<bool> = const { Cell::new(false) };
    static WAS_AWAITED: Cell<bool> = const { Cell::new(false) };

    /// The deadline of each sleep that has been started, and how many have not been dropped.
    pub static SLEEPS: RefCell<Vec<Option<Deadline>>> = const { RefCell::new(Vec::new()) };
    pub static LIVE_SLEEPS: Cell<usize> = const { Cell::new(0) };
    /// What a sleep does when it is polled.
    pub static ON_POLL: Cell<fn(&Async) -> Poll<()>> = const { Cell::new(|_| Poll::Pending) };

    /// What the next `lend_memory` returns, and `return_memory` has taken back.
    pub static SPARE: Cell<Option<Loan>> = const { Cell::new(None) };
    pub static ASKED_FOR: Cell<Option<Layout>> = const { Cell::new(None) };
}

pub type Async = Hooked<Awaiting>;

#[derive(Clone, Default)]
pub struct Awaiting;

impl Kernel for Awaiting {
    const WITHDRAWS: bool = true;

    fn run<R>(hook: Hook, job: impl FnOnce() -> R) -> R {
        Announcing::run(hook, job)
    }

    fn try_run<V>(hook: Hook, job: impl FnOnce() -> Result<V, Fault>) -> Result<V, Fault> {
        if matches!(hook, Hook::FaultIn | Hook::Backing) {
            assert!(WAS_AWAITED.take() || !MUST_AWAIT.get(), "{hook:?} was not awaited");
        }
        Self::run(hook, job)
    }

    async fn delay(hook: Hook) {
        assert!(!holds_lock());
        if MUST_AWAIT.get() {
            pending::once(std::task::Waker::wake_by_ref).await;
            AWAITED.with_borrow_mut(|awaited| awaited.push(hook));
            WAS_AWAITED.set(true);
        }
    }

    fn sleep(task: &Async, deadline: Option<Deadline>) -> impl Future<Output = ()> + Send {
        struct Live;
        impl Drop for Live {
            fn drop(&mut self) {
                assert!(!holds_lock());
                LIVE_SLEEPS.set(LIVE_SLEEPS.get() - 1);
            }
        }
        SLEEPS.with_borrow_mut(|sleeps| sleeps.push(deadline));
        LIVE_SLEEPS.set(LIVE_SLEEPS.get() + 1);
        let live = Live;
        poll_fn(move |_| {
            let _ = &live;
            ON_POLL.get()(task)
        })
    }

    fn lend_memory(layout: Layout) -> Option<Loan> {
        ASKED_FOR.set(Some(layout));
        SPARE.take()
    }

    fn return_memory(memory: Loan) {
        assert!(SPARE.replace(Some(memory)).is_none());
    }
}

/// That kernel's futexes, on the machine and in the process of a stage.
pub struct Rig {
    pub futexes: Futexes<Async, Lock>,
    pub main: Async,
    pub stage: Stage,
}

/// The calls that can sleep.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    Plain,
    Two,
    Five,
    Lock,
    Requeue,
    Zircon,
}

pub const WAITS: [Wait; 6] =
    [Wait::Plain, Wait::Two, Wait::Five, Wait::Lock, Wait::Requeue, Wait::Zircon];

pub type Running<'a> = Job<Pin<Box<dyn Future<Output = isize> + Send + 'a>>>;

/// A call that can sleep, with its words and structures in memory. The words are shared.
#[derive(Clone, Copy)]
pub struct Prepared {
    pub wait: Wait,
    pub call: Call,
    pub word: UserAddr,
    /// The lock of a wait for a requeue.
    pub lock: UserAddr,
    pub timeout: UserAddr,
    pub array: UserAddr,
}

/// When every prepared call times out.
pub const DEADLINE: u64 = 5;

impl Rig {
    pub fn new() -> Self {
        let stage = Stage::new();
        Self {
            futexes: Stage::builder().build().unwrap(),
            main: Async::new(stage.space.thread()),
            stage,
        }
    }

    pub fn task_at(&self, priority: u16) -> Async {
        let task = Async::new(self.space.thread());
        task.set_priority(Priority(priority));
        task
    }

    /// A lock, and the Zircon futex, belong to `main`.
    pub fn prepare(&self, wait: Wait) -> Prepared {
        let [word, lock] = [(); 2].map(|()| self.space.map_object(&Object::new(1)));
        let timeout = self.timespec(0, DEADLINE as i64);
        let array = self.entries(&[word, lock, lock, lock, lock].map(|addr| (0, addr.0, SIZE_U32)));
        let call = match wait {
            Wait::Plain | Wait::Zircon => futex([word.0, WAIT_BITSET, 0, timeout, 0, 1]),
            Wait::Two => call(Syscall::FutexWaitv, [array, 2, 0, timeout, 1]),
            Wait::Five => call(Syscall::FutexWaitv, [array, 5, 0, timeout, 1]),
            Wait::Lock => futex([word.0, LOCK_PI2, 0, timeout]),
            Wait::Requeue => futex([word.0, WAIT_REQUEUE_PI, 0, timeout, lock.0]),
        };
        self.set(word, if wait == Wait::Lock { self.main.tid() } else { 0 });
        Prepared { wait, call, word, lock, timeout: UserAddr(timeout), array: UserAddr(array) }
    }

    /// The future of a call, not yet polled. Its result is zero, or an error's number in its ABI.
    pub fn start<'a>(&'a self, task: &'a Async, it: Prepared) -> Running<'a> {
        let (futexes, owner) = (&self.futexes, Owner::Thread(&self.main));
        Job::new(Box::pin(async move {
            match it.wait {
                Wait::Zircon => {
                    zircon::wait_async(futexes, task, it.word, 0, owner, DEADLINE as i64).await.0
                        as isize
                }
                _ => linux::syscall_async(futexes, task, it.call).await.raw(),
            }
        }))
    }

    #[track_caller]
    pub fn asleep<'a>(&'a self, task: &'a Async, it: Prepared) -> Running<'a> {
        let mut job = self.start(task, it);
        while job.is_woken() {
            assert_eq!(job.poll(), None, "{:?}", it.wait);
        }
        job
    }

    /// Has `main` end one wait for `it` well, if there is one.
    pub fn satisfy(&self, it: Prepared) {
        let (futexes, task, word) = (&self.futexes, &self.main, Word::shared(it.word));
        let must_await = MUST_AWAIT.replace(false);
        match it.wait {
            Wait::Plain | Wait::Two | Wait::Five => _ = futexes.wake(task, word, 1).unwrap(),
            Wait::Lock => futexes.unlock_pi(task, word).unwrap(),
            Wait::Requeue => {
                _ = futexes.requeue_pi(task, word.holds(0), Word::shared(it.lock), 0).unwrap()
            }
            Wait::Zircon => assert_eq!(zircon::wake(futexes, task, it.word, 1), zircon::Status::OK),
        }
        MUST_AWAIT.set(must_await);
    }
}

impl Wait {
    /// What the call returns when it fails with `error`.
    pub fn fails(self, error: kfutex::Error) -> isize {
        match self {
            Self::Zircon => zircon::Status::from(error).0 as isize,
            _ => -error.errno() as isize,
        }
    }
}

impl std::ops::Deref for Rig {
    type Target = Stage;

    fn deref(&self) -> &Stage {
        &self.stage
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.futexes.is_idle(), "something is left");
    }
}
