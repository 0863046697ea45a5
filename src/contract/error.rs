//! Why a call failed, and how each ABI spells it.

use core::fmt;

/// The result of a futex call. With a second parameter it is `core`'s, so a glob import hides nothing.
pub type Result<V, E = Error> = core::result::Result<V, E>;

/// Why a futex call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Error {
    /// The word does not hold the expected value.
    Mismatch,
    /// The lock is held by another task, and the caller did not get it.
    Busy,
    /// The deadline passed.
    TimedOut,
    /// A signal is pending, or the wait was cancelled.
    Interrupted,
    /// An address cannot be read, or cannot be written.
    Fault,
    /// An argument is malformed, or the call does not fit the word's waiters.
    Invalid,
    /// An allocation failed.
    NoMemory,
    /// The operation is unknown, or this kernel leaves it out.
    Unsupported,
    /// Waiting would close a cycle of owners, or join too long a chain.
    Deadlock,
    /// The caller does not own the lock, or may not inspect or boost the task.
    Denied,
    /// The task named does not exist.
    NoSuchTask,
}

impl Error {
    /// The positive Linux error number, in the numbering of x86, Arm and RISC-V.
    pub const fn errno(self) -> i32 {
        match self {
            Self::Denied => 1,                 // EPERM
            Self::NoSuchTask => 3,             // ESRCH
            Self::Interrupted => 4,            // EINTR
            Self::Mismatch | Self::Busy => 11, // EAGAIN
            Self::NoMemory => 12,              // ENOMEM
            Self::Fault => 14,                 // EFAULT
            Self::Invalid => 22,               // EINVAL
            Self::Deadlock => 35,              // EDEADLK
            Self::Unsupported => 38,           // ENOSYS
            Self::TimedOut => 110,             // ETIMEDOUT
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Mismatch => "the word does not hold the expected value",
            Self::Busy => "the lock is held",
            Self::TimedOut => "the deadline passed",
            Self::Interrupted => "the wait was interrupted",
            Self::Fault => "bad user address",
            Self::Invalid => "invalid argument",
            Self::NoMemory => "out of memory",
            Self::Unsupported => "unsupported operation",
            Self::Deadlock => "waiting would deadlock",
            Self::Denied => "not permitted",
            Self::NoSuchTask => "no such task",
        })
    }
}

impl core::error::Error for Error {}

/// An access to user memory failed. The hooks of [`Mm`](crate::Mm) return it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fault;

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Error::Fault.fmt(f)
    }
}

impl core::error::Error for Fault {}

impl From<Fault> for Error {
    fn from(_: Fault) -> Self {
        Self::Fault
    }
}

/// Fails with [`Error::Invalid`] unless `condition` holds.
#[inline]
pub(crate) fn valid(condition: bool) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Invalid) }
}
