//! An edge as its own task sees it: in the graph while pinned, and withdrawn by its drop.

use core::marker::PhantomData;
use core::pin::Pin;
use core::ptr::NonNull;

use lock_api::RawMutex;

use super::change::{Change, Graph};
use super::edge::{Cargo, Edge, Owner, pledge_of};
use super::handover::Handover;
use crate::bucket::Locked;
use crate::error::Result;
use crate::flow::insist;
use crate::key::Key;
use crate::node::Kind;
use crate::task::{Task, effective_priority};
use crate::user::Attempt;
use crate::waiter::Waiter;
use crate::word::Bitset;

/// One task's wait for a PI lock or on a Zircon futex.
pub(crate) struct Blocker<'a, T: Task, L: RawMutex> {
    edge: Edge<T>,
    graph: &'a Graph<T, L>,
    _waiter: PhantomData<Waiter<'a, T, L>>,
}

// SAFETY: other threads reach the edge under the locks that its fields name, and tasks are `Send`
// and `Sync`. The blocker takes those locks from whichever thread it is on.
unsafe impl<T: Task, L: RawMutex + Sync> Send for Blocker<'_, T, L> {}

impl<'a, T: Task, L: RawMutex> Blocker<'a, T, L> {
    #[inline]
    pub(crate) fn new(graph: &'a Graph<T, L>, task: &T) -> Self {
        Self { edge: Edge::new(task), graph, _waiter: PhantomData }
    }

    fn as_waiter(&self) -> NonNull<Waiter<'a, T, L>> {
        NonNull::from(&self.edge).cast()
    }

    pub(crate) fn task(&self) -> &T {
        &self.edge.task
    }

    pub(crate) fn waiter(&self) -> &Waiter<'a, T, L> {
        // SAFETY: a waiter is its node, which is the edge's first field.
        unsafe { self.as_waiter().as_ref() }
    }

    /// Puts the edge on the roster, which comes before queueing. No lock is held.
    pub(crate) fn enrol(self: Pin<&Self>) -> Result<()> {
        if !self.edge.is_enrolled.get() {
            // SAFETY: the edge is pinned, and `withdraw` removes it.
            unsafe { self.graph.lock_roster(self.edge.id).insert(NonNull::from(&self.edge)) }?;
            self.edge.is_enrolled.set(true);
        }
        Ok(())
    }

    /// Names the PI lock that the waiter may be requeued to. The waiter is not queued.
    pub(crate) fn aim_at(&self, target: Key) {
        self.edge.cargo.set(Cargo::Target(target));
    }

    /// Queues an enrolled and armed waiter, and gives the futex the owner that `choose` makes of
    /// the one it has. A waiter for a requeue leaves any owner as it is, and needs no graph lock.
    ///
    /// The caller holds the graph lock or the task's shard, so the priority read here is either
    /// current or about to be corrected.
    #[inline(always)]
    pub(crate) fn join(
        self: Pin<&Self>,
        change: &mut Change<'a, T, L>,
        bucket: &mut Locked<'a, T, L>,
        (key, kind): (&Key, Kind),
        choose: impl FnOnce(Option<Owner<T>>) -> Option<Owner<T>>,
    ) {
        self.waiter().aim(*key, Bitset::ANY);
        // The hooks run first, so that one that unwinds cannot leave the futex without its owner.
        let priority = effective_priority(&self.edge.task);
        let before = pledge_of(bucket, key).map(|pledge| pledge.owner);
        let owner = choose(change.take_owner(bucket, key));
        // SAFETY: the pointer is to the whole edge, which is pinned.
        unsafe { Waiter::join_as(self.as_waiter(), bucket, priority, kind) };
        let task = owner.as_ref().map(|owner| owner.task.clone());
        change.set_owner(bucket, key, owner);
        if before == task.as_ref().map(T::id) {
            change.report(&self.edge.task, task.as_ref());
        } else {
            change.report_all(bucket, key);
        }
    }

    /// Whether the task has inherited the lock that it waits for, and must now claim it.
    pub(crate) fn is_heir(&self) -> bool {
        self.edge.is_heir()
    }

    /// Makes an heir the lock's owner in full, if `write_word` succeeds under the locks.
    pub(crate) fn claim(
        &self,
        change: &mut Change<'a, T, L>,
        write_word: impl FnOnce() -> Attempt<()>,
    ) -> Attempt<()> {
        change.lock();
        if let Some(mut bucket) = self.waiter().lock() {
            write_word()?;
            let key = self.edge.node.key.get();
            let owner = change.take_owner(&bucket, &key);
            self.waiter().leave_locked(&mut bucket);
            change.set_owner(&bucket, &key, owner.map(|owner| Owner::new(owner.task)));
        }
        Ok(())
    }

    /// Leaves the queue and the roster. Returns whether a wake had counted the waiter.
    #[inline(always)]
    pub(crate) fn withdraw(&self) -> bool {
        if self.edge.is_enrolled.get() {
            if !self.leave_unowned() {
                self.leave_owned(&mut Handover::new(self.graph, &self.edge.task));
            }
            self.graph.lock_roster(self.edge.id).remove(self.edge.id);
            self.edge.is_enrolled.set(false);
        }
        self.waiter().is_woken()
    }

    /// What the waiter last waited for. It has withdrawn.
    pub(crate) fn kind(&self) -> Kind {
        self.edge.node.kind.get()
    }

    /// Leaves the queue, unless that needs the graph lock.
    #[inline(never)]
    fn leave_unowned(&self) -> bool {
        let Some(mut bucket) = self.waiter().lock() else { return true };
        let is_unowned = pledge_of(&bucket, &self.edge.node.key.get()).is_none();
        if is_unowned {
            self.waiter().leave_locked(&mut bucket);
        }
        is_unowned
    }

    #[inline(never)]
    fn leave_owned<'h>(&self, handover: &mut Handover<'h, T, L>)
    where
        'a: 'h,
    {
        handover.lock();
        let Some(mut bucket) = self.waiter().lock() else { return };
        let key = self.edge.node.key.get();
        let owner = handover.change.take_owner(&bucket, &key);
        self.waiter().leave_locked(&mut bucket);
        if self.is_heir() {
            handover.bequeath(&bucket, &key);
        } else {
            handover.change.set_owner(&bucket, &key, owner);
        }
        handover.change.report(&self.edge.task, None);
    }
}

impl<T: Task, L: RawMutex> Drop for Blocker<'_, T, L> {
    fn drop(&mut self) {
        // A hook may unwind out of the first try, and the edge must not be freed while linked.
        insist(|| self.withdraw());
    }
}
