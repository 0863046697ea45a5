//! The RISC-V processor: harts, interrupts, traps and stacks.

pub mod page_table;
pub mod stack;
pub mod trap;

use riscv::register::{sie, sip};
use sbi_rt::HartMask;

pub use riscv::interrupt::supervisor::free as without_interrupts;

/// Harts are numbered from zero, and there are at most this many.
pub const MAX_HARTS: usize = 8;

core::arch::global_asm!(
    include_str!("entry.S"),
    start = sym crate::start,
    kernel_trap = sym trap::kernel_trap,
    MAX_HARTS = const MAX_HARTS,
    HART_STACK_SHIFT = const 15,
    SWITCH_FRAME = const stack::SWITCH_FRAME,
);

unsafe extern "C" {
    fn _start() -> !;
}

/// The hart that runs the caller. With interrupts on, the answer may be stale at once.
pub fn hart() -> usize {
    let hart;
    // SAFETY: reads a register, in which entry.S keeps the hart's number.
    unsafe { core::arch::asm!("mv {}, tp", out(reg) hart, options(nostack)) };
    hart
}

/// Turns on paging, and chooses the interrupts that this hart will take.
pub fn init_hart() {
    page_table::activate_kernel();
    // SAFETY: interrupts as a whole stay off until a task runs.
    unsafe {
        sie::set_ssoft();
        sie::set_stimer();
    }
}

/// Has the firmware send `hart` to the kernel's entry point.
pub fn start_hart(hart: usize) {
    sbi_rt::hart_start(hart, _start as *const () as usize, 0).expect("starting a hart");
}

/// Interrupts `hart`, which may be the caller's, as soon as it has interrupts on.
pub fn interrupt(hart: usize) {
    sbi_rt::send_ipi(HartMask::from_mask_base(1, hart));
}

/// Acknowledges [`interrupt`].
pub fn clear_interrupt() {
    // SAFETY: the bit only asks for an interrupt.
    unsafe { sip::clear_ssoft() };
}
