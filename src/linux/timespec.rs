//! Reading a `struct timespec`.

use super::call::{Call, Syscall};
use crate::contract::{Nanos, Size, Task, UserAddr, valid};
use crate::user::{self, Attempt};

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// The time at `addr`. One too far off to count in nanoseconds becomes the farthest there is.
pub(super) fn read(task: &impl Task, call: &Call, addr: UserAddr) -> Attempt<Nanos> {
    let field = if call.syscall == Syscall::FutexTime32 { Size::U32 } else { Size::U64 };
    let seconds = user::read(task.mm(), addr, field)?;
    // A 32-bit program's nanoseconds are a `long`, with padding that it need not clear.
    let nanos =
        user::read(task.mm(), addr.offset(field.bytes()), field)? & call.width.size().mask();
    valid(field.signed(seconds) >= 0 && nanos < NANOS_PER_SECOND)?;
    Ok(Nanos(seconds.saturating_mul(NANOS_PER_SECOND).saturating_add(nanos)))
}
