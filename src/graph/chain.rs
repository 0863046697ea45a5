//! The graph lock, and the walks along chains of owners that it makes safe.

use core::iter::successors;

use crossbeam_utils::CachePadded;
use lock_api::RawMutex;

use super::donors::Donors;
use super::edge::{QueuedEdge, edges, pledge_of};
use super::roster::{Roster, Shard};
use crate::bucket::Locked;
use crate::error::Result;
use crate::sync::{Mutex, MutexGuard};
use crate::task::{Priority, Task, TaskId, effective_priority};

pub(crate) struct Graph<T, L> {
    /// Padded, since plain calls read the fields around it.
    donors: CachePadded<Mutex<L, Donors<T>>>,
    pub(super) roster: Roster<T, L>,
    chain_limit: usize,
}

impl<T: Task, L: RawMutex> Graph<T, L> {
    /// `shards` is a power of two, or zero for a graph that is never used.
    pub(crate) fn new(shards: usize, chain_limit: usize) -> Result<Self> {
        let donors = CachePadded::new(Mutex::new(Donors::new(shards)?));
        Ok(Self { donors, roster: Roster::new(shards)?, chain_limit })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.donors.lock().is_empty() && self.roster.is_empty()
    }

    pub(crate) fn wait_for_walks(&self) {
        drop(self.donors.lock());
    }

    /// Locks the part of the roster that has `id`. Until it is unlocked, that task neither starts
    /// nor ends a wait, and a change of its priority does not reach its queue.
    pub(crate) fn lock_roster(&self, id: TaskId) -> MutexGuard<'_, L, Shard<T>> {
        self.roster.lock(id)
    }

    pub(super) fn lock(&self) -> Walker<'_, T, L> {
        Walker { graph: self, donors: self.donors.lock() }
    }
}

/// The held graph lock: no owned futex changes, but through this. Its walks take the other locks,
/// so they start with none of those held.
pub(super) struct Walker<'a, T, L: RawMutex> {
    graph: &'a Graph<T, L>,
    pub(super) donors: MutexGuard<'a, L, Donors<T>>,
}

/// A task whose inherited priority may be out of date.
pub(super) struct Stale<T> {
    pub(super) task: T,
    /// How many tasks have been raised on the way to it.
    pub(super) raises: usize,
}

impl<T: Task, L: RawMutex> Walker<'_, T, L> {
    fn visit<R>(
        &mut self,
        id: TaskId,
        visit: impl FnOnce(&mut Donors<T>, QueuedEdge<'_, T>, &mut Locked<'_, T, L>) -> Option<R>,
    ) -> Option<R> {
        // SAFETY: `self` is the graph lock.
        unsafe { self.graph.roster.visit(id, |edge, bucket| visit(&mut self.donors, edge, bucket)) }
    }

    /// The owner that `id` waits for. An heir waits for itself.
    fn owner_awaited_by(&mut self, id: TaskId) -> Option<TaskId> {
        self.visit(id, |_, edge, bucket| {
            let node = edge.node();
            let pledge =
                node.kind.get().waits_for_owner().then(|| pledge_of(bucket, &node.key.get()));
            Some(pledge??.owner)
        })
    }

    /// The last task in the chain of owners that starts with `first`, unless the chain is too long.
    pub(super) fn chain_end(&mut self, first: TaskId) -> Option<TaskId> {
        let mut last = first;
        for _ in 0..self.graph.chain_limit {
            match self.owner_awaited_by(last) {
                Some(owner) if owner != last => last = owner,
                _ => return Some(last),
            }
        }
        None
    }

    /// Brings one task's priority up to date, and returns the owner that is stale in its turn.
    ///
    /// It can be run again after a hook has unwound out of it.
    pub(super) fn refresh(&mut self, stale: &Stale<T>) -> Option<Stale<T>> {
        let (id, base, state) = (stale.task.id(), stale.task.priority(), stale.task.state());
        let inherited = self.donors.highest(id);
        let (before, after) = (base.max(state.inherited()), base.max(inherited));
        let raises = stale.raises + usize::from(after > before);
        if raises > self.graph.chain_limit {
            return None;
        }
        state.set_inherited(inherited);
        if after != before {
            stale.task.set_effective_priority(after);
        }
        let next = self.reorder(id, after);
        if next.is_none() && inherited > base && self.is_on_cycle(id) {
            self.level_cycle(id);
        }
        next.map(|task| Stale { task, raises })
    }

    /// Moves `id` within its queue unless it is there at `priority`, and then returns the owner.
    fn reorder(&mut self, id: TaskId, priority: Priority) -> Option<T> {
        self.visit(id, |donors, edge, bucket| {
            let moves = edge.node().priority.get() != priority;
            // SAFETY: `visit` passes the bucket that the edge is in.
            moves.then(|| unsafe { donors.reorder(bucket, edge.node(), priority) })?
        })
    }

    /// Brent's cycle detection, since the chain may run into a cycle that `start` is not on.
    fn is_on_cycle(&mut self, start: TaskId) -> bool {
        let mut landmark = start;
        let owners = successors(self.owner_awaited_by(start), |&id| self.owner_awaited_by(id));
        for (owner, steps) in owners.zip(1_usize..) {
            if owner == start || owner == landmark {
                return owner == start;
            }
            if steps.is_power_of_two() {
                landmark = owner;
            }
        }
        false
    }

    /// Gives every task on the cycle through `start` the highest priority that enters the cycle.
    ///
    /// Each of them inherits from the one before, so without this they would keep each other at
    /// a priority whose source has gone.
    #[cold]
    fn level_cycle(&mut self, start: TaskId) {
        let mut level = Priority::NORMAL;
        self.for_each_on_cycle(start, |walker, id| level = level.max(walker.inflow(id)));
        self.for_each_on_cycle(start, |walker, id| {
            walker.visit(id, |_, edge, _| {
                let before = effective_priority(&edge.task);
                edge.task.state().set_inherited(level);
                (before != level).then(|| edge.task.set_effective_priority(level))
            });
            walker.reorder(id, level);
        });
    }

    fn for_each_on_cycle(&mut self, start: TaskId, mut each: impl FnMut(&mut Self, TaskId)) {
        let mut next = Some(start);
        while let Some(id) = next {
            each(self, id);
            next = self.owner_awaited_by(id).filter(|owner| *owner != start);
        }
    }

    /// What enters a cycle between its member `id` and the next: the member's own priority, the
    /// other waiters of its futex, and the other futexes of that futex's owner.
    fn inflow(&mut self, id: TaskId) -> Priority {
        let inflow = self.visit(id, |donors, edge, bucket| {
            let key = edge.node().key.get();
            let first = edges(bucket, &key).next()?;
            let rival = edges(bucket, &key).find(|rival| rival.id != id);
            let mut others =
                donors.of(first.pledge.get()?.owner).filter(|(other, _)| other.id != first.id);
            Some(edge.task.priority())
                .max(rival.map(|rival| rival.node().priority.get()))
                .max(others.next().map(|(_, priority)| priority))
        });
        inflow.unwrap_or_default()
    }
}
