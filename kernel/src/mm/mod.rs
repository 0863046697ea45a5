//! Memory: the heap, page frames, address spaces, and the kernel's access to them.

pub mod heap;
mod space;
pub mod tripwire;
pub mod user;

use alloc::boxed::Box;
use core::alloc::Layout;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use linux_raw_sys::general::{PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::arch::page_table::{DEVICES, RAM, USER_END};
pub use space::{AddressSpace, Sharing};

pub const PAGE: usize = 4096;

/// A use of memory. Its value is the protection bit that allows it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u32)]
pub enum Access {
    Read = PROT_READ,
    Write = PROT_WRITE,
    Execute = PROT_EXEC,
}

/// The `length` bytes at `start`, if a program may have them: the kernel's two gigabytes are a
/// hole in every address space.
pub fn user_range(start: usize, length: usize) -> Option<Range<usize>> {
    let end = start.checked_add(length)?;
    (end <= RAM.start || (start >= DEVICES.end && end <= USER_END)).then_some(start..end)
}

#[repr(align(4096))]
struct Page([AtomicUsize; PAGE / 8]);

/// A page of RAM, which programs and the MMU may use while the kernel holds it.
pub struct Frame(Box<Page>);

impl Frame {
    /// A page of zeros, or `None` when memory is short.
    pub fn new() -> Option<Self> {
        if !heap::has_room() {
            return None;
        }
        // SAFETY: the layout is that of a `Page`, for which zeros are valid.
        unsafe {
            let page = alloc::alloc::alloc_zeroed(Layout::new::<Page>()).cast::<Page>();
            (!page.is_null()).then(|| Self(Box::from_raw(page)))
        }
    }

    fn copy(&self) -> Option<Self> {
        let copy = Self::new()?;
        for (to, from) in copy.words().iter().zip(self.words()) {
            to.store(from.load(Relaxed), Relaxed);
        }
        Some(copy)
    }

    pub fn words(&self) -> &[AtomicUsize] {
        &self.0.0
    }

    /// The physical address, which is also the kernel's.
    pub fn address(&self) -> usize {
        self.words().as_ptr() as usize
    }
}
