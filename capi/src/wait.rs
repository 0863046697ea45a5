//! Wait and wake, and the flags that they share with the other calls.

use core::ffi::c_int;

use kfutex::{Clock, Deadline, Error, Nanos, Result, Task, UserAddr, Word};

use crate::abi::{KFUTEX_DEADLINE, KFUTEX_REALTIME, KFUTEX_SHARED, kfutex_task};
use crate::hooks;
use crate::init::enter;
use crate::status::{count, status, valid};
use crate::thread::Thread;

/// The word at `addr`, for a call whose only flag is `KFUTEX_SHARED`.
pub(crate) fn word(addr: usize, flags: u32) -> Result<Word> {
    match flags {
        0 => Ok(Word::private(UserAddr(addr))),
        KFUTEX_SHARED if hooks::backing().is_some() => Ok(Word::shared(UserAddr(addr))),
        KFUTEX_SHARED => Err(Error::Unsupported),
        _ => Err(Error::Invalid),
    }
}

/// The word and the deadline of a call that takes a timeout.
pub(crate) fn timed_word(
    thread: &Thread,
    addr: usize,
    timeout: u64,
    flags: u32,
) -> Result<(Word, Option<Deadline>)> {
    let word = word(addr, flags & !(KFUTEX_DEADLINE | KFUTEX_REALTIME))?;
    let (is_absolute, is_realtime) = (flags & KFUTEX_DEADLINE != 0, flags & KFUTEX_REALTIME != 0);
    valid(is_absolute || !is_realtime)?;
    let clock = if is_realtime { Clock::Realtime } else { Clock::Monotonic };
    let deadline = (timeout != u64::MAX).then(|| {
        let start = if is_absolute { 0 } else { thread.now(clock).0 };
        Deadline::new(clock, Nanos(start.saturating_add(timeout)))
    });
    Ok((word, deadline))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_wait(
    task: *mut kfutex_task,
    addr: usize,
    expected: u32,
    timeout: u64,
    flags: u32,
) -> c_int {
    status(|| {
        // SAFETY: the kernel lends the task.
        let (futexes, thread) = unsafe { enter(task) }?;
        let (word, deadline) = timed_word(&thread, addr, timeout, flags)?;
        futexes.wait(&thread, word.holds(expected.into()), deadline)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_wake(
    task: *mut kfutex_task,
    addr: usize,
    most: u32,
    flags: u32,
) -> c_int {
    count(|| {
        // SAFETY: the kernel lends the task.
        let (futexes, thread) = unsafe { enter(task) }?;
        futexes.wake(&thread, word(addr, flags)?, most as usize)
    })
}
