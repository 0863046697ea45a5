//! The loop around an attempt, for kernels whose page faults and key lookups are futures.

use core::future::poll_fn;
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker, ready};

use pin_project_lite::pin_project;

use super::attempt::{Attempt, Found, Keys, Stop};
use super::retry::Patience;
use crate::contract::{Access, Fault, Mm, Result, Task};
use crate::key::Key;

/// The async form of [`retry`](super::retry()).
pub(crate) async fn retry_async<V>(
    task: &impl Task,
    give_up: impl Fn() -> Result<()>,
    mut attempt: impl FnMut(&Keys) -> Attempt<V>,
) -> Result<V> {
    let mut retry = pin!(polled_retry());
    poll_fn(move |cx| retry.as_mut().poll(task, cx.waker(), &give_up, &mut attempt)).await
}

/// [`retry_async`] for a future that is written by hand, and so polls it.
pub(crate) trait PollRetry<'a, T> {
    fn poll<V>(
        self: Pin<&mut Self>,
        task: &'a T,
        waker: &Waker,
        give_up: impl Fn() -> Result<()>,
        attempt: impl FnMut(&Keys) -> Attempt<V>,
    ) -> Poll<Result<V>>;

    /// Drops the kernel's future, if one is pending.
    fn abandon(self: Pin<&mut Self>);
}

#[inline]
pub(crate) fn polled_retry<'a, T: Task + 'a>() -> impl PollRetry<'a, T> + Send {
    Polled { resolve: resolve::<T>, stopped: None }
}

pin_project! {
    struct Polled<F, R> {
        // The function that makes an `R`, since that type has no name.
        resolve: F,
        // Most calls never stop, and so never fill this in.
        #[pin]
        stopped: Option<Stopped<R>>,
    }
}

pin_project! {
    struct Stopped<R> {
        patience: Patience,
        keys: Keys,
        #[pin]
        resolving: R,
    }
}

impl<'a, T: Task + 'a, F, R> PollRetry<'a, T> for Polled<F, R>
where
    F: Fn(&'a T, Stop) -> R,
    R: Future<Output = Result<Option<Found>>>,
{
    #[inline]
    fn poll<V>(
        self: Pin<&mut Self>,
        task: &'a T,
        waker: &Waker,
        give_up: impl Fn() -> Result<()>,
        mut attempt: impl FnMut(&Keys) -> Attempt<V>,
    ) -> Poll<Result<V>> {
        let mut this = self.project();
        loop {
            let keys = match this.stopped.as_mut().as_pin_mut() {
                Some(stopped) => ready!(stopped.poll_keys(waker))?,
                None => &Keys::NONE_YET,
            };
            match attempt(keys) {
                Ok(value) => {
                    this.stopped.set(None);
                    return Poll::Ready(Ok(value));
                }
                Err(Stop::Failed(error)) => {
                    this.stopped.set(None);
                    return Poll::Ready(Err(error));
                }
                Err(stop) => {
                    let resolve = || (this.resolve)(task, stop);
                    if Stopped::bear(this.stopped.as_mut(), stop, &give_up, resolve)? {
                        waker.wake_by_ref();
                        return Poll::Pending;
                    }
                }
            }
        }
    }

    #[inline]
    fn abandon(self: Pin<&mut Self>) {
        self.project().stopped.set(None);
    }
}

impl<R: Future<Output = Result<Option<Found>>>> Stopped<R> {
    /// Starts to resolve `stop`, unless the call gives up. Returns whether to let other tasks run
    /// first.
    #[cold]
    fn bear(
        mut this: Pin<&mut Option<Self>>,
        stop: Stop,
        give_up: impl Fn() -> Result<()>,
        resolve: impl FnOnce() -> R,
    ) -> Result<bool> {
        let before = Option::as_ref(&this).map(|stopped| (stopped.patience, stopped.keys));
        let (mut patience, keys) = before.unwrap_or((Patience::default(), Keys::NONE_YET));
        this.set(None);
        patience.bear(stop, give_up)?;
        this.set(Some(Self { patience, keys, resolving: resolve() }));
        Ok(patience.has_run_out())
    }

    /// Waits for the kernel, and returns the keys for the next attempt.
    #[cold]
    fn poll_keys<'s>(self: Pin<&'s mut Self>, waker: &Waker) -> Poll<Result<&'s Keys>> {
        let this = self.project();
        this.keys.update(ready!(this.resolving.poll(&mut Context::from_waker(waker)))?);
        Poll::Ready(Ok(this.keys))
    }
}

/// Awaits the kernel's answer to `stop`.
async fn resolve<T: Task>(task: &T, stop: Stop) -> Result<Option<Found>> {
    match stop {
        Stop::PageFault(addr, access) => task.mm().fault_in_async(addr, access).await?,
        Stop::KeyLookup(addr, access) => {
            let writable = task.mm().backing_async(addr, Access::Write).await;
            let readable = if writable.is_err() && access == Access::Read {
                task.mm().backing_async(addr, Access::Read).await
            } else {
                Err(Fault)
            };
            let backing = |access| if access == Access::Write { writable } else { readable };
            return Ok(Some((addr, access, Key::shared(task.mm(), addr, access, backing)?)));
        }
        Stop::Raced | Stop::Failed(_) => task.reschedule(),
    }
    Ok(None)
}
