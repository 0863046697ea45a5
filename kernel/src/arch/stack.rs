//! Kernel stacks, and switching between a hart's own and a task's.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{MAX_HARTS, hart};

/// The bytes that `swap_stacks` leaves on a suspended stack, return address first.
pub const SWITCH_FRAME: usize = 26 * 8;
const SIZE: usize = 16 * 1024;
/// Fills a new stack, so that an overflow shows.
const UNUSED: u128 = 0x5afe_57ac_5afe_57ac_5afe_57ac_5afe_57ac;

/// For each hart, the stack pointer of whichever is not running: the hart's loop, or its task.
static OTHER: [AtomicUsize; MAX_HARTS] = [const { AtomicUsize::new(0) }; MAX_HARTS];

unsafe extern "C" {
    fn swap_stacks(other: &AtomicUsize);
}

/// A suspended thread of kernel code.
pub struct Stack {
    memory: Vec<u128>,
    pointer: usize,
}

impl Stack {
    /// A stack that starts in `entry`, or `None` when memory is short.
    pub fn new(entry: extern "C" fn() -> !) -> Option<Self> {
        let mut memory = Vec::new();
        memory.try_reserve_exact(SIZE / 16).ok()?;
        memory.resize(SIZE / 16, UNUSED);
        let frame = &mut memory[(SIZE - SWITCH_FRAME) / 16..];
        frame[0] = entry as usize as u128;
        let pointer = frame.as_mut_ptr() as usize;
        Some(Self { memory, pointer })
    }

    /// Runs the stack's code until it calls [`suspend`].
    ///
    /// # Safety
    /// The caller is on the hart's own stack, with interrupts off.
    pub unsafe fn resume(&mut self) {
        let other = &OTHER[hart()];
        other.store(self.pointer, Relaxed);
        // SAFETY: `pointer` is at a switch frame, left by `new` or by `suspend`.
        unsafe { swap_stacks(other) };
        self.pointer = other.load(Relaxed);
        assert_eq!(self.memory[..16], [UNUSED; 16], "kernel stack overflow");
    }
}

/// Returns to the caller of [`Stack::resume`]. The next resume may be on another hart.
///
/// # Safety
/// The caller is on a [`Stack`], with interrupts off.
pub unsafe fn suspend() {
    // SAFETY: the `resume` that is running us left the hart's switch frame there.
    unsafe { swap_stacks(&OTHER[hart()]) };
}
