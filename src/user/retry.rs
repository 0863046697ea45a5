//! The loop around an attempt, and when it gives up.

use super::attempt::{Attempt, Keys, Stop};
use crate::contract::{
    Deadline, Error, Mm, Parker, Result, Task, TaskParker, UserAddr, is_withdrawn,
};

/// How many stops a call sits through before it may give up.
///
/// A program can keep changing a word, or evicting its page, for ever. But a pending signal is no
/// reason to fail at the first page fault, and a `waitv` can take one for each of its words.
#[derive(Clone, Copy, Default)]
pub(super) struct Patience {
    spent: u16,
    last_fault: UserAddr,
}

impl Patience {
    /// Enough for 512 page faults, or for 64 lost races or repeated faults.
    const LIMIT: u16 = 512;
    const RACE: u16 = 8;

    /// Decides whether the call goes on after `stop`. Once patience has run out, `give_up` does.
    pub(super) fn bear(&mut self, stop: Stop, give_up: impl FnOnce() -> Result<()>) -> Result<()> {
        self.spent = self.spent.saturating_add(match stop {
            Stop::Failed(error) => return Err(error),
            Stop::KeyLookup(..) => return Ok(()),
            Stop::PageFault(addr, _) if addr != self.last_fault => {
                self.last_fault = addr;
                1
            }
            Stop::PageFault(..) | Stop::Raced => Self::RACE,
        });
        if self.has_run_out() { give_up() } else { Ok(()) }
    }

    /// If so, an async call that goes on lets other tasks run between its attempts.
    pub(super) fn has_run_out(&self) -> bool {
        self.spent > Self::LIMIT
    }
}

/// Fails if the deadline has passed, a signal is pending, or the task has been withdrawn.
pub(crate) fn interruption<T: Task>(
    task: &T,
    parker: &(impl Parker + ?Sized),
    deadline: Option<Deadline>,
) -> Result<()> {
    if deadline.is_some_and(|deadline| task.now(deadline.clock()) >= deadline.time()) {
        return Err(Error::TimedOut);
    }
    if is_withdrawn(task) || parker.signal_pending() { Err(Error::Interrupted) } else { Ok(()) }
}

/// When a call with no deadline and no parker gives up.
pub(crate) fn on_signal(task: &impl Task) -> impl Fn() -> Result<()> + Copy {
    move || interruption(task, &TaskParker(task), None)
}

/// Repeats `attempt` until it succeeds or fails for good, or until it has stopped many times and
/// `give_up` fails.
#[inline]
pub(crate) fn retry<V>(
    task: &impl Task,
    give_up: impl Fn() -> Result<()>,
    mut attempt: impl FnMut(&Keys) -> Attempt<V>,
) -> Result<V> {
    let mut patience = Patience::default();
    loop {
        let stop = match attempt(&Keys::Blocking) {
            Ok(value) => return Ok(value),
            Err(Stop::Failed(error)) => return Err(error),
            Err(stop) => stop,
        };
        patience.bear(stop, &give_up)?;
        match stop {
            Stop::PageFault(addr, access) => task.mm().fault_in(addr, access)?,
            _ => task.reschedule(),
        }
    }
}
