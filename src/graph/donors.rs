//! The pledges of all owned futexes, by owner. The graph lock guards them.

use alloc::boxed::Box;
use core::cmp::Reverse;

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use lock_api::RawMutex;

use super::edge::{Cargo, Edge, Owner, Pledge, first_edge};
use crate::bucket::Locked;
use crate::error::Result;
use crate::key::Key;
use crate::table::try_collect;
use crate::task::{Priority, Task, TaskId};

intrusive_adapter!(ByOwner<T> = UnsafeRef<Edge<T>>: Edge<T> { donor_link => RBTreeLink });

impl<T> KeyAdapter<'_> for ByOwner<T> {
    type Key = Option<(TaskId, Reverse<Priority>)>;

    fn get_key(&self, edge: &Edge<T>) -> Self::Key {
        edge.pledge().map(|pledge| (pledge.owner, Reverse(pledge.priority)))
    }
}

/// An edge with a pledge is its futex's [`first_edge`], and stays queued until the pledge
/// is taken from it. So whoever holds the graph lock may use every edge here.
///
/// To keep that true, a queue that has an owner is edited between [`take`](Self::take) and
/// [`give`](Self::give) only.
pub(super) struct Donors<T> {
    /// Split by owner, to keep each tree shallow.
    trees: Box<[RBTree<ByOwner<T>>]>,
}

// SAFETY: the pledges belong to whoever has the donors, and the tasks in them are `Send` and `Sync`.
unsafe impl<T: Send + Sync> Send for Donors<T> {}

impl<T: Task> Donors<T> {
    pub(super) fn new(shards: usize) -> Result<Self> {
        Ok(Self { trees: try_collect(shards, |_| Ok(RBTree::new(ByOwner::NEW)))? })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.trees.iter().all(RBTree::is_empty)
    }

    /// The edges that are pledged to `owner`, each with its priority, most urgent first.
    pub(super) fn of(&self, owner: TaskId) -> impl Iterator<Item = (&Edge<T>, Priority)> {
        let tree = &self.trees[owner.shard(self.trees.len())];
        let mut cursor = tree.lower_bound(Bound::Included(&Some((owner, Reverse(Priority::TOP)))));
        core::iter::from_fn(move || {
            let edge = cursor.get()?;
            let pledge = edge.pledge().filter(|pledge| pledge.owner == owner)?;
            cursor.move_next();
            Some((edge, pledge.priority))
        })
    }

    /// What `owner` inherits.
    pub(super) fn highest(&self, owner: TaskId) -> Priority {
        self.of(owner).next().map_or(Priority::NORMAL, |(_, priority)| priority)
    }

    /// Leaves the futex `key` without an owner, and returns the one that it had.
    #[inline(never)]
    pub(super) fn take<L: RawMutex>(
        &mut self,
        bucket: &Locked<'_, T, L>,
        key: &Key,
    ) -> Option<Owner<T>> {
        let first = first_edge(bucket, key)?;
        let pledge = first.pledge()?;
        let tree = &mut self.trees[pledge.owner.shard(self.trees.len())];
        // SAFETY: an edge with a pledge is in the tree of that pledge's owner.
        unsafe { tree.cursor_mut_from_ptr(first.as_ptr().as_ptr()) }.remove();
        first.cargo.set(Cargo::None);
        first.owner.replace(None).map(|task| Owner { task, is_heir: pledge.to_heir })
    }

    /// Gives the futex `key`, which has no owner, to `owner`, and returns its owner now. Without
    /// waiters it keeps none.
    #[inline(never)]
    pub(super) fn give<'s, L: RawMutex>(
        &'s mut self,
        bucket: &'s Locked<'_, T, L>,
        key: &Key,
        owner: Owner<T>,
    ) -> Option<&'s T> {
        let first = first_edge(bucket, key)?;
        let (id, priority) = (owner.task.id(), first.node().priority.get());
        first.cargo.set(Cargo::Pledge(Pledge { owner: id, priority, to_heir: owner.is_heir }));
        first.owner.set(Some(owner.task));
        // SAFETY: the edge is pinned, and cannot leave its queue while it has the pledge.
        let link = unsafe { UnsafeRef::from_raw(first.as_ptr().as_ptr()) };
        self.trees[id.shard(self.trees.len())].insert(link);
        self.owner(bucket, key)
    }

    /// The owner of the futex `key`.
    pub(super) fn owner<'s, L: RawMutex>(
        &'s self,
        bucket: &'s Locked<'_, T, L>,
        key: &Key,
    ) -> Option<&'s T> {
        // SAFETY: the edge stays in the borrowed bucket, and its owner changes through `&mut self` only.
        unsafe { &*first_edge(bucket, key)?.owner.as_ptr() }.as_ref()
    }
}
