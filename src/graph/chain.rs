//! Walks along chains of owners.

use core::iter::successors;

use lock_api::RawMutex;

use super::donors::Donors;
use super::edge::{edges, first_edge, pledge_of};
use super::roster::{Roster, Visit};
use crate::node::Kinds;
use crate::task::{Priority, Task, TaskId, effective_priority};

/// The held graph lock: no owned futex changes, but through this. Its walks take the other locks,
/// so they start with none of those held.
pub(super) struct Walker<'a, T, L> {
    pub(super) roster: &'a Roster<T, L>,
    pub(super) donors: &'a mut Donors<T>,
    pub(super) chain_limit: usize,
}

/// A task whose inherited priority may be out of date.
pub(super) struct Stale<T> {
    pub(super) task: T,
    /// How many tasks have been raised on the way to it.
    pub(super) raises: usize,
}

impl<'a, T: Task, L: RawMutex> Walker<'a, T, L> {
    fn visit(&self, id: TaskId) -> Option<Visit<'a, T, L>> {
        // SAFETY: only the graph lock gives `&mut Donors`, and `'a` is a hold of it.
        unsafe { self.roster.visit(id) }
    }

    /// The owner that `id` waits for. An heir waits for itself.
    #[inline(never)]
    fn owner_awaited_by(&self, id: TaskId) -> Option<TaskId> {
        let visit = self.visit(id)?;
        let node = visit.edge().node();
        let pledge = pledge_of(&visit.bucket, &node.key.get())?;
        Kinds::WAIT_FOR_OWNER.has(node.kind.get()).then_some(pledge.owner)
    }

    /// The last task in the chain of owners that starts with `first`, unless the chain is too long.
    pub(super) fn chain_end(&self, first: TaskId) -> Option<TaskId> {
        let mut last = first;
        for _ in 0..self.chain_limit {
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
    #[inline]
    pub(super) fn refresh(&mut self, stale: &Stale<T>) -> Option<Stale<T>> {
        let (id, base, state) = (stale.task.id(), stale.task.priority(), stale.task.state());
        let inherited = self.donors.highest(id);
        let (before, after) = (base.max(state.inherited()), base.max(inherited));
        let raises = stale.raises + usize::from(after > before);
        if raises > self.chain_limit {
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

    /// Moves `id` to the back of the waiters of `priority`, unless it is among them. If it moves,
    /// returns the owner of its futex.
    #[inline(never)]
    fn reorder(&mut self, id: TaskId, priority: Priority) -> Option<T> {
        let mut visit = self.visit(id)?;
        let node = visit.edge().node();
        if node.priority.get() == priority {
            return None;
        }
        let key = node.key.get();
        let owner = self.donors.take(&visit.bucket, &key);
        visit.regroup(priority);
        self.donors.give(&visit.bucket, &key, owner?).cloned()
    }

    /// Brent's cycle detection, since the chain may run into a cycle that `start` is not on.
    fn is_on_cycle(&self, start: TaskId) -> bool {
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
    #[inline]
    fn level_cycle(&mut self, start: TaskId) {
        let mut level = Priority::NORMAL;
        self.for_each_on_cycle(start, |walker, id| {
            level = level.max(walker.inflow(id).unwrap_or_default());
        });
        self.for_each_on_cycle(start, |walker, id| {
            walker.set_level(id, level);
            walker.reorder(id, level);
        });
    }

    #[inline]
    fn for_each_on_cycle(&mut self, start: TaskId, mut each: impl FnMut(&mut Self, TaskId)) {
        let mut next = Some(start);
        while let Some(id) = next {
            each(self, id);
            next = self.owner_awaited_by(id).filter(|owner| *owner != start);
        }
    }

    /// What enters a cycle between its member `id` and the next: the member's own priority, the
    /// other waiters of its futex, and the other futexes of that futex's owner.
    #[inline(never)]
    fn inflow(&self, id: TaskId) -> Option<Priority> {
        let visit = self.visit(id)?;
        let (edge, key) = (visit.edge(), visit.edge().node().key.get());
        let first = first_edge(&visit.bucket, &key)?;
        let rival = edges(&visit.bucket, &key).find(|rival| rival.id != id);
        let other = self.donors.of(first.pledge()?.owner).find(|(other, _)| other.id != first.id);
        Some(edge.task.priority())
            .max(rival.map(|rival| rival.node().priority.get()))
            .max(other.map(|(_, priority)| priority))
    }

    #[inline(never)]
    fn set_level(&self, id: TaskId, level: Priority) {
        let Some(visit) = self.visit(id) else { return };
        let edge = visit.edge();
        let task = &edge.task;
        let before = effective_priority(task);
        task.state().set_inherited(level);
        if before != level {
            task.set_effective_priority(level);
        }
    }
}
