//! The kernel's heap, which also supplies page frames.

use core::alloc::{GlobalAlloc, Layout};
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::{NonNull, null_mut};

use buddy_system_allocator::Heap;

use super::PAGE;
use crate::arch::MAX_HARTS;
use crate::lock::SpinLock;

/// Kept back from programs, so that the kernel's small allocations never fail.
const RESERVE: usize = 32 << 20;

/// The heap mixes the NUMA nodes, so a little of each is set aside for its futex table.
static LOCAL: [SpinLock<Option<Local>>; MAX_HARTS] = [const { SpinLock::new(None) }; MAX_HARTS];
const LOCAL_SIZE: usize = 64 << 10;
type Local = &'static mut [MaybeUninit<u8>];

struct Allocator(SpinLock<Heap<32>>);

#[global_allocator]
static HEAP: Allocator = Allocator(SpinLock::new(Heap::new()));

// SAFETY: the buddy allocator hands out each block of the memory given to `add` once.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = self.0.lock().alloc(layout);
        block.map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller had this block from `alloc`, with this layout.
        unsafe { self.0.lock().dealloc(NonNull::new_unchecked(block), layout) };
    }
}

/// Gives the heap `memory`, which is in NUMA node `node` and may be empty.
///
/// # Safety
/// It is mapped RAM that nothing else uses.
pub unsafe fn add(node: usize, Range { start, mut end }: Range<usize>) {
    let mut local = LOCAL[node].lock();
    if local.is_none() && start + LOCAL_SIZE <= end {
        end -= LOCAL_SIZE;
        // SAFETY: the caller gives the memory away, and the heap does not get this part.
        *local = Some(unsafe { core::slice::from_raw_parts_mut(end as _, LOCAL_SIZE) });
    }
    if start + PAGE <= end {
        // SAFETY: the caller gives the memory away.
        unsafe { HEAP.0.lock().add_to_heap(start, end) };
    }
}

/// The memory set aside in `node`. It can be taken once.
pub fn take_local(node: usize) -> Option<Local> {
    LOCAL[node].lock().take()
}

/// Whether a program may have more. Whatever grows at a program's request asks this first.
pub fn has_room() -> bool {
    let heap = HEAP.0.lock();
    heap.stats_total_bytes() - heap.stats_alloc_actual() > RESERVE
}
