//! Choosing waiters under a bucket lock, and unparking them after it.

use core::marker::PhantomPinned;
use core::pin::Pin;

use intrusive_collections::UnsafeRef;
use lock_api::RawMutex;

use super::batch::Batch;
use super::node::{Kind, NodeRef};
use super::queue::{Backlog, Selection};
use super::{Bucket, Locked};
use crate::contract::unwind::run_to_end;
use crate::contract::{Result, Task, valid};
use crate::key::Key;

/// The room of a wake that shares its stack with other work.
pub(crate) const SMALL_BATCH: usize = 2;

/// One wake, with room for `N` waiters from each hold of the lock.
///
/// Its drop unparks whoever is left, so declare it before the locks, to outlive them.
pub(crate) struct Wakeups<'a, T: Task, L: RawMutex, const N: usize = SMALL_BATCH> {
    batch: Batch<T, N>,
    rest: Option<Rest<'a, T, L>>,
}

/// The part of a wake that its first hold had no room for.
struct Rest<'a, T, L> {
    /// The bucket that has the backlog, until that is done with.
    bucket: Option<&'a Bucket<T, L>>,
    backlog: Backlog<T>,
    _pinned: PhantomPinned,
}

impl<'a, T: Task, L: RawMutex, const N: usize> Wakeups<'a, T, L, N> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { batch: Batch::new(), rest: None }
    }

    /// Starts to wake the plain waiters on `key` that `selection` is after, and returns how many it
    /// has chosen so far.
    ///
    /// A waiter that is not plain stops the wake with an error, and those before it stay woken.
    #[inline]
    pub(crate) fn start(
        self: Pin<&mut Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        selection: Selection,
    ) -> Result<usize> {
        valid(selection.kind() == Kind::Plain)?;
        // SAFETY: the selection is of plain waiters.
        unsafe { self.start_any(bucket, key, selection, false) }
    }

    /// As [`start`](Self::start), for any kind of waiter. If it `defers`, none of them can go on
    /// before the bucket is unlocked.
    ///
    /// # Safety
    ///
    /// If the selection is of [`Kind::Owned`], the futex has no owner.
    #[inline(always)] // It needs no frame of its own.
    pub(crate) unsafe fn start_any(
        self: Pin<&mut Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        mut selection: Selection,
        defers: bool,
    ) -> Result<usize> {
        // SAFETY: the backlog is pinned where it is put, and our drop takes it out of the bucket
        // again. A futex gets no owner before its word is settled.
        unsafe {
            let this = self.get_unchecked_mut();
            valid(this.rest.is_none())?;
            if !defers {
                release_into(&mut this.batch, bucket, key, &mut selection);
            }
            if selection.wanted != 0 {
                return Rest::leave(&mut this.rest, bucket, key, selection);
            }
        }
        selection.result()
    }

    /// Finishes a wake that had chosen `so_far`, and returns how many it woke. No lock is held.
    #[inline]
    pub(crate) fn finish(self: Pin<&mut Self>, so_far: usize) -> Result<usize> {
        self.finish_showing(None::<fn(NodeRef<'_, T>)>).unwrap_or(Ok(so_far))
    }

    /// Finishes the wake, and returns its result if it took more than one hold. No lock is held.
    ///
    /// Each waiter that has yet to be released is first shown to `show`, under the bucket's lock.
    #[inline]
    pub(crate) fn finish_showing(
        self: Pin<&mut Self>,
        show: Option<impl Fn(NodeRef<'_, T>)>,
    ) -> Option<Result<usize>> {
        // SAFETY: the backlog is not moved.
        let this = unsafe { self.get_unchecked_mut() };
        this.batch.unpark();
        this.rest.as_mut().map(|rest| rest.finish(&mut this.batch, show))
    }
}

impl<T: Task, L: RawMutex, const N: usize> Drop for Wakeups<'_, T, L, N> {
    #[inline]
    fn drop(&mut self) {
        if self.rest.is_some() {
            self.finish_on_drop();
        }
    }
}

impl<T: Task, L: RawMutex, const N: usize> Wakeups<'_, T, L, N> {
    #[inline(never)] // A wake that was finished needs none of it.
    fn finish_on_drop(&mut self) {
        run_to_end(|| {
            // SAFETY: a value is not moved after its drop.
            unsafe { Pin::new_unchecked(&mut *self) }.finish_showing(None::<fn(NodeRef<'_, T>)>);
            false
        });
    }
}

impl<'a, T: Task, L: RawMutex> Rest<'a, T, L> {
    /// Leaves a backlog in `bucket` for what `selection` still wants, and returns its result so far.
    ///
    /// # Safety
    ///
    /// `place` is pinned and empty, and goes through [`finish`](Self::finish) before it is dropped.
    /// No waiter that the selection is after holds an ownership.
    #[cold]
    unsafe fn leave(
        place: &mut Option<Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        selection: Selection,
    ) -> Result<usize> {
        let backlog = Backlog::new(key, bucket.tick(), selection);
        let rest =
            place.insert(Self { bucket: Some(bucket.bucket()), backlog, _pinned: PhantomPinned });
        // SAFETY: the caller's promise.
        bucket.queue.backlogs.insert(unsafe { UnsafeRef::from_raw(&raw const rest.backlog) });
        if !selection.is_batched {
            bucket.settle(key);
        }
        rest.backlog.selection.get().result()
    }

    /// Fetches and unparks the waiters, a batch at a time, and returns the wake's result.
    #[inline(never)] // Most wakes have no backlog.
    fn finish<const N: usize>(
        &mut self,
        batch: &mut Batch<T, N>,
        show: Option<impl Fn(NodeRef<'_, T>)>,
    ) -> Result<usize> {
        run_to_end(|| {
            batch.unpark();
            let Some(bucket) = self.bucket else { return false };
            self.fetch(batch, &mut bucket.lock(), &show);
            true
        });
        self.backlog.selection.get().result()
    }

    /// Fills an empty `batch`: with the waiters that have been chosen, or else from the queue.
    fn fetch<const N: usize>(
        &mut self,
        batch: &mut Batch<T, N>,
        bucket: &mut Locked<'a, T, L>,
        show: &Option<impl Fn(NodeRef<'_, T>)>,
    ) {
        let (backlog, key) = (&self.backlog, self.backlog.key());
        // SAFETY: the backlog is in this bucket, whose lock owns it and the nodes in its list.
        unsafe {
            let chosen = backlog.chosen.get();
            let mut selection = backlog.selection.get();
            if (*chosen).is_empty() && selection.wanted != 0 {
                if show.is_none() {
                    release_into(batch, bucket, &key, &mut selection);
                    backlog.selection.set(selection);
                }
                if show.is_some() || !selection.is_batched {
                    bucket.settle(&key);
                }
            }
            while let Some(node) = (*chosen).front().get_ptr().filter(|_| batch.room() != 0) {
                let node = NodeRef::new(node);
                show.iter().for_each(|show| show(node));
                (*chosen).pop_front();
                bucket.queue.len -= 1;
                batch.fill(|mut sink| (sink.release(node), sink));
            }
            if backlog.selection.get().wanted == 0 && (*chosen).is_empty() {
                bucket.queue.backlogs.cursor_mut_from_ptr(backlog).remove();
                self.bucket = None;
            }
        }
    }
}

/// Goes on with `selection` until `batch` is full.
///
/// # Safety
///
/// No waiter that the selection is after holds an ownership.
#[inline]
unsafe fn release_into<T: Task, L: RawMutex, const N: usize>(
    batch: &mut Batch<T, N>,
    bucket: &mut Locked<'_, T, L>,
    key: &Key,
    selection: &mut Selection,
) {
    let room = batch.room();
    // SAFETY: each node is released at once, and there is room for it.
    let taken = unsafe {
        batch.fill(|mut sink| {
            (bucket.queue.select(key, selection, room, |node| sink.release(node)), sink)
        })
    };
    bucket.queue.len -= taken;
}
