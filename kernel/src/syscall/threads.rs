//! Starting threads and processes, ending them, and waiting for them.

use alloc::boxed::Box;
use alloc::sync::Arc;

use linux_raw_sys::errno::{EINVAL, ENOMEM};
use linux_raw_sys::general::{
    CLONE_CHILD_CLEARTID, CLONE_CHILD_SETTID, CLONE_PARENT_SETTID, CLONE_SETTLS, CLONE_THREAD,
    CLONE_VM, WNOHANG,
};

use super::{Failure, Outcome, Restart, fail};
use crate::arch::trap::{A0, Registers, SP, TP};
use crate::mm::heap;
use crate::process::Process;
use crate::task::{self, Task};
use crate::{sched, signal};

/// Makes a thread of the caller's process, or forks. There is nothing in between.
pub fn clone(
    parent: &Task,
    registers: &Registers,
    flags: u32,
    stack: usize,
    parent_tid: usize,
    tls: usize,
    child_tid: usize,
) -> Outcome {
    let has = move |flag: u32| flags & flag != 0;
    let tid = task::new_tid()?;
    let (process, space) = match (has(CLONE_THREAD), has(CLONE_VM)) {
        _ if !heap::has_room() => return fail(ENOMEM),
        (true, true) => (parent.process.clone(), parent.space.clone()),
        (false, false) => (Process::new(tid, Some(&parent.process)), parent.space.fork()?),
        _ => return fail(EINVAL),
    };
    let child = Task::new(tid, process.clone(), space);
    child.inherit_from(parent);

    let mut registers = Box::new(*registers);
    registers[A0] = 0;
    if stack != 0 {
        registers[SP] = stack;
    }
    if has(CLONE_SETTLS) {
        registers[TP] = tls;
    }
    if has(CLONE_PARENT_SETTID) {
        parent.space.write(parent_tid, &tid)?;
    }
    let prepare = move |child: &Arc<Task>| {
        if has(CLONE_CHILD_SETTID) {
            // It is too late to fail the call.
            let _ = child.space.write(child_tid, &tid);
        }
        if has(CLONE_CHILD_CLEARTID) {
            child.futex.set_clear_child_tid(kfutex::UserAddr(child_tid));
        }
        *registers
    };
    let start = || process.start_thread(child, prepare);
    if has(CLONE_THREAD) {
        start()?;
    } else {
        parent.process.adopt(&process, start)?;
    }
    Ok(tid as usize)
}

pub fn exit(task: &Task, code: u8) -> Outcome {
    task.exiting.call_once(|| code);
    Ok(0)
}

pub fn exit_group(task: &Task, code: u8) -> Outcome {
    task.process.end(u32::from(code) << 8);
    Ok(0)
}

pub fn wait(task: &Task, pid: i32, status_address: usize, options: u32) -> Outcome {
    loop {
        // Read first: if the signal is a child's `SIGCHLD`, that child is found below.
        let interrupted = signal::is_pending(task);
        match task.process.reap((pid > 0).then_some(pid as u32))? {
            Some((pid, status)) => {
                task.space.write_optional(status_address, &status)?;
                return Ok(pid as usize);
            }
            None if options & WNOHANG != 0 => return Ok(0),
            None if interrupted => return Err(Failure::Interrupted(Restart::IfHandlerAllows)),
            None => sched::park(None),
        }
    }
}
