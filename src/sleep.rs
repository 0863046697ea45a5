//! The protocol that every wait follows, and its two drivers: one parks a task, the other is a
//! future.

use core::pin::Pin;
use core::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use crate::bucket::Handle;
use crate::contract::{Deadline, Error, Parker, Result, Task, TaskParker};
use crate::user::{Attempt, Keys, PollRetry, interruption, polled_retry, retry};

/// A call that may have to wait. Dropping it leaves nothing queued.
pub(crate) trait Sleep<T> {
    type Output;

    /// Whether [`resume`](Self::resume) has nothing to do.
    const ENDS_WHEN_WOKEN: bool = true;

    /// Checks the words and queues, to be woken through a `handle`. If there is no need to sleep,
    /// it is woken at once.
    fn begin(self: Pin<&Self>, keys: &Keys, handle: impl Fn() -> Handle<T>) -> Attempt<()>;

    /// Whether there is news for [`resume`](Self::resume). Takes no lock.
    fn is_woken(&self) -> bool;

    /// Acts on the news, and returns whether the wait is over.
    fn resume(&self) -> Attempt<bool> {
        Ok(self.is_woken())
    }

    /// Replaces the handles that `begin` left in the queues.
    fn rearm(&self, handle: impl Fn() -> Handle<T>);

    /// Leaves the queues. A wake that came first wins over `otherwise`.
    fn end(&self, otherwise: Error) -> Result<Self::Output>;
}

fn has_passed(task: &impl Task, deadline: Option<Deadline>) -> bool {
    deadline.is_some_and(|deadline| task.now(deadline.clock()) >= deadline.time())
}

/// Runs `sleep` to its end on the task's own stack.
#[inline]
pub(crate) fn block<T: Task, S: Sleep<T>>(
    task: &T,
    parker: &(impl Parker + ?Sized),
    sleep: Pin<&S>,
    deadline: &Option<Deadline>,
) -> Result<S::Output> {
    let handle = || parker.waker().map_or_else(|| Handle::Task(task.clone()), Handle::Waker);
    let give_up = || interruption(task, parker, *deadline);
    let park_until_woken = || {
        while !sleep.is_woken() {
            if has_passed(task, *deadline) {
                return Err(Error::TimedOut);
            }
            // A wake from here on ends the park, and one from before is seen by the check.
            parker.prepare_park();
            if sleep.is_woken() || parker.signal_pending() {
                parker.cancel_park();
                return if sleep.is_woken() { Ok(()) } else { Err(Error::Interrupted) };
            }
            parker.park(*deadline);
        }
        Ok(())
    };
    let run = || {
        retry(task, give_up, |keys| sleep.begin(keys, handle))?;
        loop {
            let parked = park_until_woken();
            if retry(task, give_up, |_| sleep.resume())? {
                return Ok(());
            }
            // Unless time is up or a signal came, a more urgent task has taken the caller's lock.
            parked.and_then(|()| give_up())?;
            sleep.rearm(handle);
        }
    };
    sleep.end(run().err().unwrap_or(Error::Interrupted))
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
    /// It awaits nothing. If a dead owner's lock has reached it and the word's page is absent, it
    /// calls [`Mm::fault_in`](crate::Mm::fault_in), and gives [`Error::Fault`] if that fails.
    ///
    /// A wait ends once. Polling or cancelling it again gives [`Error::Invalid`].
    fn cancel(self: Pin<&mut Self>) -> Self::Output;
}

/// Runs `sleep` as a future.
#[inline]
pub(crate) fn future<'a, T: Task, S: Sleep<T> + 'a>(
    task: &'a T,
    sleep: S,
    deadline: Option<Deadline>,
) -> impl Cancel<Output = Result<S::Output>> + 'a {
    let retry = polled_retry();
    Sleeping {
        task,
        sleep,
        deadline,
        stage: Stage::Begin,
        retry,
        start_alarm: alarm::<T>,
        alarm: None,
    }
}

#[derive(Clone, Copy)]
#[repr(u8)] // A plain tag, which each poll tests.
enum Stage {
    Begin,
    Asleep,
    /// It is acting on news, or its time is up, or a signal came.
    Resume(Result<()>),
    Over,
}

pin_project! {
    struct Sleeping<'a, T, S, R, A, StartA> {
        task: &'a T,
        #[pin]
        sleep: S,
        deadline: Option<Deadline>,
        stage: Stage,
        #[pin]
        retry: R,
        // The kernel's sleep, and the function that makes it, since its type has no name.
        #[pin]
        alarm: Option<A>,
        start_alarm: StartA,
    }
}

