//! A node as its own task sees it: queued while pinned, and dequeued by its drop.

use core::marker::PhantomData;
use core::pin::Pin;
use core::ptr::{self, NonNull};
use core::task::Waker;

use lock_api::RawMutex;

use crate::bucket::{Bucket, Locked};
use crate::flow::insist;
use crate::key::Key;
use crate::node::{Handle, Kind, Node, Queued, WOKEN};
use crate::sync::Ordering;
use crate::task::Priority;
use crate::word::Bitset;

/// One task's wait on one word, in buckets that live for `'a`.
#[repr(transparent)]
pub(crate) struct Waiter<'a, T, L: RawMutex> {
    node: Node<T>,
    /// Invariant, so that the waiter cannot join a bucket that it outlives.
    _buckets: PhantomData<*mut &'a Bucket<T, L>>,
}

// SAFETY: other threads reach the node under a bucket lock only, and all that they take from it is
// the handle. The waiter locks buckets from whichever thread it is on.
unsafe impl<T: Send, L: RawMutex + Sync> Send for Waiter<'_, T, L> {}

impl<'a, T, L: RawMutex> Waiter<'a, T, L> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { node: Node::new(), _buckets: PhantomData }
    }

    #[inline]
    fn place(&self) -> *mut () {
        // Acquire pairs with the Release in `Queued::mark_woken`.
        self.node.place.load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn is_woken(&self) -> bool {
        self.place() == WOKEN
    }

    /// Says how to wake the task. It is done before locking, so that no handle is made or dropped
    /// under a lock. The waiter is not queued.
    #[inline]
    pub(crate) fn arm(&self, handle: Handle<T>) {
        debug_assert!(self.place().addr() <= WOKEN.addr());
        self.node.handle.set(Some(handle));
    }

    /// Replaces the waker of a waiter that is still queued.
    pub(crate) fn rearm(&self, waker: &Waker) {
        let mut handle = Some(Handle::Waker(waker.clone()));
        if let Some(_locked) = self.lock() {
            handle = self.node.handle.replace(handle);
        }
        drop(handle);
    }

    /// Says which futex to wait on, and for which wakes. The waiter is not queued.
    #[inline]
    pub(crate) fn aim(&self, key: Key, bitset: Bitset) {
        self.node.key.set(key);
        self.node.bitset.set(bitset);
    }

    /// Queues a plain waiter that is armed and aimed.
    #[inline]
    pub(crate) fn join(self: Pin<&Self>, bucket: &mut Locked<'a, T, L>, priority: Priority) {
        // SAFETY: the waiter is pinned, and plain.
        unsafe { Self::join_as(NonNull::from(&*self), bucket, priority, Kind::Plain) }
    }

    /// Queues a waiter that is armed and aimed.
    ///
    /// # Safety
    ///
    /// `this` is pinned. Unless `kind` is plain, it points to a whole `Edge`.
    #[inline(always)]
    pub(crate) unsafe fn join_as(
        this: NonNull<Self>,
        bucket: &mut Locked<'a, T, L>,
        priority: Priority,
        kind: Kind,
    ) {
        // SAFETY: a node that is not queued belongs to its task. It is pinned, its drop dequeues
        // it, and the bucket lives for `'a`.
        unsafe {
            let node = Queued::new(this.cast::<Node<T>>());
            node.priority.set(priority);
            node.kind.set(kind);
            bucket.insert(node);
        }
    }

    /// Locks the bucket that the waiter is queued in, if there is one.
    #[inline]
    pub(crate) fn lock(&self) -> Option<Locked<'a, T, L>> {
        // SAFETY: the node's buckets are of this type and live for `'a`.
        unsafe { lock_bucket_of(&self.node) }
    }

    /// Takes the waiter out of `bucket`, if it is there. Returns whether a wake had counted it.
    pub(crate) fn leave_locked(&self, bucket: &mut Locked<'a, T, L>) -> bool {
        if self.place() == bucket.bucket().as_place() {
            // SAFETY: the node is in this bucket, whose lock is held.
            unsafe { bucket.remove(Queued::new(NonNull::from(&self.node))) };
            let place = if self.node.key.get().is_ticket() { WOKEN } else { ptr::null_mut() };
            self.node.place.store(place, Ordering::Relaxed);
        }
        self.is_woken()
    }

    /// Makes sure that the waiter is not queued. Returns whether a wake had counted it.
    #[inline]
    pub(crate) fn leave(&self) -> bool {
        match self.place() {
            place if place.addr() <= WOKEN.addr() => place == WOKEN,
            _ => self.dequeue(),
        }
    }

    #[cold]
    fn dequeue(&self) -> bool {
        match self.lock() {
            Some(mut bucket) => self.leave_locked(&mut bucket),
            None => self.is_woken(),
        }
    }
}

impl<T, L: RawMutex> Drop for Waiter<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        // The lock may unwind out of the first try, and the node must not be freed while linked.
        insist(|| self.leave());
    }
}

/// Locks the bucket that `node` is queued in, if there is one.
///
/// # Safety
///
/// Every bucket that the node is in during the call is a `Bucket<T, L>`, and is alive for as long
/// as the result is used.
pub(crate) unsafe fn lock_bucket_of<'a, T, L: RawMutex>(
    node: &Node<T>,
) -> Option<Locked<'a, T, L>> {
    loop {
        // Acquire pairs with the Release in `Queued::mark_woken`.
        let place = node.place.load(Ordering::Acquire);
        if place.addr() <= WOKEN.addr() {
            return None;
        }
        // SAFETY: the caller's promise.
        let locked = unsafe { &*place.cast::<Bucket<T, L>>() }.lock();
        // A wake or a requeue may have come first. Either would have held this lock to change it.
        if node.place.load(Ordering::Relaxed) == place {
            return Some(locked);
        }
    }
}
