//! The intrusive node that stands for a waiter in a queue.

use core::cell::UnsafeCell;
use core::cmp::Reverse;
use core::marker::{PhantomData, PhantomPinned};
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use core::task::Waker;

use intrusive_collections::{LinkedList, LinkedListLink, RBTreeLink, UnsafeRef, intrusive_adapter};

use crate::contract::sync::{AtomicPtr, Cell, Ordering};
use crate::contract::{Bitset, Priority, Task};
use crate::key::{Key, PackedKey};

/// How to make a waiter run again. Whoever wakes the node takes it out, and so owns it.
pub(crate) enum Handle<T> {
    Task(T),
    Waker(Waker),
}

impl<T: Task> Handle<T> {
    pub(crate) fn wake(self) {
        match self {
            Self::Task(task) => task.unpark(),
            Self::Waker(waker) => waker.wake(),
        }
    }
}

/// What a queued waiter waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// A wake.
    Plain,
    /// A futex that can have an owner: a Linux PI lock, or a Zircon futex.
    Owned,
    /// A requeue to a Linux PI lock.
    RequeuePi,
    /// Its unpark. A wake has chosen it, and has it in its backlog.
    Chosen,
}

/// Why a waiter is not queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unqueued {
    /// It has not joined a queue, or it left of its own accord.
    Idle,
    /// A wake counted it, or it got its lock.
    Woken,
    /// Another task took it out, because its own was killed.
    Withdrawn,
    /// It would have closed a cycle of owners, or joined too long a chain.
    Deadlocked,
}

/// The order of one word's waiters: the most urgent first, and equals in order of arrival.
pub(crate) type Order = (Reverse<Priority>, u64);

/// A waiter on one word.
///
/// `place` says who owns the other fields. While it points to a bucket, they belong to whoever
/// holds that bucket's lock. While it holds an [`Unqueued`], they belong to the waiting task, which
/// may free the node at any moment.
#[repr(C)] // The fields that a wake touches lie together, and so do those of a requeue.
pub(crate) struct Node<T> {
    pub(super) handle: Cell<Option<Handle<T>>>,
    pub(super) bitset: Cell<Bitset>,
    pub(super) list_link: LinkedListLink,
    place: AtomicPtr<()>,
    /// The bucket's clock when the waiter took its place. A chosen waiter has its wake's instead.
    pub(super) arrival: Cell<u64>,
    pub(super) key: Cell<PackedKey>,
    pub(super) kind: Cell<Kind>,
    pub(super) priority: Cell<Priority>,
    /// In the head of a group: the length of `members`.
    pub(super) member_count: Cell<u32>,
    pub(super) tree_link: RBTreeLink,
    /// In the head of a group: the whole group, itself included.
    pub(super) members: UnsafeCell<ManuallyDrop<NodeList<T>>>,
    _pinned: PhantomPinned,
}

intrusive_adapter!(pub(super) InList<T> = UnsafeRef<Node<T>>: Node<T> { list_link => LinkedListLink });

pub(super) type NodeList<T> = LinkedList<InList<T>>;

impl<T> Node<T> {
    pub(super) fn new() -> Self {
        Self {
            list_link: LinkedListLink::new(),
            place: AtomicPtr::new(ptr::null_mut()),
            arrival: Cell::new(0),
            key: Cell::new(PackedKey::default()),
            kind: Cell::new(Kind::Plain),
            priority: Cell::new(Priority::NORMAL),
            member_count: Cell::new(0),
            bitset: Cell::new(Bitset(0)),
            handle: Cell::new(None),
            tree_link: RBTreeLink::new(),
            members: UnsafeCell::new(ManuallyDrop::new(NodeList::new(InList::NEW))),
            _pinned: PhantomPinned,
        }
    }

    /// The address of the bucket that the node is in, or why it is in none. Lock that bucket and
    /// look again before trusting it.
    pub(crate) fn place(&self) -> Result<*mut (), Unqueued> {
        // Acquire pairs with the Release in `NodeRef::release`.
        let place = self.place.load(Ordering::Acquire);
        Err(match place.addr() {
            0 => Unqueued::Idle,
            1 => Unqueued::Woken,
            2 => Unqueued::Withdrawn,
            3 => Unqueued::Deadlocked,
            _ => return Ok(place),
        })
    }

