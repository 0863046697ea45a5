//! Sv39 page tables. Each one maps RAM at its physical address and the devices just above it.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering, fence};

use linux_raw_sys::general::{PROT_EXEC, PROT_READ, PROT_WRITE};
use sbi_rt::HartMask;

use super::hart;
use crate::mm::{Frame, PAGE};

const GIGABYTE: usize = 1 << 30;
/// The RAM that the kernel can use.
pub const RAM: Range<usize> = 2 * GIGABYTE..3 * GIGABYTE;
/// Where the first gigabyte of physical addresses appears.
pub const DEVICES: Range<usize> = RAM.end..RAM.end + GIGABYTE;
/// The end of Sv39's lower half.
pub const USER_END: usize = 1 << 38;

const VALID: usize = 1;
const USER: usize = 1 << 4;
const ACCESSED_AND_DIRTY: usize = 0b11 << 6;

#[repr(align(4096))]
struct Table([usize; 512]);

static KERNEL: Table = {
    let mut table = [0; 512];
    table[RAM.start / GIGABYTE] = leaf(RAM.start, PROT_READ | PROT_WRITE | PROT_EXEC);
    table[DEVICES.start / GIGABYTE] = leaf(0, PROT_READ | PROT_WRITE);
    Table(table)
};

const fn leaf(physical: usize, protection: u32) -> usize {
    physical >> 2 | ACCESSED_AND_DIRTY | (protection as usize) << 1 | VALID
}

/// Gives this hart the kernel's mappings alone.
pub fn activate_kernel() {
    switch_to(&raw const KERNEL as usize);
}

fn switch_to(root: usize) {
    let satp = 8 << 60 | root >> 12;
    // SAFETY: every root maps the kernel alike.
    unsafe { core::arch::asm!("csrw satp, {}", "sfence.vma", "fence.i", in(reg) satp) };
}

/// The translations of one address space.
pub struct PageTable {
    /// The root, then every table below it.
    tables: Vec<Frame>,
    /// The set of harts that are using it.
    harts: usize,
}

impl PageTable {
    /// A table with no user pages, or `None` when memory is short.
    pub fn new() -> Option<Self> {
        let root = Frame::new()?;
        for (entry, kernel) in root.words().iter().zip(&KERNEL.0) {
            entry.store(*kernel, Ordering::Relaxed);
        }
        let tables = alloc::vec![root];
        Some(Self { tables, harts: 0 })
    }

    /// Makes this hart use the table.
    ///
    /// # Safety
    /// The hart calls [`Self::deactivate`] before the table is dropped.
    pub unsafe fn activate(&mut self) {
        self.harts |= 1 << hart();
        switch_to(self.tables[0].address());
    }

    /// Ends this hart's use of the table.
    pub fn deactivate(&mut self) {
        activate_kernel();
        self.harts &= !(1 << hart());
    }

    /// Maps `page` or widens its protection. Fails when memory is short.
    ///
    /// # Safety
    /// `page` is a user address, and is unmapped before `frame` is dropped.
    pub unsafe fn map(&mut self, page: usize, frame: &Frame, protection: u32) -> Option<()> {
        let value = leaf(frame.address(), protection) | USER;
        self.entry(page, true)?.store(value, Ordering::Release);
        // Another hart that remembers the old entry faults, and comes here too.
        riscv::asm::sfence_vma(0, page);
        Some(())
    }

    /// Unmaps `pages`. On return no hart can reach them.
    pub fn unmap(&mut self, pages: impl Iterator<Item = usize>) {
        let mut was_mapped = false;
        for page in pages {
            let entry = self.entry(page, false);
            was_mapped |= entry.is_some_and(|entry| entry.swap(0, Ordering::Relaxed) != 0);
        }
        if was_mapped {
            // The entries must be visible before the other harts are told to look again.
            fence(Ordering::SeqCst);
            sbi_rt::remote_sfence_vma(HartMask::from_mask_base(self.harts, 0), 0, usize::MAX);
        }
    }

    fn entry(&mut self, page: usize, create: bool) -> Option<&AtomicUsize> {
        let at = |table: usize, level: usize| {
            let index = (page / PAGE) >> (9 * level) & 511;
            // SAFETY: the walk of a user address meets only frames of `self.tables`.
            unsafe { &*(table as *const AtomicUsize).add(index) }
        };
        let mut table = self.tables[0].address();
        for level in [2, 1] {
            let entry = at(table, level);
            if entry.load(Ordering::Relaxed) == 0 {
                let frame = create.then(Frame::new)??;
                entry.store(frame.address() >> 2 | VALID, Ordering::Release);
                self.tables.push(frame);
            }
            table = entry.load(Ordering::Relaxed) >> 10 << 12;
        }
        Some(at(table, 0))
    }
}
