//! Linux's system calls, exit and exec, and requeue.

use core::ffi::c_int;

use kfutex::linux::{self, Call, Outcome, Restart, Syscall};
use kfutex::{Clock, Deadline, Error, Nanos, Requeue, Result, UserAddr, Width};

use crate::abi::{self, kfutex_linux_call, kfutex_task};
use crate::init::{Futexes, enter};
use crate::status::{checked, count, status, valid};
use crate::thread::{Lent, Thread, clock_number};
use crate::wait::word;

fn syscall(number: u32) -> Option<Syscall> {
    Some(match number {
        abi::KFUTEX_SYS_FUTEX => Syscall::Futex,
        abi::KFUTEX_SYS_FUTEX_TIME32 => Syscall::FutexTime32,
        abi::KFUTEX_SYS_FUTEX_WAITV => Syscall::FutexWaitv,
        abi::KFUTEX_SYS_FUTEX_WAIT => Syscall::FutexWait,
        abi::KFUTEX_SYS_FUTEX_WAKE => Syscall::FutexWake,
        abi::KFUTEX_SYS_FUTEX_REQUEUE => Syscall::FutexRequeue,
        abi::KFUTEX_SYS_SET_ROBUST_LIST => Syscall::SetRobustList,
        abi::KFUTEX_SYS_GET_ROBUST_LIST => Syscall::GetRobustList,
        abi::KFUTEX_SYS_SET_TID_ADDRESS => Syscall::SetTidAddress,
        _ => return None,
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_linux_decode(which: u32, number: usize) -> u32 {
    let decoded = match which {
        abi::KFUTEX_ABI_X86_64 => Syscall::from_x86_64(number),
        abi::KFUTEX_ABI_I386 => Syscall::from_i386(number),
        abi::KFUTEX_ABI_GENERIC => Syscall::from_generic(number),
        abi::KFUTEX_ABI_GENERIC32 => Syscall::from_generic32(number),
        _ => None,
    };
    // Zero is no call, and so matches `None`.
    (0..=abi::KFUTEX_SYS_SET_TID_ADDRESS).find(|&ours| syscall(ours) == decoded).unwrap_or(0)
}

/// The width of the program, and the deadline that the call resumes. A `Call` is built only from
/// these parts: one that passed through a `Result` would be copied twice, in misaligned pieces.
fn options(raw: &kfutex_linux_call) -> Result<(Width, Option<Deadline>)> {
    valid(raw.flags & !(abi::KFUTEX_CALL_32BIT | abi::KFUTEX_CALL_RESUME) == 0)?;
    let width = if raw.flags & abi::KFUTEX_CALL_32BIT == 0 { Width::NATIVE } else { Width::Bits32 };
    if raw.flags & abi::KFUTEX_CALL_RESUME == 0 {
        return Ok((width, None));
    }
    let clock = match raw.clock {
        abi::KFUTEX_CLOCK_MONOTONIC => Clock::Monotonic,
        abi::KFUTEX_CLOCK_REALTIME => Clock::Realtime,
        _ => return Err(Error::Invalid),
    };
    Ok((width, Some(Deadline::new(clock, Nanos(raw.deadline)))))
}

#[inline(never)] // A native `futex` needs none of its frame.
fn any_call(futexes: &Futexes, thread: &Lent, raw: &kfutex_linux_call) -> Result<Outcome> {
    let syscall = syscall(raw.syscall).ok_or(Error::Unsupported)?;
    let (width, resumed) = options(raw)?;
    let mut call = Call::new(syscall, raw.args).with_width(width);
    if let Some(deadline) = resumed {
        call = call.resume(deadline);
    }
    Ok(linux::syscall(futexes, thread, call))
}

/// The restart code for `rule`. It prepares `raw` if that is to be passed again.
fn restart(rule: Restart, raw: &mut kfutex_linux_call) -> u32 {
    match rule {
        Restart::Always => abi::KFUTEX_ERESTARTNOINTR,
        Restart::IfRestartable => abi::KFUTEX_ERESTARTSYS,
        Restart::IfUnhandled(deadline) => {
            raw.flags |= abi::KFUTEX_CALL_RESUME;
            (raw.deadline, raw.clock) = (deadline.time().0, clock_number(deadline.clock()));
            abi::KFUTEX_ERESTART_RESTARTBLOCK
        }
        _ => abi::KFUTEX_EINTR,
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_linux_syscall(
    task: *mut kfutex_task,
    call: *mut kfutex_linux_call,
) -> isize {
    let serve = || {
        // SAFETY: the kernel lends the task and the call.
        let ((futexes, thread), raw) = unsafe { (enter(task)?, checked(call)?.as_mut()) };
        // Nearly every call is this one, and it is shorter when it is compiled apart.
        let outcome = if (raw.syscall, raw.flags) == (abi::KFUTEX_SYS_FUTEX, 0) {
            linux::syscall(futexes, &thread, Call::new(Syscall::Futex, raw.args))
        } else {
            any_call(futexes, &thread, raw)?
        };
        Ok(match outcome {
            Outcome::Interrupted(rule) => -(restart(rule, raw) as isize),
            outcome => outcome.raw(),
        })
    };
    serve().unwrap_or_else(|error| Outcome::Error(error).raw())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_set_clear_child_tid(task: *mut kfutex_task, addr: usize) -> c_int {
    // SAFETY: the kernel lends the task.
    status(|| {
        unsafe { <Thread>::lent(task) }.map(|it| it.state.set_clear_child_tid(UserAddr(addr)))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_exit(task: *mut kfutex_task) -> c_int {
    // SAFETY: the kernel lends the task.
    status(|| unsafe { enter(task) }.map(|(futexes, thread)| futexes.exit(&thread)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_exec(task: *mut kfutex_task) -> c_int {
    // SAFETY: the kernel lends the task.
    status(|| unsafe { enter(task) }.map(|(futexes, thread)| futexes.exec(&thread)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_task_rename(task: *mut kfutex_task, id: u64, space: u64) -> c_int {
    status(|| {
        // SAFETY: the kernel lends the task.
        let thread = unsafe { <Thread>::lent(task) }?;
        valid(id != 0)?;
        thread.id.set(id);
        thread.space.set(space);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_requeue(
    task: *mut kfutex_task,
    from: usize,
    expected: u32,
    to: usize,
    wake: u32,
    moves: u32,
    flags: u32,
) -> c_int {
    count(|| {
        // SAFETY: the kernel lends the task.
        let (futexes, thread) = unsafe { enter(task) }?;
        let requeue = Requeue::new(word(from, flags)?, word(to, flags)?).if_holds(expected.into());
        let done = futexes.requeue(&thread, requeue.wake(wake as usize).move_up_to(moves as usize));
        done.map(|done| done.woken + done.moved)
    })
}
