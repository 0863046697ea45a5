//! The plain waiters of one bucket, grouped so that a wake never walks past another word's.
//!
//! Waiters with the same key and priority form a group, in a list in order of arrival. One of them,
//! the head, holds that list and stands in a red-black tree:
//!
//! ```text
//! tree    (A, 9) ─── (A, 0) ─── (B, 0)
//!           │          │          │
//! lists   first      first      first
//!                    second     second
//!                    third
//! ```
//!
//! Finding a word is logarithmic in the number of groups, and joining or leaving a group is
//! constant. A head that leaves passes the list to the last member, which will stay the longest.

use core::cmp::Reverse;
use core::ptr::NonNull;

use intrusive_collections::rbtree::Entry;
use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};

use super::node::{Node, NodeList, NodeRef};
use crate::contract::{Bitset, Priority};
use crate::key::Key;

intrusive_adapter!(Heads<T> = UnsafeRef<Node<T>>: Node<T> { tree_link => RBTreeLink });

impl<T> KeyAdapter<'_> for Heads<T> {
    type Key = (Key, Reverse<Priority>);

    #[inline]
    fn get_key(&self, node: &Node<T>) -> Self::Key {
        (node.key(), Reverse(node.priority.get()))
    }
}

/// Whoever has the groups owns the fields of their nodes.
pub(super) struct Groups<T>(RBTree<Heads<T>>);

impl<T> Groups<T> {
    pub(super) const fn new() -> Self {
        Self(RBTree::new(Heads::NEW))
    }

