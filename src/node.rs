//! The intrusive node that stands for a waiter in a queue.

use core::cell::UnsafeCell;
use core::cmp::Reverse;
use core::marker::{PhantomData, PhantomPinned};
use core::ptr::{self, NonNull};
use core::task::Waker;

use intrusive_collections::{
    KeyAdapter, LinkedList, LinkedListLink, RBTreeLink, UnsafeRef, intrusive_adapter,
};

use crate::key::Key;
use crate::sync::{AtomicPtr, Cell, Ordering};
use crate::task::{Priority, Task};
use crate::word::Bitset;

/// How to make a waiter run again. Whoever wakes the node takes it out, and so owns it.
pub(crate) enum Handle<T> {
    Task(T),
    Waker(Waker),
}

impl<T: Task> Handle<T> {
    #[inline]
    pub(crate) fn wake(self) {
        match self {
            Self::Task(task) => task.unpark(),
            Self::Waker(waker) => waker.wake(),
        }
    }
}

/// What a waiter waits for. Every node that is not `Plain` is the first field of a graph `Edge`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A wake.
    Plain = 1,
    /// A Linux PI lock.
    Lock = 2,
    /// A requeue to a Linux PI lock.
    RequeueToLock = 4,
    /// A wake of a Zircon futex.
    Named = 8,
}

/// A set of [`Kind`]s.
#[derive(Clone, Copy, Default)]
pub(crate) struct Kinds(u8);

impl Kinds {
    /// The waiters that lend their priority to their futex's owner.
    pub(crate) const WAIT_FOR_OWNER: Self = Self(Kind::Lock as u8 | Kind::Named as u8);

    pub(crate) const fn of(kind: Kind) -> Self {
        Self(kind as u8)
    }

    pub(crate) const fn all_but(kind: Kind) -> Self {
        Self(!(kind as u8))
    }

    pub(crate) const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) const fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(crate) const fn has(self, kind: Kind) -> bool {
        self.meets(Self::of(kind))
    }
}

/// The value of [`Node::place`] once a wake has reached the node. No bucket has this address.
pub(crate) const WOKEN: *mut () = ptr::without_provenance_mut(1);

/// A waiter on one word.
///
/// `place` says who owns the other fields. While it names a bucket, they belong to whoever holds
/// that bucket's lock. While it is null or [`WOKEN`], they belong to the waiting task, which may
/// free the node at any moment.
#[repr(C)] // The fields that a requeue touches come first, to share a cache line.
pub(crate) struct Node<T> {
    follower_link: LinkedListLink,
    pub(crate) place: AtomicPtr<()>,
    pub(crate) key: Cell<Key>,
    pub(crate) priority: Cell<Priority>,
    pub(crate) kind: Cell<Kind>,
    /// In a leader: the kinds of its followers, and perhaps of some that have left.
    pub(crate) follower_kinds: Cell<Kinds>,
    /// In a leader: how many follow it.
    pub(crate) follower_count: Cell<u32>,
    pub(crate) bitset: Cell<Bitset>,
    pub(crate) leader_link: RBTreeLink,
    /// In a leader: the later arrivals with the same key and priority.
    pub(crate) followers: UnsafeCell<LinkedList<Followers<T>>>,
    pub(crate) handle: Cell<Option<Handle<T>>>,
    _pinned: PhantomPinned,
}

intrusive_adapter!(pub(crate) Leaders<T> = UnsafeRef<Node<T>>: Node<T> { leader_link => RBTreeLink });
intrusive_adapter!(pub(crate) Followers<T> = UnsafeRef<Node<T>>: Node<T> { follower_link => LinkedListLink });

/// The order of a bucket: by key, and most urgent first within a key.
pub(crate) type Rank = (Key, Reverse<Priority>);

impl<T> KeyAdapter<'_> for Leaders<T> {
    type Key = Rank;

    #[inline]
    fn get_key(&self, node: &Node<T>) -> Rank {
        node.rank()
    }
}

impl<T> Node<T> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            follower_link: LinkedListLink::new(),
            place: AtomicPtr::new(ptr::null_mut()),
            key: Cell::new(Key::ticket(0)),
            priority: Cell::new(Priority::NORMAL),
            kind: Cell::new(Kind::Plain),
            follower_kinds: Cell::new(Kinds::default()),
            follower_count: Cell::new(0),
            bitset: Cell::new(Bitset::ANY),
            leader_link: RBTreeLink::new(),
            followers: UnsafeCell::new(LinkedList::new(Followers::NEW)),
            handle: Cell::new(None),
            _pinned: PhantomPinned,
        }
    }

    #[inline]
    pub(crate) fn rank(&self) -> Rank {
        (self.key.get(), Reverse(self.priority.get()))
    }
}

/// A node in a bucket that is locked for `'a`.
///
/// It is a raw pointer, not a reference: it keeps the right to reach the `Edge` around the node,
/// and promises nothing about the node once that is marked woken.
pub(crate) struct Queued<'a, T>(NonNull<Node<T>>, PhantomData<&'a Node<T>>);

impl<T> Clone for Queued<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Queued<'_, T> {}

impl<T> PartialEq for Queued<'_, T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<'a, T> Queued<'a, T> {
    /// # Safety
    ///
    /// Whenever the result is used, the node is alive and the caller owns its fields.
    #[inline]
    pub(crate) unsafe fn new(node: NonNull<Node<T>>) -> Self {
        Self(node, PhantomData)
    }

    #[inline]
    pub(crate) fn as_ptr(self) -> NonNull<Node<T>> {
        self.0
    }

    /// The pointer in the form that the collections store.
    #[inline]
    pub(crate) fn as_link(self) -> UnsafeRef<Node<T>> {
        // SAFETY: a node is pinned, and is unlinked before it is dropped.
        unsafe { UnsafeRef::from_raw(self.0.as_ptr()) }
    }

    /// Gives the node back to its task as woken, and returns the handle to unpark it with.
    ///
    /// # Safety
    ///
    /// The node has been unlinked, and no copy of `self` is used again.
    #[inline]
    pub(crate) unsafe fn mark_woken(self) -> Option<Handle<T>> {
        let handle = self.handle.replace(None);
        // SAFETY: the node is alive until this store lands. The reference covers the atomic alone.
        let place = unsafe { &(*self.0.as_ptr()).place };
        // Release pairs with the Acquire in `Waiter::place`: the task sees what its waker wrote,
        // and frees the node only after the accesses above.
        place.store(WOKEN, Ordering::Release);
        handle
    }
}

impl<T> core::ops::Deref for Queued<'_, T> {
    type Target = Node<T>;

    #[inline]
    fn deref(&self) -> &Node<T> {
        // SAFETY: the contract of `new`.
        unsafe { self.0.as_ref() }
    }
}

#[cfg(all(test, not(kfutex_loom)))]
mod tests {
    #[test]
    fn a_plain_waiter_takes_at_most_128_bytes() {
        assert!(size_of::<super::Node<std::sync::Arc<()>>>() <= 128);
        assert!(size_of::<super::Node<std::sync::Arc<dyn Send>>>() <= 128);
    }
}
