//! The atomics, cell and mutex that the library is built on.
//!
//! With `--cfg kfutex_loom` they are loom's, so the models run the code that ships.

use lock_api::{GuardSend, RawMutex};

pub(crate) use imp::{
    AtomicBool, AtomicPtr, AtomicU16, AtomicUsize, Cell, Mutex, MutexGuard, Ordering, fence,
};

#[cfg(not(kfutex_loom))]
mod imp {
    pub(crate) use core::cell::Cell;
    pub(crate) use core::sync::atomic::{
        AtomicBool, AtomicPtr, AtomicU16, AtomicUsize, Ordering, fence,
    };

    pub(crate) use lock_api::{Mutex, MutexGuard};
}

#[cfg(kfutex_loom)]
#[path = "sync/loom.rs"]
mod imp;

/// The default lock: it spins, and leaves interrupts and preemption as they are.
///
/// A kernel that can be preempted, or that wakes futexes from interrupts, passes its own
/// [`RawMutex`] to [`Futexes`](crate::Futexes).
#[derive(Debug)]
pub struct SpinLock(spin::mutex::SpinMutex<()>);

// SAFETY: every method forwards to spin's implementation of the same trait.
unsafe impl RawMutex for SpinLock {
    const INIT: Self = Self(RawMutex::INIT);

    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        RawMutex::lock(&self.0);
    }

    #[inline]
    fn try_lock(&self) -> bool {
        RawMutex::try_lock(&self.0)
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller holds this lock, and so the inner one.
        unsafe { RawMutex::unlock(&self.0) }
    }
}
