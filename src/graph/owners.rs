//! The ownerships of some tasks, by owner and then by the priority that they lend.

use core::cmp::Reverse;

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};

use super::edge::{Edge, EdgeRef, Ownership};
use crate::bucket::Node;
use crate::contract::{Priority, TaskId};
use crate::key::Key;

intrusive_adapter!(ByOwner<T> = UnsafeRef<Edge<T>>: Edge<T> { owner_link => RBTreeLink });

impl<T> KeyAdapter<'_> for ByOwner<T> {
    type Key = Option<(TaskId, Reverse<Priority>)>;

    fn get_key(&self, edge: &Edge<T>) -> Self::Key {
        edge.ownership.get().map(|ownership| (ownership.owner, Reverse(ownership.lent)))
    }
}

/// An edge stays on its futex for as long as it is in this list.
pub(super) struct OwnerList<T>(RBTree<ByOwner<T>>);

// SAFETY: the links belong to whoever has the list, and the tasks in the edges are `Send` and `Sync`.
unsafe impl<T: Send + Sync> Send for OwnerList<T> {}

impl<T> Default for OwnerList<T> {
    fn default() -> Self {
        Self(RBTree::new(ByOwner::NEW))
    }
}

impl<T> OwnerList<T> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn most_urgent(&self, owner: TaskId) -> Option<(&Edge<T>, Ownership)> {
        let edge =
            self.0.lower_bound(Bound::Included(&Some((owner, Reverse(Priority::TOP))))).get()?;
        Some((edge, edge.ownership.get().filter(|ownership| ownership.owner == owner)?))
    }

    /// What `owner` inherits.
    pub(super) fn inherited_by(&self, owner: TaskId) -> Priority {
        self.most_urgent(owner).map_or(Priority::NORMAL, |(_, ownership)| ownership.lent)
    }

    /// The top waiter of one of the futexes of `owner`, and the key of that futex.
    pub(super) fn futex_of(&self, owner: TaskId) -> Option<(&Node<T>, Key)> {
        let (edge, _) = self.most_urgent(owner)?;
        // SAFETY: the key of a listed edge does not change, and nothing else is read.
        Some((&edge.entry.node, unsafe { EdgeRef::<T>::new::<Edge<T>>(edge.into()) }.node().key()))
    }

    /// Makes `top` hold `ownership`.
    ///
    /// # Safety
    ///
    /// This is the owner's list. `top` is queued and holds no ownership, and stays on its futex
    /// until it goes through [`remove`](Self::remove).
    pub(super) unsafe fn insert(
        &mut self,
        top: EdgeRef<'_, T>,
        ownership: &Ownership,
        owner: Option<T>,
    ) {
        top.ownership.set(Some(*ownership));
        top.owner.set(owner);
        // SAFETY: the caller's promise.
        self.0.insert(unsafe { UnsafeRef::from_raw(top.as_ptr().as_ptr()) });
    }

    /// Takes the ownership from `top`, and returns the owner.
    ///
    /// # Safety
    ///
    /// `top` is in this list.
    pub(super) unsafe fn remove(&mut self, top: EdgeRef<'_, T>) -> Option<T> {
        // SAFETY: the caller's promise.
        unsafe { self.0.cursor_mut_from_ptr(top.as_ptr().as_ptr()) }.remove();
        top.ownership.set(None);
        top.owner.replace(None)
    }
}
