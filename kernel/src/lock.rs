//! The kernel's one kind of lock: a spin lock held with interrupts off.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use riscv::interrupt::supervisor as interrupts;
use riscv::register::sstatus;

use crate::arch::{MAX_HARTS, hart, without_interrupts};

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

/// A spin lock whose holder is never interrupted.
pub struct RawSpinLock(AtomicBool);

// SAFETY: only the caller that turns the flag from false to true holds the lock.
unsafe impl lock_api::RawMutex for RawSpinLock {
    const INIT: Self = Self(AtomicBool::new(false));
    type GuardMarker = lock_api::GuardNoSend;

    fn lock(&self) {
        while !self.try_lock() {
            while self.0.load(Relaxed) {
                core::hint::spin_loop();
            }
        }
    }

    fn try_lock(&self) -> bool {
        enter();
        let acquired = !self.0.swap(true, Acquire);
        if !acquired {
            leave();
        }
        acquired
    }

    unsafe fn unlock(&self) {
        self.0.store(false, Release);
        leave();
    }
}
