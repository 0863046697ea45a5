//! The heads of a bucket's groups, by key and then by priority.

use core::cmp::Reverse;
use core::ptr::NonNull;

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};

use super::node::{Node, NodeRef};
use crate::contract::Priority;
use crate::key::Key;

intrusive_adapter!(ByRank<T> = UnsafeRef<Node<T>>: Node<T> { tree_link => RBTreeLink });

impl<T> KeyAdapter<'_> for ByRank<T> {
    type Key = (Key, Reverse<Priority>);

    #[inline]
    fn get_key(&self, node: &Node<T>) -> Self::Key {
        (node.key(), Reverse(node.priority.get()))
    }
}

/// A red-black tree. Most buckets have one group at most, which then stands outside it.
pub(super) struct Heads<T> {
    /// If this is in use, the tree is empty.
    only: Option<NonNull<Node<T>>>,
    tree: RBTree<ByRank<T>>,
}

impl<T> Heads<T> {
    pub(super) const fn new() -> Self {
        Self { only: None, tree: RBTree::new(ByRank::NEW) }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.only.is_none() && self.tree.is_empty()
    }

    /// The most urgent head on `key` whose priority is at most `ceiling`.
    #[inline]
    pub(super) fn find(&self, key: &Key, ceiling: Priority) -> Option<NodeRef<'_, T>> {
        let head = match self.only {
            None if self.tree.is_empty() => return None,
            None => self.search(key, ceiling)?,
            Some(only) => only,
        };
        // SAFETY: it is one of these heads, which the result borrows.
        Some(unsafe { NodeRef::new(head) })
            .filter(|head| head.key() == *key && head.priority() <= ceiling)
    }

    #[inline(never)] // It would crowd the common case.
    fn search(&self, key: &Key, ceiling: Priority) -> Option<NonNull<Node<T>>> {
        self.tree.lower_bound(Bound::Included(&(*key, Reverse(ceiling)))).get_ptr()
    }

    /// # Safety
    ///
    /// `head` is in no tree, and stays alive and in place until it is replaced.
    #[inline]
    pub(super) unsafe fn insert(&mut self, head: NodeRef<'_, T>) {
        if self.is_empty() {
            self.only = Some(head.as_ptr());
        } else {
            self.insert_in_tree(head);
        }
    }

    #[inline(never)] // As for `search`.
    fn insert_in_tree(&mut self, head: NodeRef<'_, T>) {
        // SAFETY: it is one of these heads.
        let only = self.only.take().map(|only| unsafe { NodeRef::new(only) });
        for head in only.into_iter().chain([head]) {
            self.tree.insert(head.as_link());
        }
    }

    /// Gives the place of `head` to `successor`, or to nobody.
    ///
    /// # Safety
    ///
    /// `head` is one of these. `successor` has its key and priority, and is as for
    /// [`insert`](Self::insert).
    #[inline]
    pub(super) unsafe fn replace(
        &mut self,
        head: NodeRef<'_, T>,
        successor: Option<NodeRef<'_, T>>,
    ) {
        if self.only.is_some() {
            self.only = successor.map(NodeRef::as_ptr);
            return;
        }
        // SAFETY: the caller's promise.
        let mut place = unsafe { self.tree.cursor_mut_from_ptr(head.as_ptr().as_ptr()) };
        match successor {
            Some(successor) => drop(place.replace_with(successor.as_link())),
            None => drop(place.remove()),
        }
    }
}
