//! How a check puts its task to sleep as the library would: through a [`Parker`], or in a future.

use alloc::sync::Arc;
use alloc::task::Wake;
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker};

use super::harness::Harness;
use super::probe::{Counter, Probe, Step, Stop, need};
use crate::contract::TaskParker;
use crate::{Deadline, Parker, Task};

/// A task during one blocking call.
pub(super) struct Sleeper<'a, H: Harness> {
    probe: &'a Probe<H>,
    pub(super) parker: &'a dyn Parker,
    /// Ends its parks, through the parker's own waker if it has one.
    pub(super) waker: Waker,
}

struct Unpark<T>(T);

impl<T: Task> Wake for Unpark<T> {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl<H: Harness> Sleeper<'_, H> {
    pub(super) fn park_once(&self, deadline: Option<Deadline>) {
        self.parker.prepare_park();
        self.parker.park(deadline);
    }

    /// Parks as a wait does, until `condition` holds.
    pub(super) fn park_until(&self, condition: impl Fn() -> bool) -> Step {
        loop {
            self.parker.prepare_park();
            if condition() {
                self.parker.cancel_park();
                return Ok(());
            }
            self.parker.park(None);
            self.probe.go_on()?;
        }
    }
}

impl Wake for Counter {
    fn wake(self: Arc<Self>) {
        self.bump();
    }
}

/// Polls `future` with a waker that counts its wakes in `wakes`.
pub(super) fn poll<F: Future>(future: Pin<&mut F>, wakes: &Counter) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(&Waker::from(Arc::new(wakes.clone()))))
}

impl<H: Harness> Probe<H> {
    /// Runs `body` with the kernel's parker for one call, or else with the task's own hooks.
    pub(super) fn with_parker<V>(&self, body: impl FnOnce(&dyn Parker) -> Step<V>) -> Step<V> {
        let (mut body, mut result) = (Some(body), None);
        let mut run = |parker: &dyn Parker| result = body.take().map(|body| body(parker));
        if !self.harness().with_parker(&self.task, &mut run) {
            run(&TaskParker(&self.task));
        }
        result
            .ok_or_else(|| Stop::Found("Harness::with_parker did not run its body once".into()))?
    }

    /// Runs `body` as one blocking call. Skips the check in a kernel that makes none.
    pub(super) fn blocking<V>(&self, body: impl FnOnce(&Sleeper<'_, H>) -> Step<V>) -> Step<V> {
        need(!self.harness().is_async(), "a kernel that makes blocking calls")?;
        self.with_parker(|parker| {
            let waker = parker.waker();
            let waker = waker.unwrap_or_else(|| Arc::new(Unpark(self.task.clone())).into());
            body(&Sleeper { probe: self, parker, waker })
        })
    }

    /// Polls `future` to its end. As on an executor, each poll after the first needs a wake.
    pub(super) fn block_on<F: Future>(&self, future: F) -> Step<F::Output> {
        let (mut future, wakes) = (pin!(future), Counter::default());
        loop {
            let before = wakes.get();
            if let Poll::Ready(output) = poll(future.as_mut(), &wakes) {
                return Ok(output);
            }
            self.go_on()?;
            self.until(|| wakes.get() != before)?;
        }
    }
}
