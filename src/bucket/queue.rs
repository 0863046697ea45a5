//! Everything that one bucket's lock guards: its waiters, and the wakes that are under way.
//!
//! # A wake of many
//!
//! A wake chooses at most [`BATCH`] waiters in one hold of the lock. If it wants more, it leaves a
//! [`Backlog`] in the queue, which freezes its word: whoever comes to join, leave or wake that word
//! first does the rest of the choosing, a batch at a time, and only then goes on. So the wake is
//! one step to every observer, though no hold is long, and nobody ever waits for the waker. The
//! waiters that others choose for it gather in the backlog, and the waker unparks them.
//!
//! A change of priority does not wait its turn. It moves a Zircon waiter within a frozen
//! word, and so counts as having come before the wake.

use core::cell::UnsafeCell;
use core::cmp::Reverse;

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};

use super::groups::Groups;
use super::node::{InList, Kind, Node, NodeList, NodeRef, Order};
use crate::contract::sync::Cell;
use crate::contract::{Bitset, Priority, Result, valid};
use crate::key::Key;

/// How many waiters one hold of a lock wakes, or reports to the kernel. Loom can afford only a few.
pub(crate) const BATCH: usize = if cfg!(kfutex_loom) { 2 } else { 16 };

/// Which waiters a wake is after, and how far it has got.
#[derive(Clone, Copy)]
pub(crate) struct Selection {
    kind: Kind,
    bitset: Bitset,
    /// How many more it wants. It is zero once the choosing is over.
    pub(super) wanted: usize,
    chosen: usize,
    /// It reached a waiter of another kind.
    is_invalid: bool,
    /// It may stop choosing and go on in another hold. A wake that has passed over a waiter may
    /// not, since each hold would have to pass over it again.
    pub(super) is_batched: bool,
}

impl Selection {
    /// Up to `count` waiters of `kind`, of any bitset, a batch at a time.
    pub(crate) const fn new(kind: Kind, count: usize) -> Self {
        let bitset = Bitset::ANY;
        Self { kind, bitset, wanted: count, chosen: 0, is_invalid: false, is_batched: true }
    }

    /// Up to `count` of the plain waiters that share a bit with `bitset`.
    pub(crate) const fn plain(count: usize, bitset: Bitset) -> Self {
        Self { bitset, ..Self::new(Kind::Plain, count) }
    }

    /// Chooses them all in one hold, for a caller that goes on to use the queue.
    pub(crate) const fn at_once(self) -> Self {
        Self { is_batched: false, ..self }
    }

    pub(crate) const fn kind(&self) -> Kind {
        self.kind
    }

    fn count(&mut self, taken: usize) {
        self.wanted -= taken;
        self.chosen += taken;
    }

    pub(super) fn result(&self) -> Result<usize> {
        valid(!self.is_invalid).map(|()| self.chosen)
    }
}

/// A wake that needs more than one hold. It is on its waker's stack, and while it is in a queue,
/// its fields belong to that queue.
pub(super) struct Backlog<T> {
    link: RBTreeLink,
    /// The word, and the queue's clock when the wake began.
    id: (Key, Reverse<u64>),
    pub(super) selection: Cell<Selection>,
    pub(super) chosen: UnsafeCell<NodeList<T>>,
}

impl<T> Backlog<T> {
    pub(super) fn new(key: &Key, now: u64, selection: Selection) -> Self {
        Self {
            link: RBTreeLink::new(),
            id: (*key, Reverse(now)),
            selection: Cell::new(selection),
            chosen: UnsafeCell::new(NodeList::new(InList::NEW)),
        }
    }

    pub(super) fn key(&self) -> Key {
        self.id.0
    }

    /// Keeps `node` for the waker to unpark.
    ///
    /// # Safety
    ///
    /// The caller owns the backlog, and has just selected `node` from the backlog's queue.
    unsafe fn keep(&self, node: NodeRef<'_, T>) {
        node.fields().kind.set(Kind::Chosen);
        node.fields().arrival.set(self.id.1.0);
        // SAFETY: the caller's promise.
        unsafe { &mut *self.chosen.get() }.push_back(node.as_link());
    }
}

intrusive_adapter!(pub(super) ByWake<T> = UnsafeRef<Backlog<T>>: Backlog<T> { link => RBTreeLink });
intrusive_adapter!(InOrder<T> = UnsafeRef<Node<T>>: Node<T> { tree_link => RBTreeLink });

impl<T> KeyAdapter<'_> for ByWake<T> {
    type Key = (Key, Reverse<u64>);

    fn get_key(&self, backlog: &Backlog<T>) -> Self::Key {
        backlog.id
    }
}

impl<T> KeyAdapter<'_> for InOrder<T> {
    type Key = (Key, Kind, Order);

    fn get_key(&self, node: &Node<T>) -> Self::Key {
        (node.key(), node.kind.get(), node.order())
    }
}