impl<'a, T, S, R, A, StartA> Sleeping<'a, T, S, R, A, StartA>
where
    T: Task,
    S: Sleep<T>,
    R: PollRetry<'a, T>,
    A: Future<Output = ()>,
    StartA: Fn(&'a T, Option<Deadline>) -> A,
{
    /// The steps of [`block`], each picked up where the last poll left it.
    #[inline]
    fn run(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let mut this = self.project();
        let (task, sleep, deadline, waker) =
            (*this.task, this.sleep.into_ref(), &*this.deadline, cx.waker());
        let handle = || Handle::Waker(waker.clone());
        let give_up = move || interruption(task, &TaskParker(task), *deadline);
        match *this.stage {
            Stage::Begin => {
                ready!(
                    this.retry
                        .as_mut()
                        .poll(task, waker, give_up, |keys| sleep.begin(keys, handle))
                )?;
                *this.stage = Stage::Asleep;
            }
            Stage::Asleep if !sleep.is_woken() => sleep.rearm(handle),
            _ => {}
        }
        loop {
            let parked = match *this.stage {
                Stage::Resume(parked) => parked,
                Stage::Over => Err(Error::Invalid)?,
                _ if sleep.is_woken() => Ok(()),
                _ if has_passed(task, *deadline) => Err(Error::TimedOut),
                _ => {
                    // A signal from here on wakes the waker, and one from before is seen by the check.
                    poll_alarm(this.alarm.as_mut(), || (this.start_alarm)(task, *deadline), cx);
                    if !task.signal_pending() {
                        return Poll::Pending;
                    }
                    Err(Error::Interrupted)
                }
            };
            *this.stage = Stage::Resume(parked);
            if S::ENDS_WHEN_WOKEN {
                return Poll::Ready(parked);
            }
            if ready!(this.retry.as_mut().poll(task, waker, give_up, |_| sleep.resume()))? {
                return Poll::Ready(Ok(()));
            }
            parked.and_then(|()| give_up())?;
            sleep.rearm(handle);
            *this.stage = Stage::Asleep;
        }
    }

    #[inline]
    fn end(self: Pin<&mut Self>, otherwise: Error) -> Result<S::Output> {
        let mut this = self.project();
        if let Stage::Over = core::mem::replace(this.stage, Stage::Over) {
            return Err(Error::Invalid);
        }
        // A hook's drop may unwind, so it comes before the result is taken.
        this.retry.abandon();
        this.alarm.set(None);
        this.sleep.end(otherwise)
    }
}

/// Polls the kernel's sleep. One that is over is dropped, and the next poll starts another if the
/// wait goes on.
#[inline]
fn poll_alarm<A: Future>(
    mut alarm: Pin<&mut Option<A>>,
    start: impl FnOnce() -> A,
    cx: &mut Context<'_>,
) {
    if alarm.is_none() {
        alarm.set(Some(start()));
    }
    if alarm.as_mut().as_pin_mut().is_some_and(|alarm| alarm.poll(cx).is_ready()) {
        alarm.set(None);
        cx.waker().wake_by_ref();
    }
}

impl<'a, T, S, R, A, StartA> Future for Sleeping<'a, T, S, R, A, StartA>
where
    T: Task,
    S: Sleep<T>,
    R: PollRetry<'a, T>,
    A: Future<Output = ()>,
    StartA: Fn(&'a T, Option<Deadline>) -> A,
{
    type Output = Result<S::Output>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // A wake has ended the wait: the usual second poll.
        if matches!(self.stage, Stage::Asleep) && S::ENDS_WHEN_WOKEN && self.sleep.is_woken() {
            return Poll::Ready(self.end(Error::Interrupted));
        }
        let otherwise = ready!(self.as_mut().run(cx)).err().unwrap_or(Error::Interrupted);
        Poll::Ready(self.end(otherwise))
    }
}

impl<'a, T, S, R, A, StartA> Cancel for Sleeping<'a, T, S, R, A, StartA>
where
    T: Task,
    S: Sleep<T>,
    R: PollRetry<'a, T>,
    A: Future<Output = ()>,
    StartA: Fn(&'a T, Option<Deadline>) -> A,
{
    fn cancel(self: Pin<&mut Self>) -> Self::Output {
        let resumed = match self.stage {
            Stage::Begin | Stage::Over => Ok(false),
            _ => retry(self.task, || Err(Error::Interrupted), |_| self.sleep.resume()),
        };
        self.end(resumed.err().unwrap_or(Error::Interrupted))
    }
}

/// [`Task::park_async`], behind a type that is known to be `Send` whatever lifetimes `T` names.
fn alarm<T: Task>(task: &T, deadline: Option<Deadline>) -> impl Future<Output = ()> + Send {
    task.park_async(deadline)
}
