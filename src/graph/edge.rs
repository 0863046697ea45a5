//! A waiter that can lend its priority to an owner.

use core::ops::Deref;
use core::ptr::NonNull;

use intrusive_collections::RBTreeLink;
use lock_api::RawMutex;

use crate::bucket::{Entry, Kind, Locked, NodeRef, Order};
use crate::contract::sync::{AtomicBool, Cell};
use crate::contract::{Priority, Task, TaskId};
use crate::key::{Key, PackedKey};

/// How firmly an owner has its futex.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    Held,
    /// An unlock has put it in the word, and it has yet to run. It is the *pending owner*: it is
    /// still queued, and a more urgent task can take the lock from it.
    HandedOver,
    /// It is the pending owner of a lock whose last owner exited, and must write the word itself.
    OwnerDied,
}

/// Who owns a futex, and what the futex lends it.
#[derive(Clone, Copy)]
pub(crate) struct Ownership {
    pub(crate) owner: TaskId,
    /// The number by which a PI lock word names the owner.
    pub(crate) tid: u32,
    pub(crate) claim: Claim,
    pub(super) lent: Priority,
    /// The owner waits, through others, for this futex. The futex then lends nothing.
    pub(crate) closes_cycle: bool,
    /// The bucket's clock when the futex got this owner.
    pub(super) since: u64,
    /// The waiters that joined up to this time are known to close no cycle.
    pub(super) checked: u64,
}

/// A node, and what the graph needs beside it.
#[repr(C)] // A pointer to the node is a pointer to the edge.
pub(crate) struct Edge<T> {
    pub(super) entry: Entry<T>,
    pub(crate) task: T,
    pub(crate) id: TaskId,
    /// The edge has become a pending owner, and its handle has been taken to say so. It is set and
    /// cleared under the bucket's lock, which its task takes before it acts on it.
    pub(super) is_offered: AtomicBool,
    /// A walk is on its way to the edge, and may miss it.
    ///
    /// The walk swaps it and then reads the node's place. Whoever queues or moves the edge writes
    /// the place and then swaps it. So either the walk finds the new place, or the mover finds the
    /// flag, sees all that the walk wrote, and does the walk's work. No walk chases an edge.
    pub(super) is_stale: AtomicBool,
    // These three belong to whoever owns the node.
    /// The PI lock that a waiter for a requeue may be moved to.
    pub(super) requeue_target: Cell<PackedKey>,
    /// The bucket's clock when the edge came to its futex.
    pub(super) joined: Cell<u64>,
    /// The owner that the kernel was last told of, or zero.
    pub(super) reported: Cell<TaskId>,
    // These three are in use in a top waiter. They are written under both its bucket's lock and
    // its owner's, and read under either.
    pub(super) ownership: Cell<Option<Ownership>>,
    pub(super) owner: Cell<Option<T>>,
    pub(super) owner_link: RBTreeLink,
}

impl<T: Task> Edge<T> {
    #[inline]
    pub(super) fn new(task: &T) -> Self {
        Self {
            id: task.id(),
            task: task.clone(),
            entry: Entry::new(),
            is_offered: AtomicBool::new(false),
            is_stale: AtomicBool::new(false),
            joined: Cell::new(0),
            reported: Cell::new(TaskId(0)),
            requeue_target: Cell::new(PackedKey::default()),
            ownership: Cell::new(None),
            owner: Cell::new(None),
            owner_link: RBTreeLink::new(),
        }
    }
}

/// An edge in a bucket that is locked for `'a`.
pub(crate) struct EdgeRef<'a, T>(NodeRef<'a, T>);

impl<T> Clone for EdgeRef<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for EdgeRef<'_, T> {}

impl<'a, T> EdgeRef<'a, T> {
    /// # Safety
    ///
    /// `edge` points to a whole edge. Whenever the result is used, the caller owns its node.
    pub(super) unsafe fn new<P>(edge: NonNull<P>) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { NodeRef::new(edge.cast()) })
    }

    pub(super) fn node(self) -> NodeRef<'a, T> {
        self.0
    }

    /// The priority that it is queued at.
    pub(crate) fn priority(self) -> Priority {
        self.0.priority()
    }

    pub(super) fn as_ptr(self) -> NonNull<Edge<T>> {
        self.0.as_ptr().cast()
    }
}

impl<T> Deref for EdgeRef<'_, T> {
    type Target = Edge<T>;

    fn deref(&self) -> &Edge<T> {
        // SAFETY: the contract of `new`.
        unsafe { self.as_ptr().as_ref() }
    }
}

/// The first waiter of `kind` on `key`, or the first behind `after`.
pub(super) fn next_edge<'g, T, L: RawMutex>(
    bucket: &'g Locked<'_, T, L>,
    key: &Key,
    kind: Kind,
    after: Option<Order>,
) -> Option<EdgeRef<'g, T>> {
    // A node that is not plain was queued through a pointer to its whole edge.
    after
        .map_or_else(|| bucket.first(key, kind), |order| bucket.after(key, kind, order))
        .map(EdgeRef)
}

/// The most urgent of the tasks that wait for the futex's owner.
pub(crate) fn top_waiter<'g, T, L: RawMutex>(
    bucket: &'g Locked<'_, T, L>,
    key: &Key,
) -> Option<EdgeRef<'g, T>> {
    next_edge(bucket, key, Kind::Owned, None)
}

/// `top`, or the waiter behind it if that is the task `id`.
pub(super) fn top_waiter_but<'g, T, L: RawMutex>(
    bucket: &'g Locked<'_, T, L>,
    top: EdgeRef<'g, T>,
    id: TaskId,
) -> Option<EdgeRef<'g, T>> {
    if top.id == id {
        next_edge(bucket, &top.0.key(), Kind::Owned, Some(top.0.order()))
    } else {
        Some(top)
    }
}

/// The futex's owner, if it has one.
pub(crate) fn ownership<'g, T, L: RawMutex>(
    bucket: &'g Locked<'_, T, L>,
    key: &Key,
) -> Option<&'g Ownership> {
    // SAFETY: an ownership changes only under the bucket's lock, held through a `&mut`.
    unsafe { &*top_waiter(bucket, key)?.ownership.as_ptr() }.as_ref()
}

/// The link from `edge`, in `bucket`, to the owner that it is blocked on, if there is one.
pub(super) fn link_of<'g, T, L: RawMutex>(
    bucket: &'g Locked<'_, T, L>,
    edge: EdgeRef<'_, T>,
) -> Option<(&'g Ownership, &'g T)> {
    let top = top_waiter(bucket, &edge.0.key()).filter(|_| edge.0.kind() == Kind::Owned)?;
    // SAFETY: as in `ownership`.
    let (link, owner) = unsafe { (&*top.ownership.as_ptr(), &*top.owner.as_ptr()) };
    link.as_ref().filter(|link| !link.closes_cycle && link.owner != edge.id).zip(owner.as_ref())
}

/// As [`link_of`], once the link is known to close no cycle.
pub(super) fn checked_link_of<'g, T, L: RawMutex>(
    bucket: &'g Locked<'_, T, L>,
    edge: EdgeRef<'_, T>,
) -> Option<(&'g Ownership, &'g T)> {
    link_of(bucket, edge).filter(|(link, _)| edge.joined.get() <= link.checked)
}
