//! Calls that make several attempts in a row, and cannot start again from the first.

use core::future::poll_fn;
use core::ops::ControlFlow;
use core::task::Poll;

use super::attempt::{Attempt, Keys};
use super::retry::retry;
use super::retry_async::retry_async;
use crate::contract::{Error, Result, Task};

/// How many steps an async call makes before it lets other tasks run.
const STEPS_PER_POLL: usize = 2048;

/// Such a call, as a value that knows how far it has got. So blocking and async kernels run the
/// same steps.
pub(crate) trait Steps {
    type Output;

    /// Tries the next step.
    fn attempt(&mut self, keys: &Keys) -> Attempt<ControlFlow<Self::Output>>;

    /// Goes on from a step that has failed for good, or has given up.
    fn fail(&mut self, error: Error) -> ControlFlow<Self::Output>;

    /// Whether the call has changed nothing yet. Once it has, it cannot be restarted, and a step
    /// that a rival keeps from finishing gives up with no regard to signals.
    fn can_restart(&self) -> bool;
}

/// Runs `steps` to their end. `give_up` is as for [`retry`].
pub(crate) fn run_steps<S: Steps>(
    task: &impl Task,
    give_up: impl Fn() -> Result<()>,
    mut steps: S,
) -> S::Output {
    loop {
        let give_up = give_up_step(steps.can_restart(), &give_up);
        let result = retry(task, give_up, |keys| steps.attempt(keys));
        if let ControlFlow::Break(output) = result.unwrap_or_else(|error| steps.fail(error)) {
            return output;
        }
    }
}

/// The async form of [`run_steps`]. The output has a parameter of its own, without which the future
/// is not `Send` if the task's type names a lifetime.
pub(crate) async fn run_steps_async<V>(
    task: &impl Task,
    give_up: impl Fn() -> Result<()> + Copy,
    mut steps: impl Steps<Output = V>,
) -> V {
    loop {
        for _ in 0..STEPS_PER_POLL {
            let give_up = give_up_step(steps.can_restart(), give_up);
            let result = retry_async(task, give_up, |keys| steps.attempt(keys)).await;
            if let ControlFlow::Break(output) = result.unwrap_or_else(|error| steps.fail(error)) {
                return output;
            }
        }
        yield_now().await;
    }
}

fn give_up_step(can_restart: bool, give_up: impl Fn() -> Result<()>) -> impl Fn() -> Result<()> {
    move || if can_restart { give_up() } else { Err(Error::Interrupted) }
}

fn yield_now() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    poll_fn(move |cx| {
        if core::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
