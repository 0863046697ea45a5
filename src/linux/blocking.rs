//! A decoded call that may block. The blocking and async entries each run it their own way.

use super::call::{Call, Syscall};
use super::outcome::{Outcome, Restart};
use crate::error::{Error, Result};
use crate::time::Deadline;
use crate::word::{UserAddr, Watch, Word};

/// What is left of a call once it is decoded.
pub(super) enum Step {
    Done(usize),
    Block(Blocking, Option<Deadline>),
}

#[derive(Clone, Copy)]
pub(super) enum Blocking {
    Wait(Watch),
    /// The address and length of an array of `struct futex_waitv`.
    Waitv(UserAddr, usize),
    LockPi(Word),
    WaitRequeuePi(Watch, Word),
}

impl Blocking {
    #[inline]
    pub(super) fn outcome(
        &self,
        call: &Call,
        deadline: Option<Deadline>,
        result: Result<usize>,
    ) -> Outcome {
        match result {
            Ok(value) => Outcome::Value(value),
            Err(Error::Interrupted) => Outcome::Interrupted(match (self, deadline) {
                (Self::LockPi(_) | Self::WaitRequeuePi(..), _) => Restart::Always,
                (Self::Wait(_), Some(deadline)) if call.syscall != Syscall::FutexWait => {
                    Restart::IfUnhandled(deadline)
                }
                _ => Restart::IfRestartable,
            }),
            Err(error) => Outcome::Error(error),
        }
    }
}
