//! Handling, blocking and sending signals.

use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::errno::{EINVAL, ESRCH};
use linux_raw_sys::general::{
    _NSIG, SI_TKILL, SI_USER, SIG_BLOCK, SIG_SETMASK, SIG_UNBLOCK, SIGKILL, SIGSTOP,
};

use super::{Outcome, fail};
use crate::signal::{self, Action, Cause};
use crate::task::Task;
use crate::{Errno, sched};

/// Checks a signal's number. Zero is no signal.
fn number(signal: usize) -> Result<Option<u32>, Errno> {
    match signal as u32 {
        0 => Ok(None),
        SIGSTOP => Err(Errno(EINVAL)),
        signal @ 1..=_NSIG => Ok(Some(signal)),
        _ => Err(Errno(EINVAL)),
    }
}

pub fn action(task: &Task, signal: usize, new: usize, old: usize) -> Outcome {
    let signal = number(signal)?.ok_or(Errno(EINVAL))?;
    let previous = match task.space.read_optional::<Action>(new)? {
        Some(_) if signal == SIGKILL => return fail(EINVAL),
        Some(action) => task.process.actions.lock().insert(signal, action),
        None => task.process.actions.lock().get(&signal).copied(),
    };
    task.space.write_optional(old, &previous.unwrap_or_default())?;
    Ok(0)
}

pub fn mask(task: &Task, how: u32, new: usize, old: usize) -> Outcome {
    let previous = task.blocked.load(Relaxed);
    let blocked = match (how, task.space.read_optional::<u64>(new)?) {
        (_, None) => previous,
        (SIG_BLOCK, Some(set)) => previous | set,
        (SIG_UNBLOCK, Some(set)) => previous & !set,
        (SIG_SETMASK, Some(set)) => set,
        _ => return fail(EINVAL),
    };
    signal::set_blocked(task, blocked);
    task.space.write_optional(old, &previous)?;
    Ok(0)
}

pub fn kill(task: &Task, pid: u32, signal: usize) -> Outcome {
    let live = sched::find(pid).map(|target| target.process.clone());
    let target = live.or_else(|| task.process.child(pid)).ok_or(Errno(ESRCH))?;
    if let Some(signal) = number(signal)? {
        target.signal(signal, Cause(SI_USER as i32, task.process.pid as usize));
    }
    Ok(0)
}

pub fn kill_thread(task: &Task, pid: u32, tid: u32, signal: usize) -> Outcome {
    let target = sched::find(tid).filter(|target| target.process.pid == pid);
    let target = target.ok_or(Errno(ESRCH))?;
    if let Some(signal) = number(signal)? {
        target.pending.add(signal, Cause(SI_TKILL, task.process.pid as usize));
        target.interrupt();
    }
    Ok(0)
}
