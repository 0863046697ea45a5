//! Everything that one bucket's lock guards: its waiters, and the wakes that are under way.
//!
//! # A wake of many
//!
//! A wake chooses at most [`BATCH`] waiters in one hold of the lock. If it wants more, it leaves a
//! [`Backlog`] in the queue, which freezes its word: whoever comes to join, leave or wake that word
//! first does the rest of the choosing, a batch at a time, and only then goes on. So the wake is
//! one step to every observer, though no hold is long, and nobody ever waits for the waker. The
//! waiters that others choose for it gather in the backlog, and the waker unparks them.

use core::cell::UnsafeCell;
use core::cmp::Reverse;
use core::ptr::NonNull;

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};

use super::groups::{Groups, Verdict};
use super::node::{InList, Kind, Node, NodeList, NodeRef, Order};
use crate::contract::sync::Cell;
use crate::contract::{Bitset, Priority, Result, valid};
use crate::key::Key;

/// How many waiters one hold of a lock wakes, or reports to the kernel.
pub(crate) const BATCH: usize = 16;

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
    is_batched: bool,
}

impl Selection {
    /// Up to `count` waiters of `kind`, of any bitset, a batch at a time.
    #[inline]
    pub(crate) const fn new(kind: Kind, count: usize) -> Self {
        let bitset = Bitset::ANY;
        Self { kind, bitset, wanted: count, chosen: 0, is_invalid: false, is_batched: true }
    }

    /// Passes over the plain waiters that share no bit with `bitset`.
    #[inline]
    pub(crate) const fn matching(self, bitset: Bitset) -> Self {
        Self { bitset, ..self }
    }

    /// Chooses them all in one hold, for a caller that goes on to use the queue.
    pub(crate) const fn at_once(self) -> Self {
        Self { is_batched: false, ..self }
    }

    #[inline]
    pub(super) fn result(&self) -> Result<usize> {
        valid(!self.is_invalid).map(|()| self.chosen)
    }

    /// Whether the choosing stops here, in a hold that began with `before` chosen.
    #[inline]
    fn pauses(&self, before: usize) -> bool {
        self.wanted == 0 || (self.is_batched && self.chosen - before == BATCH)
    }

    #[inline]
    fn count_one(&mut self) {
        self.wanted -= 1;
        self.chosen += 1;
    }

    #[inline]
    fn end(&mut self, is_invalid: bool) {
        (self.wanted, self.is_invalid) = (0, is_invalid);
    }
}

/// A wake that needs more than one hold. It is on its waker's stack, and while it is in a queue,
/// its fields belong to that queue.
pub(super) struct Backlog<T> {
    link: RBTreeLink,
    /// The word, and the queue's clock when the wake began.
    pub(super) id: Cell<(Key, Reverse<u64>)>,
    pub(super) selection: Cell<Selection>,
    pub(super) chosen: UnsafeCell<NodeList<T>>,
}

impl<T> Backlog<T> {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            link: RBTreeLink::new(),
            id: Cell::new((Key::default(), Reverse(0))),
            selection: Cell::new(Selection::new(Kind::Plain, 0)),
            chosen: UnsafeCell::new(NodeList::new(InList::NEW)),
        }
    }

    /// Keeps `node` for the waker to unpark.
    ///
    /// # Safety
    ///
    /// The caller owns the backlog, and has just selected `node` from the backlog's queue.
    pub(super) unsafe fn keep(&self, node: NodeRef<'_, T>) {
        node.fields().kind.set(Kind::Chosen);
        node.fields().arrival.set(self.id.get().1.0);
        // SAFETY: the caller's promise.
        unsafe { &mut *self.chosen.get() }.push_back(node.as_link());
    }
}

intrusive_adapter!(pub(super) ByWake<T> = UnsafeRef<Backlog<T>>: Backlog<T> { link => RBTreeLink });
intrusive_adapter!(InOrder<T> = UnsafeRef<Node<T>>: Node<T> { tree_link => RBTreeLink });

