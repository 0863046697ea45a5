//! Keeping a bucket alive that was reached through a waiter, and may be another process's.

use core::ops::Deref;
use core::ptr::NonNull;

use super::Bucket;
use super::node::Node;
use crate::contract::sync::Ordering;

/// A bucket that is not freed while this lives. If its process ends meanwhile, it is leaked.
pub(crate) struct Lease<T, L>(NonNull<Bucket<T, L>>);

impl<T, L> Lease<T, L> {
    /// Leases the bucket that `node` is in, if there is one.
    ///
    /// # Safety
    ///
    /// The node was found in a wait list or an owner list that is still locked, and so holds up
    /// [`Table::retire`](super::Table::retire). Its buckets are of this type, and the system's
    /// tables outlive the result.
    pub(crate) unsafe fn of(node: &Node<T>) -> Option<Self> {
        let lease = Self(NonNull::new(node.place().ok()?)?.cast());
        if lease.process != 0 {
            // Relaxed: the lock of the list orders it before the load in `Table::retire`.
            lease.leases.fetch_add(1, Ordering::Relaxed);
        }
        Some(lease)
    }
}

impl<T, L> Deref for Lease<T, L> {
    type Target = Bucket<T, L>;

    fn deref(&self) -> &Bucket<T, L> {
        // SAFETY: the lease keeps the bucket alive.
        unsafe { self.0.as_ref() }
    }
}

impl<T, L> Drop for Lease<T, L> {
    fn drop(&mut self) {
        if self.process != 0 {
            // SAFETY: the bucket is alive until this lands. The reference covers the atomic alone.
            let leases = unsafe { &(*self.0.as_ptr()).leases };
            // Release pairs with the Acquire in `Table::retire`.
            leases.fetch_sub(1, Ordering::Release);
        }
    }
}
