//! The edges of all waiting tasks, by task id.

use alloc::boxed::Box;
use core::ptr::NonNull;

use crossbeam_utils::CachePadded;
use intrusive_collections::rbtree::Entry;
use intrusive_collections::{KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use lock_api::RawMutex;

use super::edge::{Edge, QueuedEdge};
use crate::bucket::Locked;
use crate::error::{Error, Result};
use crate::key::Key;
use crate::node::{Node, Queued};
use crate::sync::{Mutex, MutexGuard, Ordering};
use crate::table::try_collect;
use crate::task::{Priority, TaskId};
use crate::waiter::lock_bucket_of;

intrusive_adapter!(ByTask<T> = UnsafeRef<Edge<T>>: Edge<T> { roster_link => RBTreeLink });

impl<T> KeyAdapter<'_> for ByTask<T> {
    type Key = TaskId;

    fn get_key(&self, edge: &Edge<T>) -> TaskId {
        edge.id
    }
}

/// Some of the roster. An edge stays alive while its shard is locked.
pub(crate) struct Shard<T>(RBTree<ByTask<T>>);

// SAFETY: the links belong to whoever has the shard, and the tasks in the edges are `Sync`.
unsafe impl<T: Send + Sync> Send for Shard<T> {}

impl<T> Shard<T> {
    /// Fails if the task has another edge: a task waits for one owner at a time.
    ///
    /// # Safety
    ///
    /// `edge` is pinned and in no shard, and is removed before it is dropped.
    pub(super) unsafe fn insert(&mut self, edge: NonNull<Edge<T>>) -> Result<()> {
        // SAFETY: the caller's promise.
        let link = unsafe { UnsafeRef::from_raw(edge.as_ptr()) };
        match self.0.entry(&link.id) {
            Entry::Vacant(place) => place.insert(link),
            Entry::Occupied(_) => return Err(Error::Invalid),
        };
        Ok(())
    }

    pub(super) fn remove(&mut self, id: TaskId) {
        self.0.find_mut(&id).remove();
    }

    /// Whether the task `id`, of this shard, is queued on `key` in `bucket`.
    pub(crate) fn waits_on<L: RawMutex>(
        &self,
        id: TaskId,
        bucket: &Locked<'_, T, L>,
        key: &Key,
    ) -> bool {
        self.0.find(&id).get().is_some_and(|edge| {
            // Relaxed: no node enters or leaves this bucket while it is locked.
            edge.node.place.load(Ordering::Relaxed) == bucket.bucket().as_place()
                && edge.node.key.get() == *key
        })
    }
}

/// It has locks of its own, so that a wait without an owner can enrol without the graph lock.
pub(super) struct Roster<T, L> {
    shards: Box<[LockedShard<T, L>]>,
}

type LockedShard<T, L> = CachePadded<Mutex<L, Shard<T>>>;

impl<T, L: RawMutex> Roster<T, L> {
    pub(super) fn new(shards: usize) -> Result<Self> {
        let shard = |_| Ok(CachePadded::new(Mutex::new(Shard(RBTree::new(ByTask::NEW)))));
        Ok(Self { shards: try_collect(shards, shard)? })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().0.is_empty())
    }

    pub(super) fn lock(&self, id: TaskId) -> MutexGuard<'_, L, Shard<T>> {
        self.shards[id.shard(self.shards.len())].lock()
    }

    /// Finds the task `id`, if it is queued, and holds it in place.
    ///
    /// # Safety
    ///
    /// The graph lock is held while the result lives. A process's table waits for that lock before
    /// it is freed.
    #[inline(never)]
    pub(super) unsafe fn visit(&self, id: TaskId) -> Option<Visit<'_, T, L>> {
        let shard = self.lock(id);
        let node = shard.0.find(&id).get_ptr()?.cast();
        // SAFETY: the shard's lock keeps the edge alive. Its buckets are those of this graph's
        // futexes, and a table that has a waiter in it is not freed.
        let bucket = unsafe { lock_bucket_of(node.as_ref()) }?;
        Some(Visit { node, bucket, _shard: shard })
    }
}

/// An edge from the roster, and the locked bucket that it is in.
pub(super) struct Visit<'a, T, L: RawMutex> {
    node: NonNull<Node<T>>,
    pub(super) bucket: Locked<'a, T, L>,
    _shard: MutexGuard<'a, L, Shard<T>>,
}

impl<T, L: RawMutex> Visit<'_, T, L> {
    pub(super) fn edge(&self) -> QueuedEdge<'_, T> {
        // SAFETY: the node is in the bucket, and the pointer came from its whole edge.
        unsafe { QueuedEdge::new(Queued::new(self.node)) }
    }

    /// Moves the edge to the back of the waiters of `priority`. Its futex has no owner.
    #[inline(never)]
    pub(super) fn regroup(&mut self, priority: Priority) {
        // SAFETY: the node is in the bucket.
        unsafe {
            let node = Queued::new(self.node);
            self.bucket.regroup(node, node.key.get(), priority);
        }
    }
}