impl<T> KeyAdapter<'_> for ByWake<T> {
    type Key = (Key, Reverse<u64>);

    fn get_key(&self, backlog: &Backlog<T>) -> Self::Key {
        backlog.id.get()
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
    #[inline]
    pub(crate) fn tick(&mut self) -> u64 {
        self.clock = self.clock.wrapping_add(1);
        self.clock
    }

    /// The first PI or Zircon waiter of `kind` on `key`, or the first that comes `after` an order.
    pub(crate) fn next(
        &self,
        key: &Key,
        kind: Kind,
        after: Option<Order>,
    ) -> Option<NodeRef<'_, T>> {
        let after = (*key, kind, after.unwrap_or((Reverse(Priority::TOP), 0)));
        // SAFETY: it is in this queue, which the result borrows.
        let node = unsafe { NodeRef::new(self.pi.lower_bound(Bound::Excluded(&after)).get_ptr()?) };
        (node.key() == *key && node.kind() == kind).then_some(node)
    }

    /// What the first waiter on `key` waits for.
    pub(crate) fn first_kind(&self, key: &Key) -> Option<Kind> {
        let plain = self.plain.waiters(key).next().map(|node| (node.order(), Kind::Plain));
        plain.into_iter().chain(self.first_pi(key)).min().map(|(_, kind)| kind)
    }

    /// The first waiter on `key` that is not plain. A plain wake or requeue cannot pass it.
    #[inline]
    pub(super) fn first_pi(&self, key: &Key) -> Option<(Order, Kind)> {
        if self.pi.is_empty() { None } else { self.find_first_pi(key) }
    }

    fn find_first_pi(&self, key: &Key) -> Option<(Order, Kind)> {
        let firsts = [Kind::Owned, Kind::RequeuePi].map(|kind| self.next(key, kind, None));
        firsts.into_iter().flatten().map(|node| (node.order(), node.kind())).min()
    }

    /// How many waiters a plain wake of `count` would choose on `key`.
    pub(crate) fn count_plain(&self, key: &Key, count: usize) -> Result<usize> {
        let barrier = self.first_pi(key);
        let is_ahead = |node: &&Node<T>| barrier.is_none_or(|(order, _)| node.order() < order);
        let found = self.plain.waiters(key).take(count).take_while(is_ahead).count();
        valid(found == count || barrier.is_none()).map(|()| found)
    }

    /// Links `node` in where its key, kind and order say.
    ///
    /// # Safety
    ///
    /// It is in no queue and is not chosen, and stays alive and in place until it is unlinked.
    #[inline]
    pub(super) unsafe fn link(&mut self, node: NodeRef<'_, T>, kind: Kind) {
        node.fields().kind.set(kind);
        self.len += 1;
        if kind == Kind::Plain {
            // SAFETY: the caller's promise.
            unsafe { self.plain.push(node) }
        } else {
            self.has_had_pi = true;
            self.pi.insert(node.as_link());
        }
    }

    /// Unlinks `node`. The caller releases it or queues it again before anything can unwind.
    ///
    /// # Safety
    ///
    /// `node` is in this queue.
    pub(crate) unsafe fn unlink(&mut self, node: NodeRef<'_, T>) {
        self.len -= 1;
        let pointer = node.as_ptr().as_ptr();
        // SAFETY: the kind of a node says where in the queue it is, and `&mut self` owns the
        // backlogs.
        unsafe {
            match node.kind() {
                Kind::Plain => self.plain.remove(node),
                Kind::Owned | Kind::RequeuePi => {
                    drop(self.pi.cursor_mut_from_ptr(pointer).remove())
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

    /// Sends `node` behind the waiters of `priority`.
    ///
    /// # Safety
    ///
    /// `node` is in this queue, and is not chosen.
    pub(crate) unsafe fn reprioritise(&mut self, node: NodeRef<'_, T>, priority: Priority) {
        // SAFETY: the caller's promise; and the node is in no queue between the two calls.
        unsafe {
            self.unlink(node);
            node.fields().priority.set(priority);
            node.fields().arrival.set(self.tick());
            self.link(node, node.kind());
        }
    }

    /// Does one batch of the choosing for a wake that is under way on `key`. Returns whether the
    /// word is free of it. If not, unlock and try again.
    #[inline]
    pub(crate) fn settle(&mut self, key: &Key) -> bool {
        self.backlogs.is_empty() || self.help_wake(key)
    }

    #[cold]
    fn help_wake(&mut self, key: &Key) -> bool {
        let newest = self.backlogs.lower_bound(Bound::Included(&(*key, Reverse(u64::MAX))));
        // SAFETY: the backlog stays in the tree, and `&mut self` owns it.
        let backlog = newest.get_ptr().map(|backlog| unsafe { backlog.as_ref() });
        let Some(backlog) = backlog.filter(|backlog| backlog.id.get().0 == *key) else {
            return true;
        };
        let mut selection = backlog.selection.get();
        // SAFETY: each node goes straight to a backlog of this queue.
        unsafe { self.select(key, &mut selection, |node| backlog.keep(node)) };
        backlog.selection.set(selection);
        selection.wanted == 0
    }

    /// Goes on with `selection` on `key`, and passes each waiter that it chooses to `take`. They
    /// are unlinked, but still counted in `len`.
    ///
    /// A wake that has passed over a waiter finishes in that hold, since the next would have to
    /// pass over it again.
    ///
    /// # Safety
    ///
    /// `take` does not unwind. Each node is released or queued again before anything else can.
    /// A PI waiter that is chosen holds no ownership.
    #[inline]
    pub(super) unsafe fn select(
        &mut self,
        key: &Key,
        selection: &mut Selection,
        mut take: impl FnMut(NodeRef<'_, T>),
    ) {
        if selection.kind != Kind::Plain {
            // SAFETY: the caller's promise.
            return unsafe { self.select_pi(key, selection, &mut take) };
        }
        let (before, barrier) = (selection.chosen, self.first_pi(key));
        let mut ceiling = Some(Priority::TOP);
        while selection.wanted != 0 {
            let head = ceiling.and_then(|ceiling| self.plain.head(key, ceiling));
            let Some(head) = head else { return selection.end(barrier.is_some()) };
            ceiling = head.priority().0.checked_sub(1).map(Priority);
            let judge = |node: &Node<T>| {
                if selection.pauses(before) {
                    Verdict::Stop
                } else if barrier.is_some_and(|(order, _)| order < node.order()) {
                    selection.end(true);
                    Verdict::Stop
                } else if node.bitset.get().0 & selection.bitset.0 == 0 {
                    selection.is_batched = false;
                    Verdict::Skip
                } else {
                    selection.count_one();
                    Verdict::Take
                }
            };
            let head: NonNull<Node<T>> = head.as_ptr();
            // SAFETY: the head came from these groups; the rest is the caller's promise.
            if unsafe { self.plain.drain(NodeRef::new(head), judge, &mut take) } {
                return;
            }
        }
    }

    /// # Safety
    ///
    /// As for [`select`](Self::select).
    unsafe fn select_pi(
        &mut self,
        key: &Key,
        selection: &mut Selection,
        take: &mut impl FnMut(NodeRef<'_, T>),
    ) {
        let before = selection.chosen;
        while !selection.pauses(before) {
            let node = self.next(key, selection.kind, None).map(NodeRef::as_ptr);
            let Some(node) = node else { return selection.end(false) };
            selection.count_one();
            // SAFETY: the node came from this tree, and is ours until `take` has it.
            unsafe {
                self.pi.cursor_mut_from_ptr(node.as_ptr()).remove();
                take(NodeRef::new(node));
            }
        }
    }
}
