//! The waiters of one bucket, grouped so that a wake never walks past another word's.
//!
//! Waiters with the same key and priority form a group. Its first arrival, the leader, stands in a
//! red-black tree and holds the list of the rest:
//!
//! ```text
//! tree    (A, 9) ─── (A, 0) ─── (B, 0)
//!                      │          │
//! lists              second     second
//!                    third
//! ```
//!
//! Finding a word is logarithmic in the number of groups. Joining or leaving a group is constant.

use core::cmp::Reverse;
use core::ptr::NonNull;

use intrusive_collections::rbtree::{Cursor, Entry};
use intrusive_collections::{Bound, LinkedList, RBTree};

use crate::key::Key;
use crate::node::{Followers, Kinds, Leaders, Node, Queued};
use crate::task::Priority;

/// A `&Queue` is reached only through its bucket's lock, and so owns the fields of its nodes.
pub(crate) struct Queue<T> {
    leaders: RBTree<Leaders<T>>,
}

// SAFETY: the nodes belong to whoever has the queue, and the handles in them are `Send`.
unsafe impl<T: Send> Send for Queue<T> {}

impl<T> Queue<T> {
    pub(crate) const fn new() -> Self {
        Self { leaders: RBTree::new(Leaders::NEW) }
    }

    pub(crate) fn len(&self) -> usize {
        self.leaders.iter().map(|leader| 1 + leader.follower_count.get() as usize).sum()
    }

