//! Zircon's system calls.

use kfutex::zircon::{self, Owner, Status};
use kfutex::{Error, Result, UserAddr};

use crate::abi::{self, kfutex_owner, kfutex_task};
use crate::hooks;
use crate::init::{Futexes, enter};
use crate::status::checked;
use crate::thread::Thread;

const NO_OWNER: kfutex_owner =
    kfutex_owner { kind: abi::KFUTEX_OWNER_NONE, task: core::ptr::null_mut() };

/// Checks the kernel's arguments, and makes `call` with them.
///
/// # Safety
///
/// Each pointer, the owner's task too, is null, misaligned, or valid for the call.
unsafe fn serve(
    task: *mut kfutex_task,
    owner: *const kfutex_owner,
    call: impl FnOnce(&Futexes, &Thread, Owner<'_, Thread>) -> Status,
) -> i32 {
    let serve = || -> Result<Status> {
        // SAFETY: the caller's promise.
        let ((futexes, thread), owner) = unsafe { (enter(task)?, checked(owner)?.read()) };
        hooks::is_mapped().ok_or(Error::Unsupported)?;
        let named;
        let owner = match owner.kind {
            abi::KFUTEX_OWNER_NONE => Owner::None,
            abi::KFUTEX_OWNER_THREAD => {
                // SAFETY: the caller's promise.
                named = unsafe { Thread::lent(owner.task) }?;
                Owner::Thread(&*named)
            }
            abi::KFUTEX_OWNER_BAD_HANDLE => Owner::BadHandle,
            abi::KFUTEX_OWNER_WRONG_TYPE => Owner::WrongType,
            abi::KFUTEX_OWNER_NOT_STARTED => Owner::NotStarted,
            _ => return Err(Error::Invalid),
        };
        Ok(call(futexes, &thread, owner))
    };
    serve().unwrap_or_else(Status::from).0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_zircon_wait(
    task: *mut kfutex_task,
    addr: usize,
    expected: i32,
    owner: *const kfutex_owner,
    deadline: i64,
) -> i32 {
    // SAFETY: the kernel lends the task and the owner.
    unsafe {
        serve(task, owner, |futexes, thread, owner| {
            zircon::wait(futexes, thread, UserAddr(addr), expected, owner, deadline)
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_zircon_wake(
    task: *mut kfutex_task,
    addr: usize,
    count: u32,
) -> i32 {
    // SAFETY: the kernel lends the task.
    unsafe {
        serve(task, &NO_OWNER, |futexes, thread, _| {
            zircon::wake(futexes, thread, UserAddr(addr), count)
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_zircon_wake_single_owner(
    task: *mut kfutex_task,
    addr: usize,
) -> i32 {
    // SAFETY: the kernel lends the task.
    unsafe {
        serve(task, &NO_OWNER, |futexes, thread, _| {
            zircon::wake_single_owner(futexes, thread, UserAddr(addr))
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_zircon_requeue(
    task: *mut kfutex_task,
    from: usize,
    wake: u32,
    expected: i32,
    to: usize,
    moves: u32,
    owner: *const kfutex_owner,
) -> i32 {
    let (from, to) = (UserAddr(from), UserAddr(to));
    // SAFETY: the kernel lends the task and the owner.
    unsafe {
        serve(task, owner, |futexes, thread, owner| {
            zircon::requeue(futexes, thread, from, wake, expected, to, moves, owner)
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_zircon_requeue_single_owner(
    task: *mut kfutex_task,
    from: usize,
    expected: i32,
    to: usize,
    moves: u32,
    owner: *const kfutex_owner,
) -> i32 {
    let (from, to) = (UserAddr(from), UserAddr(to));
    // SAFETY: the kernel lends the task and the owner.
    unsafe {
        serve(task, owner, |futexes, thread, owner| {
            zircon::requeue_single_owner(futexes, thread, from, expected, to, moves, owner)
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_zircon_get_owner(
    task: *mut kfutex_task,
    addr: usize,
    koid_addr: usize,
) -> i32 {
    // SAFETY: the kernel lends the task.
    unsafe {
        serve(task, &NO_OWNER, |futexes, thread, _| {
            zircon::get_owner(futexes, thread, UserAddr(addr), UserAddr(koid_addr))
        })
    }
}
