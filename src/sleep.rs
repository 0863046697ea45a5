//! The protocol that every wait follows, and its two drivers: one parks a task, the other is a
//! future.

use core::pin::Pin;
use core::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use crate::bucket::Handle;
use crate::contract::{Deadline, Error, Parker, Result, Task, TaskParker};
use crate::user::{Attempt, Found, Keys, Patience, Stop, interruption, resolve, retry};

/// A call that may have to wait. Dropping it leaves nothing queued.
pub(crate) trait Sleep<T> {
    type Output;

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
    Sleeping {
        task,
        sleep,
        deadline,
        stage: Stage::Begin,
        patience: Patience::default(),
        keys: Keys::NONE_YET,
        start: (resolve::<T>, T::sleep),
        resolving: None,
        alarm: None,
    }
}

#[derive(Clone, Copy)]
enum Stage {
    Begin,
    Asleep,
    /// It was woken, or its time was up, or a signal came.
    Resume(Result<()>),
    Over,
}

pin_project! {
    struct Sleeping<'a, T, S, R, A, StartR, StartA> {
        task: &'a T,
        #[pin]
        sleep: S,
        deadline: Option<Deadline>,
        stage: Stage,
        patience: Patience,
        keys: Keys,
        // The functions that make the two futures below, whose types have no names.
        start: (StartR, StartA),
        // The kernel's answer to the last attempt's stop.
        #[pin]
        resolving: Option<R>,
        // The kernel's sleep.
        #[pin]
        alarm: Option<A>,
    }
}

impl<'a, T, S, R, A, StartR, StartA> Sleeping<'a, T, S, R, A, StartR, StartA>
where
    T: Task,
    S: Sleep<T>,
    R: Future<Output = Result<Option<Found>>>,
    A: Future<Output = ()>,
    StartR: Fn(&'a T, Stop) -> R,
    StartA: Fn(&'a T, Option<Deadline>) -> A,
{
    /// The steps of [`block`], each picked up where the last poll left it.
    #[inline]
    fn run(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let mut this = self.project();
        let (task, sleep, deadline) = (*this.task, this.sleep.into_ref(), *this.deadline);
        let give_up = || interruption(task, &TaskParker(task), deadline);
        let mut is_armed = false;
        loop {
            if let Some(resolving) = this.resolving.as_mut().as_pin_mut() {
                this.keys.update(ready!(resolving.poll(cx))?);
                this.resolving.set(None);
            }
            let handle = || Handle::Waker(cx.waker().clone());
            let attempt = match *this.stage {
                Stage::Begin => sleep.begin(this.keys, handle).map(|()| {
                    is_armed = true;
                    Stage::Asleep
                }),
                Stage::Asleep => {
                    if !core::mem::take(&mut is_armed) && !sleep.is_woken() {
                        sleep.rearm(handle);
                    }
                    Ok(Stage::Resume(if sleep.is_woken() {
                        Ok(())
                    } else if has_passed(task, deadline) {
                        Err(Error::TimedOut)
                    } else {
                        // A signal from here on wakes the waker, and one from before is seen by
                        // the check.
                        poll_alarm(this.alarm.as_mut(), || (this.start.1)(task, deadline), cx);
                        if !task.signal_pending() {
                            return Poll::Pending;
                        }
                        Err(Error::Interrupted)
                    }))
                }
                Stage::Resume(parked) => match sleep.resume() {
                    Ok(true) => return Poll::Ready(Ok(())),
                    Ok(false) => Ok(parked.and_then(|()| give_up()).map(|()| Stage::Asleep)?),
                    Err(stop) => Err(stop),
                },
                Stage::Over => return Poll::Ready(Err(Error::Invalid)),
            };
            match attempt {
                Ok(next) => *this.stage = next,
                Err(stop) => {
                    this.patience.bear(stop, give_up)?;
                    this.resolving.set(Some((this.start.0)(task, stop)));
                    if this.patience.has_run_out() {
                        cx.waker().wake_by_ref();
                        return Poll::Pending;
                    }
                }
            }
        }
    }

    #[inline]
    fn end(self: Pin<&mut Self>, otherwise: Error) -> Result<S::Output> {
        let mut this = self.project();
        if let Stage::Over = core::mem::replace(this.stage, Stage::Over) {
            return Err(Error::Invalid);
        }
        // A hook's drop may unwind, so it comes before the result is taken.
        this.resolving.set(None);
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

impl<'a, T, S, R, A, StartR, StartA> Future for Sleeping<'a, T, S, R, A, StartR, StartA>
where
    T: Task,
    S: Sleep<T>,
    R: Future<Output = Result<Option<Found>>>,
    A: Future<Output = ()>,
    StartR: Fn(&'a T, Stop) -> R,
    StartA: Fn(&'a T, Option<Deadline>) -> A,
{
    type Output = Result<S::Output>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let otherwise = ready!(self.as_mut().run(cx)).err().unwrap_or(Error::Interrupted);
        Poll::Ready(self.end(otherwise))
    }
}

impl<'a, T, S, R, A, StartR, StartA> Cancel for Sleeping<'a, T, S, R, A, StartR, StartA>
where
    T: Task,
    S: Sleep<T>,
    R: Future<Output = Result<Option<Found>>>,
    A: Future<Output = ()>,
    StartR: Fn(&'a T, Stop) -> R,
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