    /// The waiter on `key` that is next to be woken.
    #[inline]
    pub(crate) fn first(&self, key: &Key) -> Option<Queued<'_, T>> {
        self.on(key, self.first_group(key).get_ptr())
    }

    /// The first waiter on `key` that is of one of `kinds`. A group that has none is passed whole.
    pub(crate) fn first_of(&self, key: &Key, kinds: Kinds) -> Option<Queued<'_, T>> {
        let mut group = self.first_group(key);
        loop {
            let leader = self.on(key, group.get_ptr())?;
            if kinds.has(leader.kind.get()) {
                return Some(leader);
            }
            if kinds.meets(leader.follower_kinds.get()) {
                // SAFETY: `&self` owns the list, and nothing changes it meanwhile.
                let mut follower = unsafe { &*leader.followers.get() }.front();
                while follower.get().is_some_and(|node| !kinds.has(node.kind.get())) {
                    follower.move_next();
                }
                if !follower.is_null() {
                    return self.on(key, follower.get_ptr());
                }
            }
            group.move_next();
        }
    }

    /// The first group on `key`, or else on a later key.
    #[inline]
    fn first_group(&self, key: &Key) -> Cursor<'_, Leaders<T>> {
        self.leaders.lower_bound(Bound::Included(&(*key, Reverse(Priority::TOP))))
    }

    /// The waiter behind `node` on the same key.
    ///
    /// # Safety
    ///
    /// `node` is in this queue.
    pub(crate) unsafe fn after(&self, node: Queued<'_, T>) -> Option<Queued<'_, T>> {
        // SAFETY: `node` is in this queue, so its leader is in the tree, and it is that leader or
        // in its list.
        unsafe {
            let leader = self.leader_of(node)?;
            let followers = &*leader.followers.get();
            let next = if leader == node {
                followers.front().get_ptr()
            } else {
                followers.cursor_from_ptr(node.as_ptr().as_ptr()).peek_next().get_ptr()
            };
            let group = self.leaders.cursor_from_ptr(leader.as_ptr().as_ptr());
            self.on(&node.key.get(), next.or_else(|| group.peek_next().get_ptr()))
        }
    }

    /// Adds `node`, and any followers that it has, behind the waiters of its key and priority.
    ///
    /// # Safety
    ///
    /// They are in no queue, and each stays alive and in place until it is removed.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, node: Queued<'_, T>) {
        match self.leaders.entry(&node.rank()) {
            Entry::Vacant(place) => drop(place.insert(node.as_link())),
            Entry::Occupied(group) => {
                let Some(leader) = group.get() else { return };
                // SAFETY: these are two nodes, and `&mut self` owns the lists of both.
                unsafe { follow(leader, node) }
            }
        }
    }

    /// Takes `node` out, alone.
    ///
    /// # Safety
    ///
    /// `node` is in this queue.
    #[inline(always)]
    pub(crate) unsafe fn remove(&mut self, node: Queued<'_, T>) {
        // SAFETY: the caller's promise; and a node with its leader link in use is in the tree.
        unsafe {
            if node.leader_link.is_linked() && (*node.followers.get()).is_empty() {
                self.leaders.cursor_mut_from_ptr(node.as_ptr().as_ptr()).remove();
                node.follower_kinds.set(Kinds::default());
            } else {
                self.remove_from_group(node);
            }
        }
    }

    /// # Safety
    ///
    /// `node` is in this queue, in a group of several.
    #[inline(never)]
    unsafe fn remove_from_group(&mut self, node: Queued<'_, T>) {
        // SAFETY: as in `after`; and `&mut self` owns every list, of which each is borrowed once.
        unsafe {
            let Some(leader) = self.leader_of(node).map(|leader| Queued::new(leader.as_ptr()))
            else {
                return;
            };
            let list = followers(&leader);
            if leader != node {
                list.cursor_mut_from_ptr(node.as_ptr().as_ptr()).remove();
                leader.follower_count.set(leader.follower_count.get().saturating_sub(1));
                return;
            }
            let Some(successor) = list.pop_front() else { return };
            core::mem::swap(followers(&successor), list);
            successor.follower_count.set(node.follower_count.replace(0).saturating_sub(1));
            successor.follower_kinds.set(node.follower_kinds.replace(Kinds::default()));
            drop(self.leaders.cursor_mut_from_ptr(node.as_ptr().as_ptr()).replace_with(successor));
        }
    }

    /// Takes `leader` out with its followers, and shows each of them to `visit`, in no set order.
    ///
    /// # Safety
    ///
    /// `leader` is in this queue's tree.
    pub(crate) unsafe fn remove_group(&mut self, leader: Queued<'_, T>, visit: impl Fn(&Node<T>)) {
        // SAFETY: `leader` is in the tree, and `&mut self` owns its list.
        let list = unsafe {
            self.leaders.cursor_mut_from_ptr(leader.as_ptr().as_ptr()).remove();
            &*leader.followers.get()
        };
        visit(&leader);
        // Each node is on another stack, so each step misses the cache. Two walks overlap the misses.
        let mut nodes = list.iter();
        while let Some(node) = nodes.next() {
            visit(node);
            nodes.next_back().into_iter().for_each(&visit);
        }
    }

    /// # Safety
    ///
    /// `node` is in this queue.
    #[inline]
    unsafe fn leader_of(&self, node: Queued<'_, T>) -> Option<Queued<'_, T>> {
        let leader = if node.leader_link.is_linked() {
            node.as_ptr()
        } else {
            self.leaders.find(&node.rank()).get_ptr()?
        };
        // SAFETY: it is in this queue, which the result borrows.
        Some(unsafe { Queued::new(leader) })
    }

    /// Keeps `node`, which is from this queue's tree or lists, if it waits on `key`.
    #[inline]
    fn on(&self, key: &Key, node: Option<NonNull<Node<T>>>) -> Option<Queued<'_, T>> {
        // SAFETY: it is in this queue, which the result borrows.
        node.map(|node| unsafe { Queued::new(node) }).filter(|node| node.key.get() == *key)
    }
}

/// Puts `node`, and any followers that it has, at the back of the group of `leader`.
///
/// # Safety
///
/// They are two nodes. The caller owns the fields of both, and has no reference to their lists.
#[inline(never)]
unsafe fn follow<T>(leader: &Node<T>, node: Queued<'_, T>) {
    // SAFETY: the caller's promise.
    let (list, brought) = unsafe { (followers(leader), followers(&node)) };
    list.push_back(node.as_link());
    list.cursor_mut().splice_before(brought.take());
    let count = leader.follower_count.get().saturating_add(1);
    leader.follower_count.set(count.saturating_add(node.follower_count.replace(0)));
    let kinds = node.follower_kinds.replace(Kinds::default()).union(Kinds::of(node.kind.get()));
    leader.follower_kinds.set(leader.follower_kinds.get().union(kinds));
}

/// # Safety
///
/// The caller owns the fields of `node`, and has no other reference to its list.
#[inline]
#[expect(clippy::mut_from_ref, reason = "the list is in an `UnsafeCell`")]
unsafe fn followers<T>(node: &Node<T>) -> &mut LinkedList<Followers<T>> {
    // SAFETY: the caller's promise.
    unsafe { &mut *node.followers.get() }
}
