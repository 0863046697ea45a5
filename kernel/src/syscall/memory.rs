//! Anonymous memory.

use core::ops::Range;

use linux_raw_sys::errno::{EBADF, EINVAL};
use linux_raw_sys::general::{
    MADV_DONTNEED, MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, MAP_SHARED, MAP_TYPE, PROT_EXEC,
    PROT_READ, PROT_WRITE,
};

use super::{Outcome, fail};
use crate::Errno;
use crate::mm::{PAGE, Sharing, user_range};
use crate::task::Task;

const PROTECTIONS: u32 = PROT_READ | PROT_WRITE | PROT_EXEC;

fn whole_pages(length: usize) -> Result<usize, Errno> {
    let length = length.checked_next_multiple_of(PAGE);
    length.filter(|&length| length != 0).ok_or(Errno(EINVAL))
}

fn pages(start: usize, length: usize) -> Result<Range<usize>, Errno> {
    let range = user_range(start, whole_pages(length)?);
    range.filter(|_| start.is_multiple_of(PAGE)).ok_or(Errno(EINVAL))
}

/// Moves the end of the heap to `end` if it can, and returns where the end is.
pub fn brk(task: &Task, end: usize) -> usize {
    let mut heap = task.process.heap.lock();
    if end >= heap.start && user_range(heap.start, end - heap.start).is_some() {
        let (old, new) = (heap.end.next_multiple_of(PAGE), end.next_multiple_of(PAGE));
        let moved = if new > old {
            task.space.map(Some(old), new - old, PROT_READ | PROT_WRITE, Sharing::Private).is_ok()
        } else {
            task.space.unmap(new..old).is_ok()
        };
        if moved {
            heap.end = end;
        }
    }
    heap.end
}

pub fn mmap(task: &Task, address: usize, length: usize, protection: u32, flags: u32) -> Outcome {
    let sharing = match flags & MAP_TYPE {
        _ if flags & MAP_ANONYMOUS == 0 => return fail(EBADF),
        MAP_PRIVATE => Sharing::Private,
        MAP_SHARED => Sharing::Shared,
        _ => return fail(EINVAL),
    };
    let at = if flags & MAP_FIXED == 0 { None } else { Some(pages(address, length)?.start) };
    let (length, protection) = (whole_pages(length)?, protection & PROTECTIONS);
    Ok(task.space.map(at, length, protection, sharing)?)
}

pub fn munmap(task: &Task, address: usize, length: usize) -> Outcome {
    task.space.unmap(pages(address, length)?)?;
    Ok(0)
}

pub fn mprotect(task: &Task, address: usize, length: usize, protection: u32) -> Outcome {
    task.space.protect(pages(address, length)?, protection & PROTECTIONS)?;
    Ok(0)
}

pub fn madvise(task: &Task, address: usize, length: usize, advice: u32) -> Outcome {
    if advice != MADV_DONTNEED {
        return fail(EINVAL);
    }
    task.space.discard(pages(address, length)?);
    Ok(0)
}