/// A `&Queue` is reached only through its bucket's lock, and so owns the fields of its nodes.
pub(crate) struct Queue<T> {
    pub(super) plain: Groups<T>,
    /// The PI and Zircon waiters. They stand apart, so that a search for one passes no plain waiter.
    pi: RBTree<InOrder<T>>,
    pub(super) backlogs: RBTree<ByWake<T>>,
    /// The nodes whose place is this bucket, chosen ones included.
    pub(super) len: usize,
    clock: u64,
    /// Whether anything was ever put in `pi`.
    pub(super) has_had_pi: bool,
}

// SAFETY: the nodes belong to whoever has the queue, and the handles in them are `Send`.
unsafe impl<T: Send> Send for Queue<T> {}

impl<T> Queue<T> {
    pub(super) fn new() -> Self {
        let (pi, backlogs) = (RBTree::new(InOrder::NEW), RBTree::new(ByWake::NEW));
        Self { plain: Groups::new(), pi, backlogs, len: 0, clock: 0, has_had_pi: false }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The last number that [`tick`](Self::tick) returned.
    pub(crate) fn now(&self) -> u64 {
        self.clock
    }

    /// A number above all that came before, to tell the order of events in this bucket.
    pub(super) fn tick(&mut self) -> u64 {
        self.clock = self.clock.wrapping_add(1);
        self.clock
    }

    /// The first PI or Zircon waiter of `kind` on `key`.
    pub(crate) fn first(&self, key: &Key, kind: Kind) -> Option<NodeRef<'_, T>> {
        // SAFETY: it is in this queue, which the result borrows.
        let front = unsafe { NodeRef::new(self.pi.front().get_ptr()?) };
        // Most buckets have such waiters on one word at most, and need no search.
        if front.key() == *key && front.kind() >= kind {
            return (front.kind() == kind).then_some(front);
        }
        self.after(key, kind, (Reverse(Priority::TOP), 0))
    }

