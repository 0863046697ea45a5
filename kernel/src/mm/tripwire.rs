//! A way for `suite/paging.c` to take a page away at the worst moment, and to see that it did.
//!
//! A wait reads its word once before it locks the bucket, so the page is absent under the lock only
//! if it goes in between. A kernel that copies this one leaves this file out.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::AddressSpace;
use crate::lock;

/// The system call that arms [`after_load`] for an address.
pub const EVICT_AFTER_READ: u32 = 1000;
/// The system call that returns [`faults_under_lock`].
pub const FAULTS_UNDER_LOCK: u32 = 1001;

static ARMED: AtomicUsize = AtomicUsize::new(usize::MAX);
static FAULTS: AtomicUsize = AtomicUsize::new(0);

/// Returns the address that was armed before, or `usize::MAX`.
pub fn arm(address: usize) -> usize {
    ARMED.swap(address, Relaxed)
}

/// How often an access has met an absent page while a lock was held.
pub fn faults_under_lock() -> usize {
    FAULTS.load(Relaxed)
}

/// Evicts the page of the armed address, the first time that it is read with no lock held.
pub(super) fn after_load(space: &AddressSpace, address: usize) {
    if ARMED.load(Relaxed) == address && !lock::any_held() {
        ARMED.store(usize::MAX, Relaxed);
        space.evict(address);
    }
}

/// Notes a fault that the trap handler turned into a failed access.
pub fn after_fault() {
    FAULTS.fetch_add(lock::any_held().into(), Relaxed);
}
