//! Waiters that have been released under a lock, to be unparked after it.

use arrayvec::ArrayVec;
use lock_api::RawMutex;

use super::Locked;
use super::node::{Handle, NodeRef, Unqueued};
use crate::contract::unwind::run_to_end;
use crate::contract::{Bitset, Task};
use crate::key::Key;

/// Room for one of them. Its drop unparks it, so declare it before the lock, to outlive that.
pub(crate) struct FirstWaiter<T: Task>(Option<Handle<T>>);

impl<T: Task> FirstWaiter<T> {
    pub(crate) const fn new() -> Self {
        Self(None)
    }

    /// Does the whole of a wake of one, if the bucket has only plain waiters and the first on `key`
    /// matches `bitset`, and returns how many it woke. Otherwise it does nothing, and returns nothing.
    #[inline]
    pub(crate) fn wake<L: RawMutex>(
        &mut self,
        bucket: &mut Locked<'_, T, L>,
        key: &Key,
        bitset: Bitset,
    ) -> Option<usize> {
        let queue = &mut *bucket.queue;
        if self.0.is_some() || !queue.is_all_plain() {
            return None;
        }
        let Some(head) = queue.plain.head(key).map(NodeRef::as_ptr) else { return Some(0) };
        // SAFETY: the head came from these groups, and the node is released at once.
        unsafe {
            let node = queue.plain.take_first(NodeRef::new(head), bitset)?;
            self.0 = node.replace_handle(None);
            node.release(Unqueued::Woken);
        }
        queue.len -= 1;
        Some(1)
    }
}

impl<T: Task> Drop for FirstWaiter<T> {
    #[inline]
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Handle::wake);
    }
}

/// Room for `N` of them, with a drop like that of [`FirstWaiter`].
pub(crate) struct Batch<T: Task, const N: usize>(ArrayVec<Handle<T>, N>);

impl<T: Task, const N: usize> Batch<T, N> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self(ArrayVec::new())
    }

    #[inline]
    pub(super) fn room(&self) -> usize {
        self.0.remaining_capacity()
    }

    /// Does the whole of a wake that needs only the first group of its word, and returns how many
    /// it woke. For any other wake it does nothing, and returns nothing.
    #[inline]
    pub(crate) fn wake_group<L: RawMutex>(
        &mut self,
        bucket: &mut Locked<'_, T, L>,
        key: &Key,
        count: usize,
    ) -> Option<usize> {
        let (room, queue) = (self.room(), &mut *bucket.queue);
        if !queue.is_all_plain() {
            return None;
        }
        let Some(head) = queue.plain.head(key) else { return Some(0) };
        let members = head.fields().member_count.get() as usize;
        let goes_further =
            count > members && queue.plain.first_below(key, head.priority()).is_some();
        if count.min(members) > room || goes_further {
            return None;
        }
        let head = head.as_ptr();
        // SAFETY: the head came from these groups. There is room, and each node is released at once.
        let (taken, _) = unsafe {
            self.fill(|mut sink| {
                let release = &mut |node: NodeRef<'_, T>| sink.release(node);
                (queue.plain.take_front(NodeRef::new(head), count, Bitset::ANY, release), sink)
            })
        };
        queue.len -= taken;
        Some(taken)
    }

    /// Lets `work` release waiters into the batch. The count stays in a register meanwhile.
    ///
    /// # Safety
    ///
    /// `work` releases no more than there is room for, does not unwind, and gives its sink back.
    #[inline(always)] // It needs no frame of its own.
    pub(super) unsafe fn fill<R>(&mut self, work: impl FnOnce(Sink<T>) -> (R, Sink<T>)) -> R {
        let start = self.0.as_mut_ptr();
        // SAFETY: the sink has written a handle to each place that it has passed.
        unsafe {
            let (result, Sink(end)) = work(Sink(start.add(self.0.len())));
            self.0.set_len(end.offset_from(start) as usize);
            result
        }
    }

    /// Unparks them, in order. No lock is held.
    #[inline]
    pub(super) fn unpark(&mut self) {
        let count = self.0.len();
        // SAFETY: the vector forgets its handles, and each is then read once.
        unsafe {
            self.0.set_len(0);
            let start = self.0.as_mut_ptr();
            let mut handles = start..start.add(count);
            run_to_end(move || {
                (!handles.is_empty())
                    .then(|| {
                        let handle = handles.start.read();
                        handles.start = handles.start.add(1);
                        handle.wake();
                    })
                    .is_some()
            });
        }
    }
}

impl<T: Task, const N: usize> Drop for Batch<T, N> {
    #[inline]
    fn drop(&mut self) {
        self.unpark();
    }
}

/// The next free place in a batch.
pub(super) struct Sink<T>(*mut Handle<T>);

impl<T> Sink<T> {
    /// Gives `node` back to its task as woken, and keeps its handle.
    ///
    /// # Safety
    ///
    /// The batch has room. `node` has been unlinked, and is not used again.
    #[inline]
    pub(super) unsafe fn release(&mut self, node: NodeRef<'_, T>) {
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(handle) = node.replace_handle(None) {
                self.0.write(handle);
                self.0 = self.0.add(1);
            }
            node.release(Unqueued::Woken);
        }
    }
}