    /// The head of the most urgent group on `key` whose priority is at most `ceiling`.
    #[inline]
    pub(super) fn head(&self, key: &Key, ceiling: Priority) -> Option<NodeRef<'_, T>> {
        let head = self.0.lower_bound(Bound::Included(&(*key, Reverse(ceiling)))).get_ptr()?;
        // SAFETY: it is in these groups, which the result borrows.
        Some(unsafe { NodeRef::new(head) }).filter(|head| head.key() == *key)
    }

    /// Adds `node` behind the waiters of its key and priority.
    ///
    /// # Safety
    ///
    /// It is in no list or tree, and stays alive and in place until it is removed.
    #[inline]
    pub(super) unsafe fn push(&mut self, node: NodeRef<'_, T>) {
        let head = match self.0.entry(&(node.key(), Reverse(node.priority()))) {
            Entry::Vacant(place) => place.insert(node.as_link()),
            Entry::Occupied(head) => head,
        };
        let Some(head) = head.get() else { return };
        // SAFETY: `&mut self` owns the head's list.
        unsafe { members(head) }.push_back(node.as_link());
        head.member_count.set(head.member_count.get().wrapping_add(1));
    }

    /// # Safety
    ///
    /// `node` is in these groups.
    pub(super) unsafe fn remove(&mut self, node: NodeRef<'_, T>) {
        let Some(head) = self.0.find(&(node.key(), Reverse(node.priority()))).get_ptr() else {
            return;
        };
        // SAFETY: the node is in the list of this head, which `&mut self` owns.
        unsafe {
            let head = NodeRef::new(head);
            let (mut list, count) = take_members(head);
            list.cursor_mut_from_ptr(node.as_ptr().as_ptr()).remove();
            let is_head = head.as_ptr() == node.as_ptr();
            if let Some(head) = if is_head { self.replace_head(head, &list) } else { Some(head) } {
                put_members(head, list, count.wrapping_sub(1));
            }
        }
    }

    /// Takes up to `quota` waiters from the front of the group of `head`, for as long as they match
    /// `bitset`, and passes each to `take`, which then owns it. Returns how many, and whether any of
    /// the group is left.
    ///
    /// # Safety
    ///
    /// `head` is a head in these groups, and `take` does not unwind.
    #[inline]
    pub(super) unsafe fn take_front(
        &mut self,
        head: NodeRef<'_, T>,
        quota: usize,
        bitset: Bitset,
        take: &mut impl FnMut(NodeRef<'_, T>),
    ) -> (usize, bool) {
        // SAFETY: `&mut self` owns the group. A node is passed on only once it is out of the list
        // and the tree.
        unsafe {
            let (mut list, count) = take_members(head);
            let (mut head, mut taken) = (head, 0);
            while taken < quota && list.front().get().is_some_and(|node| node.matches(bitset)) {
                let Some(node) = list.pop_front().map(|node| NodeRef::from_link(node)) else {
                    break;
                };
                taken += 1;
                if node.as_ptr() == head.as_ptr() {
                    let Some(last) = self.replace_head(head, &list) else {
                        take(node);
                        return (taken, false);
                    };
                    head = last;
                }
                take(node);
            }
            put_members(head, list, count.wrapping_sub(taken as u32));
            (taken, true)
        }
    }

    /// The waiter behind `node` on its key.
    ///
    /// # Safety
    ///
    /// `node` is in these groups.
    pub(super) unsafe fn after(&self, node: NodeRef<'_, T>) -> Option<NonNull<Node<T>>> {
        let (key, priority) = (node.key(), node.priority());
        let head = self.head(&key, priority)?;
        // SAFETY: the node is in the list of this head, which `&self` keeps from changing.
        let next =
            unsafe { (**head.fields().members.get()).cursor_from_ptr(node.as_ptr().as_ptr()) };
        next.peek_next()
            .get_ptr()
            .or_else(|| self.first(&key, Priority(priority.0.checked_sub(1)?)))
    }

    /// The first waiter on `key` whose priority is at most `ceiling`.
    pub(super) fn first(&self, key: &Key, ceiling: Priority) -> Option<NonNull<Node<T>>> {
        // SAFETY: `&self` keeps the list from changing.
        unsafe { &**self.head(key, ceiling)?.fields().members.get() }.front().get_ptr()
    }

    /// Takes the whole group of `head` out, and shows each member to `visit`, in no set order.
    ///
    /// # Safety
    ///
    /// `head` is a head in these groups.
    pub(super) unsafe fn remove_group(&mut self, head: NodeRef<'_, T>, visit: impl Fn(&Node<T>)) {
        // SAFETY: the caller's promise; and `&mut self` owns the list.
        let mut nodes = unsafe {
            self.0.cursor_mut_from_ptr(head.as_ptr().as_ptr()).remove();
            members(head.fields()).iter()
        };
        // Each node is on another stack, so each step misses the cache. Two walks overlap the misses.
        while let Some(node) = nodes.next() {
            visit(node);
            nodes.next_back().into_iter().for_each(&visit);
        }
    }

    /// Adds a whole group behind the waiters of its key and priority.
    ///
    /// # Safety
    ///
    /// `head` went through [`remove_group`](Self::remove_group), and the caller owns its members.
    pub(super) unsafe fn push_group(&mut self, head: NodeRef<'_, T>) {
        match self.0.entry(&(head.key(), Reverse(head.priority()))) {
            Entry::Vacant(place) => drop(place.insert(head.as_link())),
            Entry::Occupied(earlier) => {
                let Some(earlier) = earlier.get() else { return };
                // SAFETY: these are two nodes, and we own the lists of both.
                let ((list, count), members) = unsafe { (take_members(head), members(earlier)) };
                members.cursor_mut().splice_before(list);
                earlier.member_count.set(earlier.member_count.get().wrapping_add(count));
            }
        }
    }

    /// Gives the place of `head` in the tree to the last of `rest`, and returns that one.
    ///
    /// # Safety
    ///
    /// `head` is in the tree, and `rest` are other members of its group.
    #[inline]
    unsafe fn replace_head<'n>(
        &mut self,
        head: NodeRef<'_, T>,
        rest: &NodeList<T>,
    ) -> Option<NodeRef<'n, T>> {
        // SAFETY: the caller's promise.
        unsafe {
            let mut place = self.0.cursor_mut_from_ptr(head.as_ptr().as_ptr());
            let last = rest.back().get_ptr().map(|last| NodeRef::new(last));
            match last {
                Some(last) => drop(place.replace_with(last.as_link())),
                None => drop(place.remove()),
            }
            last
        }
    }
}

/// # Safety
///
/// The caller owns the fields of `head`, and has no other reference to its list.
#[inline]
#[expect(clippy::mut_from_ref, reason = "the list is in an `UnsafeCell`")]
unsafe fn members<T>(head: &Node<T>) -> &mut NodeList<T> {
    // SAFETY: the caller's promise.
    unsafe { &mut *head.members.get() }
}

/// # Safety
///
/// As for [`members`].
#[inline]
unsafe fn take_members<T>(head: NodeRef<'_, T>) -> (NodeList<T>, u32) {
    // SAFETY: the caller's promise.
    (unsafe { members(head.fields()) }.take(), head.fields().member_count.replace(0))
}

/// # Safety
///
/// As for [`members`]. The list of `head` is empty.
#[inline]
unsafe fn put_members<T>(head: NodeRef<'_, T>, list: NodeList<T>, count: u32) {
    // SAFETY: the caller's promise.
    core::mem::forget(core::mem::replace(unsafe { members(head.fields()) }, list));
    head.fields().member_count.set(count);
}
