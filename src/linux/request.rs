//! A decoded call that may block. The blocking and async entries each run it their own way.

use super::call::{Call, Syscall};
use super::outcome::{Outcome, Restart};
use crate::contract::{Deadline, Error, Result, Watch};
use crate::pi::{LockPi, WaitRequeuePi};

#[derive(Clone, Copy)]
pub(super) struct Sleeper {
    pub(super) request: Request,
    pub(super) deadline: Option<Deadline>,
}

#[derive(Clone, Copy)]
pub(super) enum Request {
    Wait(Watch),
    /// The words are read from the call's array as the wait is built.
    Waitv,
    LockPi(LockPi),
    WaitRequeuePi(WaitRequeuePi),
}

impl Sleeper {
    pub(super) fn outcome(&self, call: &Call, result: Result<usize>) -> Outcome {
        if result != Err(Error::Interrupted) {
            return Outcome::of(result);
        }
        Outcome::Interrupted(match (&self.request, self.deadline) {
            (Request::LockPi(_) | Request::WaitRequeuePi(_), _) => Restart::Always,
            (Request::Wait(_), Some(deadline)) if call.syscall != Syscall::FutexWait => {
                Restart::IfUnhandled(deadline)
            }
            _ => Restart::IfRestartable,
        })
    }
}