    /// The first PI or Zircon waiter of `kind` on `key` that comes after `order`.
    #[inline(never)] // It would crowd the common case.
    pub(crate) fn after(&self, key: &Key, kind: Kind, order: Order) -> Option<NodeRef<'_, T>> {
        let next = self.pi.lower_bound(Bound::Excluded(&(*key, kind, order))).get_ptr()?;
        // SAFETY: it is in this queue, which the result borrows.
        Some(unsafe { NodeRef::new(next) }).filter(|node| node.key() == *key && node.kind() == kind)
    }

    /// Whether there are only plain waiters, and no wake is under way.
    pub(super) fn is_all_plain(&self) -> bool {
        self.pi.is_empty() && self.backlogs.is_empty()
    }

    /// What the first waiter on `key` waits for.
    pub(crate) fn first_kind(&self, key: &Key) -> Option<Kind> {
        let pi = self.first_pi(key);
        // SAFETY: it is in this queue.
        let plain = self.plain.first(key, Priority::TOP).map(|node| unsafe { NodeRef::new(node) });
        earlier(plain, pi).map(NodeRef::kind)
    }

    /// The first waiter on `key` that is not plain. A plain wake or requeue cannot pass it.
    pub(super) fn first_pi(&self, key: &Key) -> Option<NodeRef<'_, T>> {
        earlier(self.first(key, Kind::Owned), self.first(key, Kind::RequeuePi))
    }

    /// How many waiters a plain wake of `count` would choose on `key`.
    pub(crate) fn count_plain(&self, key: &Key, count: usize) -> Result<usize> {
        let barrier = self.first_pi(key).map(NodeRef::order);
        let (mut found, mut next) = (0, self.plain.first(key, Priority::TOP));
        // SAFETY: each node is in this queue.
        while let Some(node) = next.map(|node| unsafe { NodeRef::new(node) }) {
            if found == count || barrier.is_some_and(|barrier| barrier < node.order()) {
                break;
            }
            // SAFETY: as above.
            (found, next) = (found + 1, unsafe { self.plain.after(node) });
        }
        valid(found == count || barrier.is_none()).map(|()| found)
    }

    /// Links `node` in where its key, kind and order say. The caller counts it into `len`.
    ///
    /// # Safety
    ///
    /// It is in no queue and is not chosen, and stays alive and in place until it is unlinked.
    pub(super) unsafe fn link(&mut self, node: NodeRef<'_, T>, kind: Kind) {
        node.fields().kind.set(kind);
        if kind == Kind::Plain {
            // SAFETY: the caller's promise.
            unsafe { self.plain.push(node) }
        } else {
            self.has_had_pi = true;
            self.pi.insert(node.as_link());
        }
    }

    /// Unlinks `node`. The caller counts it out of `len`, and releases it or queues it again before anything can unwind.
    ///
    /// # Safety
    ///
    /// `node` is in this queue.
    pub(super) unsafe fn unlink(&mut self, node: NodeRef<'_, T>) {
        let pointer = node.as_ptr().as_ptr();
        // SAFETY: the kind of a node says where in the queue it is, and `&mut self` owns the
        // backlogs.
        unsafe {
            match node.kind() {
                Kind::Plain => self.plain.remove(node),
                Kind::Owned | Kind::RequeuePi => {
                    self.pi.cursor_mut_from_ptr(pointer).remove();
                }
                Kind::Chosen => {
                    let wake = (node.key(), Reverse(node.order().1));
                    if let Some(backlog) = self.backlogs.find(&wake).get() {
                        (*backlog.chosen.get()).cursor_mut_from_ptr(pointer).remove();
                    }
                }
            }
        }
    }

    /// Does one batch of the choosing for a wake that is under way on `key`. Returns whether the
    /// word is free of it. If not, unlock and try again.
    pub(super) fn settle(&mut self, key: &Key) -> bool {
        self.backlogs.is_empty() || self.help_wake(key)
    }

    #[cold]
    fn help_wake(&mut self, key: &Key) -> bool {
        let newest = self.backlogs.lower_bound(Bound::Included(&(*key, Reverse(u64::MAX))));
        // SAFETY: the backlog stays in the tree, and `&mut self` owns it.
        let backlog = newest.get_ptr().map(|backlog| unsafe { backlog.as_ref() });
        let Some(backlog) = backlog.filter(|backlog| backlog.key() == *key) else {
            return true;
        };
        let mut selection = backlog.selection.get();
        loop {
            let limit = if selection.is_batched { BATCH } else { usize::MAX };
            // SAFETY: each node goes straight to a backlog of this queue.
            unsafe { self.select(key, &mut selection, limit, |node| backlog.keep(node)) };
            if selection.wanted == 0 || selection.is_batched {
                break;
            }
        }
        backlog.selection.set(selection);
        selection.wanted == 0
    }

    /// Goes on with `selection` on `key` for up to `limit` waiters, passes each to `take`, and
    /// returns how many. They are unlinked, but still counted in `len`.
    ///
    /// # Safety
    ///
    /// `take` does not unwind. Each node is released or queued again before anything else can.
    /// A PI waiter that is chosen holds no ownership.
    #[inline(always)] // Its loop is the whole of a broadcast.
    pub(super) unsafe fn select(
        &mut self,
        key: &Key,
        selection: &mut Selection,
        limit: usize,
        mut take: impl FnMut(NodeRef<'_, T>),
    ) -> usize {
        let (quota, mut taken) = (selection.wanted.min(limit), 0);
        // Most often the waiters are all plain and all match, and so are taken from the front.
        if selection.kind == Kind::Plain && (self.pi.is_empty() || self.first_pi(key).is_none()) {
            while taken != selection.wanted {
                let Some(head) = self.plain.head(key).map(NodeRef::as_ptr) else {
                    selection.wanted = taken;
                    break;
                };
                // SAFETY: the head came from these groups; the rest is the caller's promise.
                let (more, is_any_left) = unsafe {
                    self.plain.take_front(
                        NodeRef::new(head),
                        quota - taken,
                        selection.bitset,
                        &mut take,
                    )
                };
                taken += more;
                if is_any_left {
                    break;
                }
            }
            selection.count(taken);
        }
        if taken != quota && selection.wanted != 0 {
            // SAFETY: the caller's promise.
            taken += unsafe { self.select_each(key, selection, quota - taken, &mut take) };
        }
        taken
    }

    /// As [`select`](Self::select), one waiter at a time, for every other case.
    ///
    /// # Safety
    ///
    /// As for `select`.
    #[inline(never)] // It would crowd the common case.
    unsafe fn select_each(
        &mut self,
        key: &Key,
        selection: &mut Selection,
        quota: usize,
        take: &mut dyn FnMut(NodeRef<'_, T>),
    ) -> usize {
        let (kind, mut taken) = (selection.kind, 0);
        let (barrier, mut next) = if kind == Kind::Plain {
            (self.first_pi(key).map(NodeRef::order), self.plain.first(key, Priority::TOP))
        } else {
            (None, self.first(key, kind).map(NodeRef::as_ptr))
        };
        while selection.wanted != 0 {
            // SAFETY: the node is in this queue. Taking out the one before it left it there.
            let node = next.map(|node| unsafe { NodeRef::new(node) });
            let Some(node) = node.filter(|node| barrier.is_none_or(|first| node.order() < first))
            else {
                (selection.wanted, selection.is_invalid) = (0, barrier.is_some());
                break;
            };
            if taken == quota {
                break;
            }
            // SAFETY: as above; and the node is ours from its unlinking until `take` has it.
            unsafe {
                next = match kind {
                    Kind::Plain => self.plain.after(node),
                    _ => self.after(key, kind, node.order()).map(NodeRef::as_ptr),
                };
                if !node.fields().matches(selection.bitset) {
                    selection.is_batched = false;
                    continue;
                }
                self.unlink(node);
                take(node);
            }
            selection.count(1);
            taken += 1;
        }
        taken
    }
}

/// Whichever of two waiters on one word comes first.
fn earlier<'n, T>(a: Option<NodeRef<'n, T>>, b: Option<NodeRef<'n, T>>) -> Option<NodeRef<'n, T>> {
    match (a, b) {
        (Some(a), Some(b)) => Some(if a.order() < b.order() { a } else { b }),
        _ => a.or(b),
    }
}
