//! Choosing waiters under a bucket lock, and unparking them after it.
//!
//! A wake picks all its waiters in one hold of the lock, but has room for one handle. It files the
//! others under a ticket, a key of its own in the same bucket, and comes back for them a batch at
//! a time. A waiter that leaves from under a ticket knows that it was woken. So a wake of any size
//! is atomic, allocates nothing, and never makes a leaving waiter wait for the waker.

use arrayvec::ArrayVec;
use lock_api::RawMutex;

use crate::bucket::{Bucket, Locked};
use crate::error::{Result, valid};
use crate::flow::run_to_end;
use crate::key::Key;
use crate::node::{Handle, Kind, Queued};
use crate::task::Task;
use crate::word::Bitset;

/// How many waiters one hold of the lock fetches from under a ticket.
const BATCH: usize = 4;

/// Waiters to unpark when this is dropped. Declare it before the locks, so that it outlives them.
pub(crate) struct Wakeups<'a, T: Task, L: RawMutex> {
    first: Option<Handle<T>>,
    /// The bucket and ticket of the others.
    backlog: Option<(&'a Bucket<T, L>, u64)>,
}

impl<'a, T: Task, L: RawMutex> Wakeups<'a, T, L> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { first: None, backlog: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none() && self.backlog.is_none()
    }

    /// Wakes up to `count` waiters on `key` that match `bitset`, and returns how many.
    ///
    /// A waiter that is not of `kind` stops it with an error; those before it stay woken. One
    /// `Wakeups` serves one bucket.
    #[inline(always)]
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

    /// Unparks the task of a node that stays queued. A call that does so wakes nobody else.
    pub(crate) fn nudge(&mut self, node: Queued<'_, T>) {
        self.first = node.handle.replace(None);
    }

    /// # Safety
    ///
    /// `node` is in `bucket`, and is not used again.
    #[inline(always)]
    pub(crate) unsafe fn claim(&mut self, bucket: &mut Locked<'a, T, L>, node: Queued<'_, T>) {
        // SAFETY: the caller's promise.
        unsafe {
            if self.first.is_none() {
                bucket.remove(node);
                self.first = node.mark_woken();
            } else {
                self.postpone(bucket, node);
            }
        }
    }

    /// As [`claim`](Self::claim), but the task cannot go on before the bucket is unlocked.
    ///
    /// # Safety
    ///
    /// `node` is in `bucket`.
    #[inline(never)]
    pub(crate) unsafe fn postpone(&mut self, bucket: &mut Locked<'a, T, L>, node: Queued<'_, T>) {
        let (_, ticket) =
            *self.backlog.get_or_insert_with(|| (bucket.bucket(), bucket.issue_ticket()));
        // SAFETY: the caller's promise.
        unsafe { bucket.regroup(node, Key::ticket(ticket), node.priority.get()) }
    }

    /// Unparks everyone, in the order in which they were chosen. No lock is held.
    #[inline]
    pub(crate) fn unpark(&mut self) {
        if self.backlog.is_some() {
            self.unpark_many();
        } else if let Some(handle) = self.first.take() {
            handle.wake();
        }
    }

    #[inline(never)]
    fn unpark_many(&mut self) {
        let mut batch = ArrayVec::new();
        run_to_end(|| {
            if self.first.is_none() && batch.is_empty() {
                self.fetch(&mut batch);
            }
            self.first.take().or_else(|| batch.pop()).map(Handle::wake).is_some()
        });
    }

    /// Fills `batch` from the backlog, with the next to be unparked at its end.
    fn fetch(&mut self, batch: &mut ArrayVec<Handle<T>, BATCH>) {
        let Some((bucket, ticket)) = self.backlog else { return };
        let mut bucket = bucket.lock();
        while !batch.is_full() {
            let Some(node) = bucket.first(&Key::ticket(ticket)).map(Queued::as_ptr) else {
                self.backlog = None;
                break;
            };
            // SAFETY: the node is in this locked bucket, and is not used again.
            let handle = unsafe {
                bucket.remove(Queued::new(node));
                Queued::new(node).mark_woken()
            };
            handle.map(|handle| batch.try_push(handle));
        }
        batch.reverse();
    }
}

impl<T: Task, L: RawMutex> Drop for Wakeups<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        self.unpark();
    }
}
