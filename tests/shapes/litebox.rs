//! A kernel like LiteBox. A thread sleeps, and learns of signals, through a context that no other
//! thread may touch, and a wake is lost unless it comes during that context's `wait_until`.

use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Wake, Waker};

use kfutex::{Deadline, Parker};

use crate::kernel::Thread;
use crate::locks::SleepingMutex;
use crate::memories::PlainFallible;
use crate::schedulers::{MarkThenSwitch, Scheduler};
use crate::shape::{Calls, Shape};

pub struct This;

impl Shape for This {
    type Lock = SleepingMutex;
    type Scheduler = MarkThenSwitch;
    type Mm = PlainFallible;

    const CALLS: Calls = Calls::WithParker;
    const FAULTS_UNDER_LOCK: bool = true;

    fn with_parker<R>(thread: &Thread<Self>, body: impl FnOnce(&dyn Parker) -> R) -> R {
        let token = Arc::new(Token { is_set: false.into(), thread: thread.clone() });
        body(&ContextParker { context: WaitContext(thread, PhantomData), token })
    }
}

/// The kernel's one way to sleep. It is neither `Send` nor `Sync`.
struct WaitContext<'a>(&'a Thread<This>, PhantomData<*mut ()>);

impl WaitContext<'_> {
    fn is_interrupted(&self) -> bool {
        self.0.has_signal()
    }

    fn wait_until(&self, deadline: Option<Deadline>, is_ready: impl Fn() -> bool) {
        let scheduler = self.0.scheduler();
        loop {
            let left = self.0.time_to(deadline);
            scheduler.prepare();
            if is_ready() || self.is_interrupted() || left.is_some_and(|left| left.is_zero()) {
                return scheduler.cancel();
            }
            scheduler.park(left);
        }
    }
}

/// The glue: a token keeps a wake that comes before `wait_until`.
struct ContextParker<'a> {
    context: WaitContext<'a>,
    token: Arc<Token>,
}

struct Token {
    is_set: AtomicBool,
    thread: Thread<This>,
}

impl Wake for Token {
    fn wake(self: Arc<Self>) {
        self.is_set.store(true, SeqCst);
        self.thread.scheduler().unpark();
    }
}

impl Parker for ContextParker<'_> {
    fn park(&self, deadline: Option<Deadline>) {
        self.context.wait_until(deadline, || self.token.is_set.swap(false, SeqCst));
    }

    fn waker(&self) -> Option<Waker> {
        Some(Arc::clone(&self.token).into())
    }

    fn signal_pending(&self) -> bool {
        self.context.is_interrupted()
    }
}
