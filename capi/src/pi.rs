//! Locks that pass priority on.

use core::ffi::c_int;

use crate::abi::kfutex_task;
use crate::init::enter;
use crate::status::status;
use crate::wait::{timed_word, word};

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_priority_changed(task: *mut kfutex_task) -> c_int {
    // SAFETY: the kernel lends the task.
    status(|| unsafe { enter(task) }.map(|(futexes, thread)| futexes.priority_changed(&thread)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_lock_pi(
    task: *mut kfutex_task,
    addr: usize,
    timeout: u64,
    flags: u32,
) -> c_int {
    status(|| {
        // SAFETY: the kernel lends the task.
        let (futexes, thread) = unsafe { enter(task) }?;
        let (word, deadline) = timed_word(&thread, addr, timeout, flags)?;
        futexes.lock_pi(&thread, word, deadline)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_try_lock_pi(
    task: *mut kfutex_task,
    addr: usize,
    flags: u32,
) -> c_int {
    status(|| {
        // SAFETY: the kernel lends the task.
        let (futexes, thread) = unsafe { enter(task) }?;
        futexes.try_lock_pi(&thread, word(addr, flags)?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_unlock_pi(
    task: *mut kfutex_task,
    addr: usize,
    flags: u32,
) -> c_int {
    status(|| {
        // SAFETY: the kernel lends the task.
        let (futexes, thread) = unsafe { enter(task) }?;
        futexes.unlock_pi(&thread, word(addr, flags)?)
    })
}
