//! The wait protocol, and its two drivers: one parks a task, the other is a future.

use core::pin::Pin;
use core::task::{Context, Poll, Waker};

use pin_project_lite::pin_project;

use crate::error::{Error, Result};
use crate::node::Handle;
use crate::task::Task;
use crate::time::Deadline;

/// An operation that may have to wait. Dropping it leaves nothing queued.
pub(crate) trait Sleep<T> {
    type Output;

    /// Checks the words and queues. Returns the result at once if there is no need to sleep.
    fn begin(self: Pin<&Self>, handle: impl Fn() -> Handle<T>) -> Result<Option<Self::Output>>;

    /// Whether the wait is over. Takes no lock.
    fn is_woken(&self) -> bool;

    /// Replaces the waker that `begin` left in the queues.
    fn rearm(&self, waker: &Waker);

    /// Leaves the queues. A wake that came first wins over `otherwise`.
    fn end(&self, otherwise: Error) -> Result<Self::Output>;
}

fn has_passed(task: &impl Task, deadline: &Option<Deadline>) -> bool {
    deadline.is_some_and(|deadline| task.now(deadline.clock()) >= deadline.time())
}

/// Runs `sleep` to its end on the task's own stack.
#[inline]
pub(crate) fn block<T: Task, S: Sleep<T>>(
    task: &T,
    sleep: Pin<&S>,
    deadline: &Option<Deadline>,
) -> Result<S::Output> {
    if let Some(output) = sleep.begin(|| Handle::Task(task.clone()))? {
        return Ok(output);
    }
    let otherwise = loop {
        if sleep.is_woken() || has_passed(task, deadline) {
            break Error::TimedOut;
        }
        // A wake from here on ends the park, and one from before is seen by the check.
        task.prepare_park();
        if sleep.is_woken() || task.signal_pending() {
            task.cancel_park();
            break Error::Interrupted;
        }
        task.park(*deadline);
    };
    sleep.end(otherwise)
}

/// A wait that can be ended early, with a true account of how it ended.
///
/// The future queues when it is first polled. Dropping it dequeues too, but a wake that had been
/// counted for it is then lost, and a lock whose word already names its task stays with that task.
#[must_use = "futures do nothing unless polled"]
pub trait Cancel: Future {
    /// Ends the wait now, as a signal would. The result is success if a wake or the lock had
    /// reached it, and if not, the error that a signal gives: usually [`Error::Interrupted`].
    ///
    /// A wait ends once. Polling or cancelling it again gives [`Error::Invalid`].
    fn cancel(self: Pin<&mut Self>) -> Self::Output;
}

#[derive(Clone, Copy)]
enum Stage {
    Fresh,
    Queued,
    /// The wait cannot start, or is over.
    Failed(Error),
}

pin_project! {
    /// Runs a [`Sleep`] as a future.
    pub(crate) struct Sleeping<'a, T, S> {
        task: &'a T,
        #[pin]
        sleep: S,
        deadline: Option<Deadline>,
        stage: Stage,
    }
}

impl<'a, T, S> Sleeping<'a, T, S> {
    #[inline]
    pub(crate) fn new(task: &'a T, sleep: S, deadline: Option<Deadline>) -> Self {
        Self { task, sleep, deadline, stage: Stage::Fresh }
    }

    /// Makes the first poll fail if `setup` did.
    pub(crate) fn unless(mut self, setup: Result<()>) -> Self {
        self.stage = setup.map_or_else(Stage::Failed, |()| self.stage);
        self
    }
}

impl<T: Task, S: Sleep<T>> Future for Sleeping<'_, T, S> {
    type Output = Result<S::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let (task, sleep, deadline) = (*this.task, this.sleep.into_ref(), &*this.deadline);
        match core::mem::replace(this.stage, Stage::Failed(Error::Invalid)) {
            Stage::Failed(error) => return Poll::Ready(Err(error)),
            Stage::Fresh => {
                if let Some(output) = sleep.begin(|| Handle::Waker(cx.waker().clone()))? {
                    return Poll::Ready(Ok(output));
                }
            }
            Stage::Queued if sleep.is_woken() => {}
            Stage::Queued => sleep.rearm(cx.waker()),
        }
        if sleep.is_woken() || has_passed(task, deadline) {
            return Poll::Ready(sleep.end(Error::TimedOut));
        }
        // A signal from here on wakes the waker, and one from before is seen by the check.
        task.wake_on_interrupt(*deadline, cx.waker());
        if task.signal_pending() {
            return Poll::Ready(sleep.end(Error::Interrupted));
        }
        *this.stage = Stage::Queued;
        Poll::Pending
    }
}

impl<T: Task, S: Sleep<T>> Cancel for Sleeping<'_, T, S> {
    fn cancel(self: Pin<&mut Self>) -> Self::Output {
        let this = self.project();
        match core::mem::replace(this.stage, Stage::Failed(Error::Invalid)) {
            Stage::Failed(error) => Err(error),
            Stage::Fresh => Err(Error::Interrupted),
            Stage::Queued => this.sleep.end(Error::Interrupted),
        }
    }
}
