//! Choosing waiters under a bucket lock, and unparking them after it.
//!
//! A wake picks all its waiters in one hold of the lock, but has room for only a few handles. It
//! parks the others under a ticket, a key of its own in the same bucket, and comes back for them a
//! batch at a time. A waiter that leaves from under a ticket knows that it was woken. So a wake of
//! any size is atomic, allocates nothing, and never makes a leaving waiter wait for the waker.

use arrayvec::ArrayVec;
use lock_api::RawMutex;

use crate::bucket::{Bucket, Locked};
use crate::error::{Result, valid};
use crate::key::Key;
use crate::node::{Handle, Kind, Queued};
use crate::sync::run_to_end;
use crate::task::Task;
use crate::word::Bitset;

const BATCH: usize = 4;

/// Waiters to unpark when this is dropped. Declare it before the locks, so that it outlives them.
pub(crate) struct Wakeups<'a, T: Task, L: RawMutex> {
    handles: ArrayVec<Handle<T>, BATCH>,
    /// The bucket and ticket of those that did not fit.
    backlog: Option<(&'a Bucket<T, L>, u64)>,
}

impl<'a, T: Task, L: RawMutex> Wakeups<'a, T, L> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { handles: ArrayVec::new(), backlog: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.handles.is_empty() && self.backlog.is_none()
    }

    /// Wakes up to `count` waiters on `key` that match `bitset`, and returns how many.
    ///
    /// A waiter that is not of `kind` stops it with an error; those before it stay woken. One
    /// `Wakeups` serves one bucket.
    #[inline]
    pub(crate) fn wake(
        &mut self,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        kind: Kind,
        bitset: Bitset,
        count: usize,
    ) -> Result<usize> {
        let mut woken = 0;
        let mut next = bucket.first(key).map(Queued::as_ptr);
        while woken < count
            && let Some(node) = next
        {
            // SAFETY: the node is in this locked bucket, and is not used after `claim`. Taking it
            // out leaves the one behind it in the bucket.
            unsafe {
                let node = Queued::new(node);
                valid(node.kind.get() == kind)?;
                let matches = node.bitset.get().0 & bitset.0 != 0;
                woken += usize::from(matches);
                next = if woken < count { bucket.after(node).map(Queued::as_ptr) } else { None };
                if matches {
                    self.claim(bucket, node);
                }
            }
        }
        Ok(woken)
    }

    /// Unparks the task of a node that stays queued. There is room: a call nudges one task at most.
    pub(crate) fn nudge(&mut self, node: Queued<'_, T>) {
        self.hold(node.handle.replace(None));
    }

    /// # Safety
    ///
    /// `node` is in `bucket`, and is not used again.
    #[inline]
    pub(crate) unsafe fn claim(&mut self, bucket: &mut Locked<'a, T, L>, node: Queued<'_, T>) {
        // SAFETY: the caller's promise.
        unsafe {
            if self.handles.is_full() {
                self.postpone(bucket, node);
            } else {
                bucket.remove(node);
                self.hold(node.mark_woken());
            }
        }
    }

    /// As [`claim`](Self::claim), but the task cannot go on before the bucket is unlocked.
    ///
    /// # Safety
    ///
    /// `node` is in `bucket`.
    #[cold]
    pub(crate) unsafe fn postpone(&mut self, bucket: &mut Locked<'a, T, L>, node: Queued<'_, T>) {
        let (_, ticket) =
            *self.backlog.get_or_insert_with(|| (bucket.bucket(), bucket.issue_ticket()));
        // SAFETY: the caller's promise.
        unsafe { bucket.regroup(node, Key::ticket(ticket), node.priority.get()) }
    }

    #[inline]
    fn hold(&mut self, handle: Option<Handle<T>>) {
        if let Some(handle) = handle {
            let held = self.handles.try_push(handle);
            debug_assert!(held.is_ok());
        }
    }

    /// Unparks everyone, in the order in which they were chosen.
    #[cold]
    fn unpark_all(&mut self) {
        self.handles.reverse();
        run_to_end(|| {
            if self.handles.is_empty() {
                self.refill();
            }
            self.handles.pop().map(Handle::wake).is_some()
        });
    }

    fn refill(&mut self) {
        let Some((bucket, ticket)) = self.backlog else { return };
        let mut bucket = bucket.lock();
        while !self.handles.is_full() {
            let Some(node) = bucket.first(&Key::ticket(ticket)).map(Queued::as_ptr) else {
                self.backlog = None;
                break;
            };
            // SAFETY: the node is in this locked bucket, and is not used again.
            unsafe { self.claim(&mut bucket, Queued::new(node)) };
        }
        self.handles.reverse();
    }
}

impl<T: Task, L: RawMutex> Drop for Wakeups<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        if self.handles.len() > 1 || self.backlog.is_some() {
            self.unpark_all();
        } else if let Some(handle) = self.handles.pop() {
            handle.wake();
        }
    }
}
