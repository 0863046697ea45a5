//! A decoded call that may block on one word. The blocking and async entries each run it their own way.

use super::call::{Call, Syscall};
use super::outcome::{Outcome, Restart};
use crate::contract::{Deadline, Result, Watch};
use crate::pi::{LockPi, WaitRequeuePi};

#[derive(Clone, Copy)]
pub(super) struct Sleeper {
    pub(super) request: Request,
    pub(super) deadline: Option<Deadline>,
}

#[derive(Clone, Copy)]
pub(super) enum Request {
    Wait(Watch),
    LockPi(LockPi),
    WaitRequeuePi(WaitRequeuePi),
}

impl Sleeper {
    pub(super) fn outcome(&self, call: &Call, result: Result<usize>) -> Outcome {
        let restart = match (&self.request, self.deadline) {
            (Request::LockPi(_) | Request::WaitRequeuePi(_), _) => Restart::Always,
            (_, Some(deadline)) if call.syscall != Syscall::FutexWait => {
                Restart::IfUnhandled(deadline)
            }
            _ => Restart::IfRestartable,
        };
        Outcome::of_wait(restart, result)
    }
}
