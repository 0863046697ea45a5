//! The calls that tell the kernel what to do when a thread exits.

use super::call::Call;
use crate::contract::{Error, Result, Task, TaskId, valid};
use crate::user::{self, Attempt};

/// The head of a robust list is three pointer-sized fields.
fn head_bytes(call: &Call) -> u64 {
    3 * call.width.size().bytes() as u64
}

/// `set_robust_list(head, length)`
pub(super) fn set_robust_list(task: &impl Task, call: &Call) -> Result<usize> {
    valid(call.long::<1>() == head_bytes(call))?;
    task.state().set_robust_list(call.width, call.addr::<0>());
    Ok(0)
}

/// `get_robust_list(thread id or 0, &head, &length)`
pub(super) fn get_robust_list(task: &impl Task, call: &Call) -> Attempt<usize> {
    let head = match u64::try_from(call.int::<0>()).map_err(|_| Error::NoSuchTask)? {
        0 => task.state().robust_list(call.width),
        id => {
            let other = task.find(TaskId(id)).ok_or(Error::NoSuchTask)?;
            if !task.may_inspect(&other) {
                return Err(Error::Denied.into());
            }
            other.state().robust_list(call.width)
        }
    };
    user::write(task.mm(), call.addr::<2>(), call.width.size(), head_bytes(call))?;
    user::write(task.mm(), call.addr::<1>(), call.width.size(), head.0 as u64)?;
    Ok(0)
}

/// `set_tid_address(address)`
pub(super) fn set_tid_address(task: &impl Task, call: &Call) -> usize {
    task.state().set_clear_child_tid(call.addr::<0>());
    task.local_id().0 as usize
}
