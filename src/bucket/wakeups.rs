//! Choosing waiters under a bucket lock, and unparking them after it.

use core::cell::{Cell, UnsafeCell};
use core::cmp::Reverse;
use core::marker::PhantomPinned;
use core::pin::Pin;

use arrayvec::ArrayVec;
use intrusive_collections::UnsafeRef;
use lock_api::RawMutex;

use super::node::{Handle, Kind, NodeRef, Unqueued};
use super::queue::{BATCH, Backlog, Selection};
use super::{Bucket, Locked};
use crate::contract::unwind::run_to_end;
use crate::contract::{Bitset, Result, Task, valid};
use crate::key::Key;

/// One wake. Its drop unparks whoever is left, so declare it before the locks, to outlive them.
pub(crate) struct Wakeups<'a, T: Task, L: RawMutex> {
    /// The waiters that have been released, and have yet to be unparked.
    batch: UnsafeCell<ArrayVec<Handle<T>, BATCH>>,
    /// The bucket that has the backlog, if one does.
    bucket: Cell<Option<&'a Bucket<T, L>>>,
    backlog: Backlog<T>,
    _pinned: PhantomPinned,
}

impl<'a, T: Task, L: RawMutex> Wakeups<'a, T, L> {
    #[inline]
    pub(crate) fn new() -> Self {
        let batch = UnsafeCell::new(ArrayVec::new());
        Self { batch, bucket: Cell::new(None), backlog: Backlog::new(), _pinned: PhantomPinned }
    }

    /// Starts to wake up to `count` plain waiters on `key` that match `bitset`.
    ///
    /// A waiter that is not plain stops the wake with an error, and those before it stay woken.
    #[inline]
    pub(crate) fn start(
        self: Pin<&Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        count: usize,
        bitset: Bitset,
    ) -> Result<usize> {
        let selection = Selection::new(Kind::Plain, count).matching(bitset);
        // SAFETY: the selection is of plain waiters.
        unsafe { self.start_selection(bucket, key, selection, false) }
    }

    /// As [`start`](Self::start), but all are chosen in this hold, and the result is final.
    pub(crate) fn start_at_once(
        self: Pin<&Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        count: usize,
    ) -> Result<usize> {
        // SAFETY: the selection is of plain waiters.
        unsafe {
            self.start_selection(bucket, key, Selection::new(Kind::Plain, count).at_once(), false)
        }
    }

    /// Starts the wake, and returns its result so far. If it `defers`, none of the waiters can go
    /// on before the bucket is unlocked.
    ///
    /// # Safety
    ///
    /// If the selection is of [`Kind::Owned`], the futex has no owner. It gets none before the
    /// word is settled.
    #[inline]
    pub(crate) unsafe fn start_selection(
        self: Pin<&Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        mut selection: Selection,
        defers: bool,
    ) -> Result<usize> {
        valid(self.bucket.get().is_none())?;
        self.backlog.id.set((*key, Reverse(bucket.tick())));
        // SAFETY: the backlog is ours, being in no queue. It is pinned, and our drop takes it out
        // of the bucket again. The rest is the caller's promise.
        unsafe {
            if self.choose(bucket, key, &mut selection, defers) {
                bucket.backlogs.insert(UnsafeRef::from_raw(&raw const self.get_ref().backlog));
                self.bucket.set(Some(bucket.bucket()));
            }
        }
        selection.result()
    }

    /// Goes on with the choosing. Returns whether the backlog is needed.
    ///
    /// # Safety
    ///
    /// The backlog is in `bucket`, or is put there next if it is needed.
    #[inline]
    unsafe fn choose(
        &self,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        selection: &mut Selection,
        defers: bool,
    ) -> bool {
        // SAFETY: `self` is not `Sync`, and no hook runs meanwhile, so the batch is borrowed once.
        // Each node is released or kept. The lock owns the backlog.
        unsafe {
            let batch = &mut *self.batch.get();
            let mut released = 0;
            bucket.select(key, selection, |node| {
                if defers || batch.is_full() {
                    return self.backlog.keep(node);
                }
                if let Some(handle) = node.replace_handle(None) {
                    batch.push_unchecked(handle);
                }
                node.release(Unqueued::Woken);
                released += 1;
            });
            bucket.len -= released;
            self.backlog.selection.set(*selection);
            selection.wanted != 0 || !(*self.backlog.chosen.get()).is_empty()
        }
    }

    /// Unparks the task of `node` too. There is room for it, unless a wake has been started.
    pub(crate) fn push(&self, node: NodeRef<'_, T>) {
        // SAFETY: `self` is not `Sync`, and no hook runs meanwhile, so the batch is borrowed once.
        let batch = unsafe { &mut *self.batch.get() };
        if !batch.is_full() {
            batch.extend(node.replace_handle(None));
        }
    }

    /// Finishes the wake, and returns how many it woke. No lock is held.
    #[inline]
    pub(crate) fn finish(&self) -> Result<usize> {
        self.unpark_batch();
        if self.bucket.get().is_some() {
            self.finish_backlog();
        }
        self.backlog.selection.get().result()
    }

    #[inline(never)]
    fn finish_backlog(&self) {
        run_to_end(|| self.step(None::<fn(NodeRef<'_, T>)>));
    }

    /// Unparks a batch and fetches the next. Returns whether there is one. No lock is held.
    ///
    /// Each waiter that is fetched is first shown to `before_release`, under the bucket's lock.
    pub(crate) fn step(&self, before_release: Option<impl Fn(NodeRef<'_, T>)>) -> bool {
        self.unpark_batch();
        let Some(bucket) = self.bucket.get() else { return false };
        let mut bucket = bucket.lock();
        let (key, mut selection) = (self.backlog.id.get().0, self.backlog.selection.get());
        // SAFETY: the backlog is in this bucket, whose lock owns it and the nodes in its list.
        unsafe {
            let chosen = self.backlog.chosen.get();
            if (*chosen).is_empty() {
                self.choose(&mut bucket, &key, &mut selection, before_release.is_some());
            }
            while !(*self.batch.get()).is_full() {
                let Some(node) = (*chosen).front().get_ptr() else { break };
                let node = NodeRef::new(node);
                before_release.iter().for_each(|show| show(node));
                (*chosen).pop_front();
                bucket.len -= 1;
                self.push(node);
                node.release(Unqueued::Woken);
            }
            if selection.wanted == 0 && (*chosen).is_empty() {
                bucket.backlogs.cursor_mut_from_ptr(&raw const self.backlog).remove();
                self.bucket.set(None);
            }
        }
        true
    }

    #[inline]
    fn unpark_batch(&self) {
        // SAFETY: `self` is not `Sync`, and is out of the hooks' reach, so the batch is borrowed once.
        let batch = unsafe { &mut *self.batch.get() };
        if batch.len() > 1 {
            let mut handles = batch.drain(..);
            run_to_end(|| handles.next().map(Handle::wake).is_some());
        } else if let Some(handle) = batch.pop() {
            handle.wake();
        }
    }
}

impl<T: Task, L: RawMutex> Drop for Wakeups<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        if self.bucket.get().is_some() || !self.batch.get_mut().is_empty() {
            self.finish_backlog();
        }
    }
}
