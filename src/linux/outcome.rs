//! How a system call ended, and whether a signal restarts it.

use crate::contract::{Deadline, Error, Result};

/// How a system call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
#[non_exhaustive]
pub enum Outcome {
    /// It returns this value.
    Value(usize),
    /// It fails with this error's [number](Error::errno).
    Error(Error),
    /// A signal ended its wait, or its tries at a word that a rival kept changing. It starts again
    /// if the rule [applies](Restart::applies) to that signal, and fails with `EINTR` if not.
    Interrupted(Restart),
}

impl Outcome {
    /// A call that gave up before it came to wait has changed nothing, and is always made again.
    #[inline]
    pub(super) fn of(result: Result<usize>) -> Self {
        Self::of_wait(Restart::Always, result)
    }

    #[inline]
    pub(super) fn of_wait(restart: Restart, result: Result<usize>) -> Self {
        match result {
            Ok(value) => Self::Value(value),
            Err(Error::Interrupted) => Self::Interrupted(restart),
            Err(error) => Self::Error(error),
        }
    }

    /// What goes in the result register of a call that is not restarted: the value, or the
    /// negated error number.
    #[inline]
    pub const fn raw(self) -> isize {
        match self {
            Self::Value(value) => value as isize,
            Self::Error(error) => -(error.errno() as isize),
            Self::Interrupted(_) => -(Error::Interrupted.errno() as isize),
        }
    }
}

/// When an interrupted call starts again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Restart {
    /// After any signal. Linux calls this `ERESTARTNOINTR`.
    Always,
    /// Unless a handler without `SA_RESTART` runs. Linux calls this `ERESTARTSYS`.
    IfRestartable,
    /// Only if no handler runs, and then with this deadline passed to
    /// [`Call::resume`](super::Call::resume), so that a relative timeout does not start over.
    /// Linux calls this `ERESTART_RESTARTBLOCK`.
    IfUnhandled(Deadline),
}

/// What the kernel does about the signal that interrupted a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Delivery {
    /// It runs no handler: the signal is ignored, or stops the task for a while.
    Unhandled,
    /// It runs a handler without `SA_RESTART`.
    Handler,
    /// It runs a handler with `SA_RESTART`.
    RestartingHandler,
}

impl Restart {
    /// The deadline to pass to [`Call::resume`](super::Call::resume), if the call needs one.
    pub const fn deadline(self) -> Option<Deadline> {
        if let Self::IfUnhandled(deadline) = self { Some(deadline) } else { None }
    }

    /// Whether the call starts again after `delivery`.
    pub const fn applies(self, delivery: Delivery) -> bool {
        matches!(
            (self, delivery),
            (Self::Always, _)
                | (_, Delivery::Unhandled)
                | (Self::IfRestartable, Delivery::RestartingHandler)
        )
    }
}
