//! A plain waiter as its own task sees it: queued while pinned, and dequeued by its drop.

use core::cell::Cell;
use core::marker::PhantomData;
use core::pin::Pin;
use core::ptr::NonNull;

use lock_api::RawMutex;

use super::lease::Lease;
use super::node::{Handle, Kind, Node, NodeRef, Unqueued};
use super::wait_list::{Entry, WaitLists};
use super::{Bucket, Locked};
use crate::contract::unwind::repeat_on_unwind;
use crate::contract::{Bitset, Error, Priority, Result, Task, TaskId, is_withdrawn};
use crate::key::Key;

/// One task's wait on one word, in buckets that live for `'a`.
pub(crate) struct Waiter<'a, T: Task, L: RawMutex> {
    entry: Entry<T>,
    lists: Cell<Option<&'a WaitLists<T, L>>>,
    /// Invariant, so that the waiter cannot join a bucket that it outlives.
    _buckets: PhantomData<Cell<&'a Bucket<T, L>>>,
}

// SAFETY: other threads reach the node under a bucket lock only, and all that they take from it is
// the handle. A bound on `Task` here would keep a future from being `Send` if `T` names a lifetime.
unsafe impl<T: Send> Send for Entry<T> {}

impl<'a, T: Task, L: RawMutex> Waiter<'a, T, L> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { entry: Entry::new(), lists: None.into(), _buckets: PhantomData }
    }

    /// Whether another task has ended the wait.
    #[inline]
    pub(crate) fn is_over(&self) -> bool {
        self.entry.node.is_over()
    }

    /// Says how to wake the task. No lock is held, so that no handle is made or dropped under one.
    #[inline]
    pub(crate) fn set_handle(&self, handle: Handle<T>) {
        // SAFETY: this is the node's task, and its buckets live for `'a`.
        unsafe { Bucket::<T, L>::set_handle(&self.entry.node, handle) }
    }

    /// In a kernel that withdraws waits, lists a queued waiter where
    /// [`WaitLists::withdraw_plain`] finds it. It fails if `task` has been withdrawn already.
    #[inline]
    pub(crate) fn list(self: Pin<&Self>, lists: &'a WaitLists<T, L>, task: &T) -> Result<()> {
        if T::WITHDRAWS && !self.entry.is_listed() {
            let id = task.id();
            self.lists.set(Some(lists));
            // SAFETY: the waiter is pinned and plain, and `leave` takes it off the list.
            unsafe { lists.lock(id).insert(NonNull::from(&self.entry), id, false) };
            if is_withdrawn(task) {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }

    /// Queues the waiter, unless it is queued or its wait is over.
    #[inline]
    pub(crate) fn join(
        self: Pin<&Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        priority: Priority,
        bitset: Bitset,
    ) {
        if self.entry.node.place() == Err(Unqueued::Idle) {
            // SAFETY: a node that is not queued belongs to its task. It is pinned, its drop
            // dequeues it, and the bucket lives for `'a`.
            unsafe {
                let node = NodeRef::new(NonNull::from(&self.entry.node));
                bucket.insert(node, key, Kind::Plain, priority, bitset);
            }
        }
    }

    /// Makes sure that the waiter is neither queued nor listed. Returns whether a wake counted it.
    #[inline]
    pub(crate) fn leave(&self) -> bool {
        let mut place = self.entry.node.place();
        if place.is_ok() || (T::WITHDRAWS && self.entry.is_listed()) {
            self.dequeue();
            place = self.entry.node.place();
        }
        place == Err(Unqueued::Woken)
    }

    #[cold]
    fn dequeue(&self) {
        let node = &self.entry.node;
        // SAFETY: the node's buckets live for `'a`. It is used under the lock of the one that it
        // is in, and it is listed only in `lists`.
        unsafe {
            while let Some(mut bucket) = Bucket::<T, L>::lock_of(node) {
                let node = NodeRef::new(NonNull::from(node));
                if bucket.may_leave(node) {
                    bucket.remove(node, Unqueued::Idle);
                }
            }
            if let Some(lists) = self.lists.get().filter(|_| T::WITHDRAWS && self.entry.is_listed())
            {
                lists.remove(&self.entry, || ());
            }
        }
    }
}

impl<T: Task, L: RawMutex> Drop for Waiter<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        // The lock may unwind out of the first try, and the node must not be freed while linked.
        repeat_on_unwind(|| self.leave());
    }
}

impl<T, L: RawMutex> Bucket<T, L> {
    /// Replaces the handle of `node`, queued or not. No lock is held.
    ///
    /// # Safety
    ///
    /// The caller is the node's task. The rest is as for [`lock_of`](Self::lock_of).
    #[inline]
    pub(crate) unsafe fn set_handle(node: &Node<T>, handle: Handle<T>) {
        // SAFETY: the caller's promise.
        let bucket = if node.place().is_ok() { unsafe { Self::lock_of(node) } } else { None };
        let old = node.handle.replace(Some(handle));
        drop((bucket, old));
    }
}

impl<T, L: RawMutex> WaitLists<T, L> {
    /// Ends the plain waits of the task `id`.
    pub(crate) fn withdraw_plain(&self, id: TaskId) {
        loop {
            let mut list = self.lock(id);
            let Some(entry) = list.find(id, false) else { return };
            // SAFETY: the list's lock keeps the entry alive. The node is plain, and is used only
            // if it is in the locked bucket.
            unsafe {
                let node = &entry.as_ref().node;
                let Some(bucket) = Lease::<T, L>::of(node) else {
                    list.take(id, false);
                    continue;
                };
                let mut bucket = bucket.lock();
                if bucket.holds(node) && bucket.may_leave(NodeRef::new(entry.cast())) {
                    bucket.remove(NodeRef::new(entry.cast()), Unqueued::Withdrawn);
                }
            }
        }
    }
}
