//! The memory of a round. It lies at the same addresses on both sides, low enough for 32-bit calls.
//!
//! An unmapped page follows each mapped one. A page of words starts with cells of 16 bytes: a
//! futex word, its NUMA hint, and its link in a robust list.

use kfutex::Width;
pub use kfutex::hosted::PAGE_SIZE;

/// Enough for one wake to need more than one batch of unparks.
pub const THREADS: usize = 8;

const fn page(index: usize) -> usize {
    0x10_0000 + 2 * PAGE_SIZE * index
}

pub const ANONYMOUS: usize = page(0);
pub const FILE: usize = page(1);
/// The same file again.
pub const ALIAS: usize = page(2);
/// And once more.
pub const READ_ONLY_FILE: usize = page(3);
pub const READ_ONLY_ANONYMOUS: usize = page(4);
pub const NO_ACCESS: usize = page(5);
pub const UNMAPPED: usize = ANONYMOUS + PAGE_SIZE;
/// Its lower half, which is all that a 32-bit call passes, is unmapped.
pub const KERNEL: usize = 0xffff_8000_ffff_0000;

pub const CELL: usize = 16;
pub const HINT: usize = 4;
pub const LINK: usize = 8;
pub const PLAIN_CELLS: usize = 4;
/// These come after the plain cells.
pub const NUMA_CELLS: usize = 2;
/// The offset of two cells for `get_robust_list` to write.
pub const OUTPUT: usize = (PLAIN_CELLS + NUMA_CELLS) * CELL;

/// The page that holds a thread's arguments.
pub const fn arguments(thread: usize) -> usize {
    page(6 + thread)
}

/// Every mapped page, in order.
pub fn pages() -> impl Iterator<Item = usize> {
    (0..6 + THREADS).map(page)
}

/// The words that are compared after each step.
pub fn watched() -> impl Iterator<Item = usize> {
    [ANONYMOUS, FILE].into_iter().flat_map(|page| (page..page + OUTPUT + 2 * CELL).step_by(4))
}

/// One address for all those that reach the same memory.
pub fn canonical(addr: usize) -> usize {
    match addr - addr % PAGE_SIZE {
        ALIAS | READ_ONLY_FILE => FILE + addr % PAGE_SIZE,
        _ => addr,
    }
}

pub fn is_read_only(addr: usize) -> bool {
    matches!(addr - addr % PAGE_SIZE, READ_ONLY_FILE | READ_ONLY_ANONYMOUS)
}

/// Where to write the byte that `addr` reads, if it can be written at all.
pub fn writable(addr: usize) -> Option<usize> {
    let addr = canonical(addr);
    let page = addr - addr % PAGE_SIZE;
    (page == ANONYMOUS || page == FILE || (0..THREADS).any(|thread| page == arguments(thread)))
        .then_some(addr)
}

/// Where a structure lies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Aligned,
    Misaligned,
    /// Its last four bytes are unmapped.
    Straddling,
    /// At an address that cannot be read.
    At(usize),
}

impl Place {
    pub fn timespec(self, thread: usize, bytes: usize) -> usize {
        self.address(thread, [0, 17], bytes)
    }

    pub fn head(self, thread: usize, width: Width) -> usize {
        // The lowest bit of a link is a flag, so a list cannot end at an odd head.
        let slots = if width == Width::Bits64 { [64, 98] } else { [128, 162] };
        self.address(thread, slots, 3 * pointer_bytes(width))
    }

    pub fn array(self, thread: usize, bytes: usize) -> usize {
        self.address(thread, [256, 257], bytes)
    }

    fn address(self, thread: usize, [aligned, misaligned]: [usize; 2], bytes: usize) -> usize {
        match self {
            Self::Aligned => arguments(thread) + aligned,
            Self::Misaligned => arguments(thread) + misaligned,
            Self::Straddling => arguments(thread) + PAGE_SIZE + 4 - bytes,
            Self::At(addr) => addr,
        }
    }
}

pub fn pointer_bytes(width: Width) -> usize {
    if width == Width::Bits64 { 8 } else { 4 }
}
