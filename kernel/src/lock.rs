//! The kernel's one kind of lock: a spin lock held with interrupts off.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use kfutex::{Critical, CriticalLock, lock_api};
use riscv::interrupt::supervisor as interrupts;
use riscv::register::sstatus;

use crate::arch::{MAX_HARTS, hart, without_interrupts};

/// A spin lock whose holder is never interrupted.
pub type RawSpinLock = CriticalLock<InterruptsOff>;
/// Data behind a [`RawSpinLock`].
pub type SpinLock<T> = lock_api::Mutex<RawSpinLock, T>;

/// Locks may be released in any order, so the interrupt state is kept by the hart and not by a
/// guard: the first lock saves it and the last unlock restores it.
static HELD: [AtomicUsize; MAX_HARTS] = [const { AtomicUsize::new(0) }; MAX_HARTS];
static INTERRUPTS_WERE_ON: [AtomicBool; MAX_HARTS] = [const { AtomicBool::new(false) }; MAX_HARTS];

/// Whether the caller holds any lock.
pub fn any_held() -> bool {
    without_interrupts(|| HELD[hart()].load(Relaxed) != 0)
}

/// Turns interrupts off until [`leave`], as holding a lock does.
pub fn enter() {
    let were_on = sstatus::read().sie();
    interrupts::disable();
    if HELD[hart()].fetch_add(1, Relaxed) == 0 {
        INTERRUPTS_WERE_ON[hart()].store(were_on, Relaxed);
    }
}

pub fn leave() {
    if HELD[hart()].fetch_sub(1, Relaxed) == 1 && INTERRUPTS_WERE_ON[hart()].load(Relaxed) {
        // SAFETY: the hart holds no lock, and had interrupts on before it took the first.
        unsafe { interrupts::enable() };
    }
}

/// Keeps interrupts off until it is dropped.
pub struct InterruptsOff(());

impl Critical for InterruptsOff {
    type Guard = Self;

    fn enter() -> Self {
        enter();
        Self(())
    }
}

impl Drop for InterruptsOff {
    fn drop(&mut self) {
        leave();
    }
}