    /// Whether another task has ended the wait.
    pub(crate) fn is_over(&self) -> bool {
        self.place().is_err_and(|why| why != Unqueued::Idle)
    }

    /// Puts the node on `key` in the bucket at `place`. The caller owns it, and links it in next.
    pub(super) fn address(&self, place: *mut (), key: &Key, arrival: u64) {
        self.key.set(key.into());
        self.arrival.set(arrival);
        // Relaxed: a reader locks the bucket that it finds here before it trusts the value.
        self.place.store(place, Ordering::Relaxed);
    }

    pub(super) fn key(&self) -> Key {
        self.key.get().into()
    }

    pub(super) fn matches(&self, bitset: Bitset) -> bool {
        self.bitset.get().0 & bitset.0 != 0
    }

    pub(super) fn order(&self) -> Order {
        (Reverse(self.priority.get()), self.arrival.get())
    }
}

/// A node whose fields the holder may use for `'a`, most often because its bucket is locked.
///
/// It is a raw pointer, not a reference: it keeps the right to reach the structure around the node,
/// and promises nothing about the node once that is released.
pub(crate) struct NodeRef<'a, T>(NonNull<Node<T>>, PhantomData<&'a Node<T>>);

impl<T> Clone for NodeRef<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for NodeRef<'_, T> {}

impl<T> NodeRef<'_, T> {
    /// # Safety
    ///
    /// Whenever the result is used, the node is alive and the caller owns its fields.
    pub(crate) unsafe fn new(node: NonNull<Node<T>>) -> Self {
        Self(node, PhantomData)
    }

    /// # Safety
    ///
    /// As for [`new`](Self::new).
    pub(super) unsafe fn from_link(link: UnsafeRef<Node<T>>) -> Self {
        // SAFETY: a link is never null; the rest is the caller's promise.
        unsafe { Self::new(NonNull::new_unchecked(UnsafeRef::into_raw(link))) }
    }

    pub(crate) fn as_ptr(self) -> NonNull<Node<T>> {
        self.0
    }

    /// The pointer in the form that the collections store.
    pub(super) fn as_link(self) -> UnsafeRef<Node<T>> {
        // SAFETY: a node is pinned, and is unlinked before it is dropped.
        unsafe { UnsafeRef::from_raw(self.0.as_ptr()) }
    }

    pub(super) fn fields(&self) -> &Node<T> {
        // SAFETY: the contract of `new`.
        unsafe { self.0.as_ref() }
    }

    pub(crate) fn key(self) -> Key {
        self.fields().key()
    }

    pub(crate) fn kind(self) -> Kind {
        self.fields().kind.get()
    }

    pub(crate) fn priority(self) -> Priority {
        self.fields().priority.get()
    }

    pub(crate) fn order(self) -> Order {
        self.fields().order()
    }

    pub(crate) fn replace_handle(self, handle: Option<Handle<T>>) -> Option<Handle<T>> {
        self.fields().handle.replace(handle)
    }

    /// Gives the node back to its task.
    ///
    /// # Safety
    ///
    /// The node is linked in no queue. Unless the caller is its task, it is not used again.
    pub(crate) unsafe fn release(self, why: Unqueued) {
        // SAFETY: the node is alive until this store lands. The reference covers the atomic alone.
        let place = unsafe { &(*self.0.as_ptr()).place };
        // Release pairs with the Acquire in `Node::place`: the task sees what its waker wrote, and
        // frees the node only after every access to it.
        place.store(ptr::without_provenance_mut(why as usize), Ordering::Release);
    }
}

#[cfg(all(test, not(kfutex_loom)))]
mod tests {
    #[test]
    fn a_node_takes_at_most_128_bytes() {
        assert!(size_of::<super::Node<std::sync::Arc<()>>>() <= 128);
        assert!(size_of::<super::Node<std::sync::Arc<dyn Send>>>() <= 128);
    }
}
