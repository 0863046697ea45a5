//! A waiter that can lend its priority to an owner.

use core::ptr::NonNull;

use intrusive_collections::RBTreeLink;
use lock_api::RawMutex;

use crate::bucket::Locked;
use crate::key::Key;
use crate::node::{Kind, Kinds, Node, Queued};
use crate::sync::{AtomicBool, Cell, Ordering};
use crate::task::{Priority, Task, TaskId};

/// The task that owns a futex.
pub(crate) struct Owner<T> {
    pub(crate) task: T,
    /// It inherited the lock from a task that exited, and has yet to put its id in the word.
    pub(crate) is_heir: bool,
}

impl<T> Owner<T> {
    pub(crate) const fn new(task: T) -> Self {
        Self { task, is_heir: false }
    }
}

/// What a futex owes its owner.
#[derive(Clone, Copy)]
pub(crate) struct Pledge {
    pub(crate) owner: TaskId,
    pub(crate) priority: Priority,
    pub(crate) to_heir: bool,
}

/// The two things that an edge may carry. It never needs both, and it lives on a small stack.
#[derive(Clone, Copy)]
pub(super) enum Cargo {
    None,
    /// The PI lock that a waiter for a requeue may be moved to.
    Target(Key),
    Pledge(Pledge),
}

/// A node, and what the graph needs beside it.
#[repr(C)] // A pointer to the node is a pointer to the edge.
pub(crate) struct Edge<T> {
    pub(super) node: Node<T>,
    pub(crate) task: T,
    pub(crate) id: TaskId,
    /// Set once, under the graph lock.
    pub(super) is_heir: AtomicBool,
    /// The task's own: whether the edge is on the roster.
    pub(super) is_enrolled: Cell<bool>,
    /// Under its shard's lock.
    pub(super) roster_link: RBTreeLink,
    /// While queued: written under the graph lock and the bucket's, and read under either.
    pub(super) cargo: Cell<Cargo>,
    /// These two go with the pledge, under the graph lock.
    pub(super) owner: Cell<Option<T>>,
    pub(super) donor_link: RBTreeLink,
}

impl<T: Task> Edge<T> {
    #[inline]
    pub(super) fn new(task: &T) -> Self {
        Self {
            id: task.id(),
            task: task.clone(),
            node: Node::new(),
            is_enrolled: Cell::new(false),
            is_heir: AtomicBool::new(false),
            roster_link: RBTreeLink::new(),
            cargo: Cell::new(Cargo::None),
            owner: Cell::new(None),
            donor_link: RBTreeLink::new(),
        }
    }
}

impl<T> Edge<T> {
    pub(super) fn pledge(&self) -> Option<Pledge> {
        if let Cargo::Pledge(pledge) = self.cargo.get() { Some(pledge) } else { None }
    }

    pub(crate) fn is_aimed_at(&self, lock: &Key) -> bool {
        matches!(self.cargo.get(), Cargo::Target(target) if target == *lock)
    }

    pub(super) fn is_heir(&self) -> bool {
        // Relaxed: the heir takes the graph lock before it acts on this.
        self.is_heir.load(Ordering::Relaxed)
    }
}

/// An edge in a bucket that is locked for `'a`.
pub(crate) struct QueuedEdge<'a, T>(Queued<'a, T>);

impl<'a, T> QueuedEdge<'a, T> {
    /// # Safety
    ///
    /// `node` points to a whole edge.
    pub(super) unsafe fn new(node: Queued<'a, T>) -> Self {
        Self(node)
    }

    pub(crate) fn of(node: Queued<'a, T>) -> Option<Self> {
        (node.kind.get() != Kind::Plain).then_some(Self(node))
    }

    pub(crate) fn node(&self) -> Queued<'a, T> {
        self.0
    }

    pub(super) fn as_ptr(&self) -> NonNull<Edge<T>> {
        self.0.as_ptr().cast()
    }
}

impl<T> core::ops::Deref for QueuedEdge<'_, T> {
    type Target = Edge<T>;

    fn deref(&self) -> &Edge<T> {
        // SAFETY: a node that is not plain was queued through a pointer to its whole edge.
        unsafe { self.as_ptr().as_ref() }
    }
}

/// The waiters on `key` that wait for its owner, most urgent first.
pub(crate) fn edges<'g, T, L: RawMutex>(
    bucket: &'g Locked<'_, T, L>,
    key: &Key,
) -> impl Iterator<Item = QueuedEdge<'g, T>> {
    bucket.waiters(key).filter(|node| Kinds::WAIT_FOR_OWNER.has(node.kind.get())).map(QueuedEdge)
}

/// The first of [`edges`], which holds the futex's pledge.
#[inline(never)]
pub(crate) fn first_edge<'g, T, L: RawMutex>(
    bucket: &'g Locked<'_, T, L>,
    key: &Key,
) -> Option<QueuedEdge<'g, T>> {
    bucket.first_of(key, Kinds::WAIT_FOR_OWNER).map(QueuedEdge)
}

/// The pledge of the futex `key`, if it has an owner.
pub(crate) fn pledge_of<T, L: RawMutex>(bucket: &Locked<'_, T, L>, key: &Key) -> Option<Pledge> {
    first_edge(bucket, key)?.pledge()
}
