//! An async wait that a model polls by hand. It needs no thread, of which loom has only five.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use kfutex::Cancel;
use kfutex::zircon::Status;

use crate::kernel::{Lock, Thread};

/// Whether a waker was woken. Loom does not see it, so it orders nothing.
#[derive(Default)]
struct Bell(AtomicBool);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        Lock::assert_none_held();
        self.0.store(true, Relaxed);
    }
}

/// What a wait ends with.
pub trait Ending: Debug {
    fn is_success(&self) -> bool;
}

impl<V: Debug> Ending for kfutex::Result<V> {
    fn is_success(&self) -> bool {
        self.is_ok()
    }
}

impl Ending for Status {
    fn is_success(&self) -> bool {
        *self == Self::OK
    }
}

pub struct Job<'a, F> {
    task: &'a Thread,
    future: Pin<Box<F>>,
    bell: Arc<Bell>,
}

impl<'a, F: Future<Output: Ending>> Job<'a, F> {
    /// A wait that `task` makes in `future`, at the first poll.
    pub fn new(task: &'a Thread, future: F) -> Self {
        Self { task, future: Box::pin(future), bell: Arc::default() }
    }

    /// Starts the wait that `task` makes in `future`, which must queue.
    pub fn asleep(task: &'a Thread, future: F) -> Self {
        let mut job = Self::new(task, future);
        let polled = job.poll();
        assert!(polled.is_pending(), "the wait ended at once: {polled:?}");
        job
    }

    /// Polls with a new waker. From then on the earlier ones do not count.
    pub fn poll(&mut self) -> Poll<F::Output> {
        self.bell = Arc::default();
        self.future.as_mut().poll(&mut Context::from_waker(&Waker::from(Arc::clone(&self.bell))))
    }

    /// Parks the task until the wait ends.
    pub fn block_on(self) -> F::Output {
        self.task.block_on(self.future)
    }

    /// Ends the wait with a signal, and frees it.
    pub fn interrupt(self) -> F::Output {
        self.task.signal();
        self.finish()
    }

    /// After a race: the result if the waker was woken, and else what a signal makes of the wait.
    /// The wait must be over in the first case, and only then.
    pub fn settle(mut self) -> F::Output {
        if self.bell.0.load(Relaxed) {
            return self.finish();
        }
        let polled = self.poll();
        assert!(polled.is_pending(), "the wait ended with {polled:?}, but nobody woke its waker");
        let ended = self.interrupt();
        assert!(!ended.is_success(), "a wake counted the wait, but nobody woke its waker");
        ended
    }

    /// As [`settle`](Self::settle), unless the wait had ended when it was last `polled`.
    pub fn settle_after(self, polled: Poll<F::Output>) -> F::Output {
        if let Poll::Ready(output) = polled { output } else { self.settle() }
    }

    /// The result of a wait that must be over, whether or not its waker was woken.
    pub fn finish(mut self) -> F::Output {
        let Poll::Ready(output) = self.poll() else { panic!("the wait should be over") };
        output
    }
}

impl<F: Cancel> Job<'_, F> {
    /// Cancels the wait, and frees it.
    pub fn cancel(mut self) -> F::Output {
        self.future.as_mut().cancel()
    }
}
