//! Access to user memory, and the loop that tries a call again after a page fault.
//!
//! Every call is made of *attempts*. An attempt never waits for a page. If it meets one that is
//! absent, or loses a race for a word, it drops its locks and says why it stopped, and [`retry()`] or
//! [`retry_async()`] removes the cause and runs it again. So blocking and async kernels run the
//! same attempts.

mod access;
mod attempt;
mod retry;
mod retry_async;
mod steps;

pub(crate) use self::access::{UserWord, pointer, read, write};
pub(crate) use self::attempt::{Attempt, Keys, Stop};
pub(crate) use self::retry::{interruption, on_signal, retry};
pub(crate) use self::retry_async::{PollRetry, polled_retry, retry_async};
pub(crate) use self::steps::{Steps, run_steps, run_steps_async};
