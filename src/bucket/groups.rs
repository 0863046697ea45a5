//! The plain waiters of one bucket, grouped so that a wake never walks past another word's.
//!
//! Waiters with the same key and priority form a group, in a list in order of arrival. One of them,
//! the head, holds that list and stands among the [`Heads`]:
//!
//! ```text
//! heads   (A, 9) ─── (A, 0) ─── (B, 0)
//!           │          │          │
//! lists   first      first      first
//!                    second     second
//!                    third
//! ```
//!
//! Finding a word is logarithmic in the number of groups, and joining or leaving a group is
//! constant. A head that leaves passes the list to the last member, which will stay the longest.

use core::ptr::NonNull;

use super::heads::Heads;
use super::node::{Node, NodeList, NodeRef};
use crate::contract::{Bitset, Priority};
use crate::key::Key;

/// Whoever has the groups owns the fields of their nodes.
pub(super) struct Groups<T>(Heads<T>);

impl<T> Groups<T> {
    pub(super) const fn new() -> Self {
        Self(Heads::new())
    }

    /// The head of the most urgent group on `key`.
    #[inline]
    pub(super) fn head(&self, key: &Key) -> Option<NodeRef<'_, T>> {
        self.0.find(key, Priority::TOP)
    }

    /// The head of the group that has the key and priority of `node`.
    #[inline]
    fn head_like(&self, node: NodeRef<'_, T>) -> Option<NonNull<Node<T>>> {
        let head = self.0.find(&node.key(), node.priority())?;
        (head.priority() == node.priority()).then(|| head.as_ptr())
    }

    /// Adds `node` behind the waiters of its key and priority.
    ///
    /// # Safety
    ///
    /// It is in no list or tree, and stays alive and in place until it is removed.
    #[inline]
    pub(super) unsafe fn push(&mut self, node: NodeRef<'_, T>) {
        // SAFETY: the caller's promise; and `&mut self` owns the head's list.
        unsafe {
            let like = if self.0.is_empty() { None } else { self.head_like(node) };
            let head = like.map(|head| NodeRef::new(head)).unwrap_or_else(|| {
                self.0.insert(node);
                node
            });
            members(head.fields()).push_back(node.as_link());
            head.fields().member_count.set(head.fields().member_count.get().wrapping_add(1));
        }
    }

    /// # Safety
    ///
    /// `node` is in these groups.
    pub(super) unsafe fn remove(&mut self, node: NodeRef<'_, T>) {
        if let Some(head) = self.head_like(node) {
            // SAFETY: the node is in the group of this head.
            unsafe { self.remove_from(NodeRef::new(head), node) }
        }
    }

    /// # Safety
    ///
    /// `head` is a head in these groups, and `node` is in its group.
    #[inline]
    unsafe fn remove_from(&mut self, head: NodeRef<'_, T>, node: NodeRef<'_, T>) {
        // SAFETY: the caller's promise; and `&mut self` owns the group.
        unsafe {
            let (mut list, count) = take_members(head);
            list.cursor_mut_from_ptr(node.as_ptr().as_ptr()).remove();
            let mut next_head = Some(head);
            if head.as_ptr() == node.as_ptr() {
                next_head = list.back().get_ptr().map(|last| NodeRef::new(last));
                self.0.replace(head, next_head);
            }
            match next_head {
                Some(head) => put_members(head, list, count.wrapping_sub(1)),
                None => core::mem::forget(list),
            }
        }
    }

    /// Takes the first waiter in the group of `head` out, if it matches `bitset`.
    ///
    /// # Safety
    ///
    /// `head` is a head in these groups.
    #[inline]
    pub(super) unsafe fn take_first<'n>(
        &mut self,
        head: NodeRef<'_, T>,
        bitset: Bitset,
    ) -> Option<NodeRef<'n, T>> {
        // SAFETY: the caller's promise; and `&mut self` owns the group.
        unsafe {
            let first = NodeRef::new(members(head.fields()).front().get_ptr()?);
            first.fields().matches(bitset).then(|| {
                self.remove_from(head, first);
                first
            })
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
        // SAFETY: `&mut self` owns the group. The head gives up its place before any node is passed
        // on. A node may be freed as soon as it is, so the cursor has left it by then, and the list
        // is cut before the node at the cut goes.
        unsafe {
            let (mut list, count) = take_members(head);
            let mut taken = quota.min(count as usize);
            if bitset != Bitset::ANY {
                taken = list.iter().take(taken).take_while(|node| node.matches(bitset)).count();
            }
            let last = list
                .back()
                .get_ptr()
                .map(|last| NodeRef::new(last))
                .filter(|_| taken < count as usize);
            if last.map(NodeRef::as_ptr) != Some(head.as_ptr()) {
                self.0.replace(head, last);
            }
            let mut cursor = list.front_mut();
            for left in (0..taken).rev() {
                let Some(node) = cursor.get_ptr().map(|node| NodeRef::new(node)) else { break };
                cursor.move_next();
                if left == 0 {
                    core::mem::forget(cursor.split_before());
                }
                node.fields().list_link.force_unlink();
                take(node);
            }
            match last {
                Some(last) => put_members(last, list, count.wrapping_sub(taken as u32)),
                None => core::mem::forget(list),
            }
            (taken, last.is_some())
        }
    }

    /// The waiter behind `node` on its key.
    ///
    /// # Safety
    ///
    /// `node` is in these groups.
    pub(super) unsafe fn after(&self, node: NodeRef<'_, T>) -> Option<NonNull<Node<T>>> {
        let (key, priority) = (node.key(), node.priority());
        let head = self.0.find(&key, priority)?;
        // SAFETY: the node is in the list of this head, which `&self` keeps from changing.
        let next =
            unsafe { (**head.fields().members.get()).cursor_from_ptr(node.as_ptr().as_ptr()) };
        next.peek_next().get_ptr().or_else(|| self.first_below(&key, priority))
    }

    /// The first waiter on `key` that is less urgent than `priority`.
    #[inline]
    pub(super) fn first_below(&self, key: &Key, priority: Priority) -> Option<NonNull<Node<T>>> {
        self.first(key, Priority(priority.0.checked_sub(1)?))
    }

    /// The first waiter on `key` whose priority is at most `ceiling`.
    pub(super) fn first(&self, key: &Key, ceiling: Priority) -> Option<NonNull<Node<T>>> {
        // SAFETY: `&self` keeps the list from changing.
        unsafe { &**self.0.find(key, ceiling)?.fields().members.get() }.front().get_ptr()
    }

    /// Takes the whole group of `head` out, and shows each member to `visit`, in no set order.
    ///
    /// # Safety
    ///
    /// `head` is a head in these groups.
    pub(super) unsafe fn remove_group(&mut self, head: NodeRef<'_, T>, visit: impl Fn(&Node<T>)) {
        // SAFETY: the caller's promise; and `&mut self` owns the list.
        let mut nodes = unsafe {
            self.0.replace(head, None);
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
        // SAFETY: the caller's promise. These are two nodes, and we own the lists of both.
        unsafe {
            let Some(earlier) = self.head_like(head) else { return self.0.insert(head) };
            let ((list, count), earlier) = (take_members(head), earlier.as_ref());
            members(earlier).cursor_mut().splice_before(list);
            earlier.member_count.set(earlier.member_count.get().wrapping_add(count));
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
