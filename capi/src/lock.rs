//! The kernel's lock, as a [`RawMutex`].

use core::cell::UnsafeCell;

use kfutex::lock_api::{GuardNoSend, RawMutex};

use crate::abi::{KFUTEX_LOCK_SIZE, kfutex_kernel_lock, kfutex_kernel_unlock};

#[repr(C, align(8))]
pub(crate) struct Lock {
    kernels: UnsafeCell<[u8; KFUTEX_LOCK_SIZE as usize]>,
    /// What the holder's `kfutex_kernel_lock` returned.
    flags: UnsafeCell<usize>,
}

// SAFETY: the hooks synchronise the kernel's bytes, and only the holder touches `flags`.
unsafe impl Sync for Lock {}

// SAFETY: the header has `kfutex_kernel_lock` exclude every other holder.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self { kernels: UnsafeCell::new([0; _]), flags: UnsafeCell::new(0) };
    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        // SAFETY: the bytes are the size and alignment promised. `flags` is written once held.
        unsafe {
            let flags = kfutex_kernel_lock(self.kernels.get().cast());
            self.flags.get().write(flags);
        }
    }

    /// The library never asks, so no kernel needs a hook for it.
    fn try_lock(&self) -> bool {
        false
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { kfutex_kernel_unlock(self.kernels.get().cast(), self.flags.get().read()) }
    }
}
