//! Priorities and affinity.

use alloc::sync::Arc;
use core::ops::RangeInclusive;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::errno::{EINVAL, ESRCH};
use linux_raw_sys::general::{SCHED_FIFO, SCHED_NORMAL, SCHED_RR};

use super::{Outcome, fail};
use crate::machine::machine;
use crate::task::Task;
use crate::{Errno, arch, futex, sched};

/// The thread that `tid` names. Zero names the caller.
fn target(task: &Task, tid: usize) -> Result<Arc<Task>, Errno> {
    sched::find(if tid == 0 { task.tid } else { tid as u32 }).ok_or(Errno(ESRCH))
}

/// The priorities that `policy` allows.
pub fn range(policy: u32) -> Result<RangeInclusive<u32>, Errno> {
    match policy {
        SCHED_NORMAL => Ok(0..=0),
        SCHED_FIFO | SCHED_RR => Ok(1..=99),
        _ => Err(Errno(EINVAL)),
    }
}

pub fn set(task: &Task, tid: usize, policy: Option<u32>, parameters: usize) -> Outcome {
    let target = target(task, tid)?;
    let policy = policy.unwrap_or(target.policy.load(Relaxed));
    let priority: u32 = task.space.read(parameters)?;
    if !range(policy)?.contains(&priority) {
        return fail(EINVAL);
    }
    target.policy.store(policy, Relaxed);
    target.base_priority.store(priority as u16, Relaxed);
    futex::priority_changed(&target);
    Ok(0)
}

pub fn policy(task: &Task, tid: usize) -> Outcome {
    Ok(target(task, tid)?.policy.load(Relaxed) as usize)
}

pub fn priority(task: &Task, tid: usize, parameters: usize) -> Outcome {
    let priority = target(task, tid)?.base_priority.load(Relaxed);
    task.space.write(parameters, &u32::from(priority))?;
    Ok(0)
}

pub fn set_affinity(task: &Task, tid: usize, size: usize, address: usize) -> Outcome {
    let harts = task.space.read::<usize>(address)? & machine().all_harts();
    if size < size_of::<usize>() || harts == 0 {
        return fail(EINVAL);
    }
    let target = target(task, tid)?;
    target.affinity.store(harts, Relaxed);
    sched::reconsider(&target);
    // A caller that has moved itself must not return on its old hart.
    sched::reschedule();
    Ok(0)
}

pub fn affinity(task: &Task, tid: usize, size: usize, address: usize) -> Outcome {
    if size < size_of::<usize>() {
        return fail(EINVAL);
    }
    task.space.write(address, &target(task, tid)?.affinity.load(Relaxed))?;
    Ok(size_of::<usize>())
}

pub fn getcpu(task: &Task, hart_address: usize, node_address: usize) -> Outcome {
    let hart = arch::hart();
    task.space.write_optional(hart_address, &(hart as u32))?;
    task.space.write_optional(node_address, &(machine().hart_nodes[hart] as u32))?;
    Ok(0)
}
