//! One edit of the graph. Its drop brings every priority up to date, and then unlocks.

use arrayvec::ArrayVec;
use lock_api::RawMutex;

use super::chain::{Graph, Stale, Walker};
use super::edge::{Owner, edges, pledge_of};
use crate::bucket::Locked;
use crate::key::Key;
use crate::sync::run_to_end;
use crate::task::{Inheritance, Task, TaskId, effective_priority};
use crate::user::{Attempt, Setback};

/// A requeue changes the most: the old and new owners of two futexes.
const MOST_STALE: usize = 4;

/// Declare it before the roster and bucket locks, so that it outlives them.
pub(crate) struct Change<'a, T: Task, L: RawMutex> {
    /// Absent in a change that expects to meet no owner.
    pub(super) walker: Option<Walker<'a, T, L>>,
    pub(super) stale: ArrayVec<Stale<T>, MOST_STALE>,
}

impl<'a, T: Task, L: RawMutex> Change<'a, T, L> {
    #[inline]
    pub(crate) fn new(graph: &'a Graph<T, L>) -> Self {
        Self::locking_if(graph, true)
    }

    /// Takes the graph lock only if `meets_owner`. Call [`cover`](Self::cover) before any edit.
    #[inline]
    pub(crate) fn locking_if(graph: &'a Graph<T, L>, meets_owner: bool) -> Self {
        Self { walker: meets_owner.then(|| graph.lock()), stale: ArrayVec::new() }
    }

    /// Ends the attempt if the futex has got an owner, and this change did without the graph lock.
    pub(crate) fn cover(&self, bucket: &Locked<'_, T, L>, key: &Key) -> Attempt<()> {
        match (&self.walker, pledge_of(bucket, key)) {
            (None, Some(_)) => Err(Setback::Raced),
            _ => Ok(()),
        }
    }

    /// The last task in the chain of owners that starts with `first`, unless the chain is too long.
    /// No other lock is held.
    pub(crate) fn chain_end(&mut self, first: TaskId) -> Option<TaskId> {
        self.walker.as_mut()?.chain_end(first)
    }

    /// Leaves the futex without an owner, so that its queue can be edited.
    pub(crate) fn take_owner(&mut self, bucket: &Locked<'_, T, L>, key: &Key) -> Option<Owner<T>> {
        let owner = self.walker.as_mut()?.donors.take(bucket, key)?;
        self.mark(&owner.task);
        Some(owner)
    }

    /// Sets the owner of a futex that has none.
    pub(crate) fn set_owner(
        &mut self,
        bucket: &Locked<'_, T, L>,
        key: &Key,
        owner: Option<Owner<T>>,
    ) {
        let Some(owner) = owner else { return };
        self.mark(&owner.task);
        if let Some(walker) = &mut self.walker {
            walker.donors.give(bucket, key, owner);
        }
    }

    /// Tells the kernel that `task` has another base priority, and passes that on.
    pub(crate) fn rebase(&mut self, task: &T) {
        self.mark(task);
        task.set_effective_priority(effective_priority(task));
    }

    pub(super) fn mark(&mut self, task: &T) {
        self.push(Stale { task: task.clone(), raises: 0 });
    }

    fn push(&mut self, stale: Stale<T>) {
        if !self.stale.iter().any(|other| other.task.id() == stale.task.id()) {
            let pushed = self.stale.try_push(stale);
            debug_assert!(pushed.is_ok());
        }
    }

    /// Tells the kernel whom `task` waits for, if it wants to know.
    ///
    /// Reports come after the edits, so that a hook that unwinds leaves the graph whole.
    pub(crate) fn report(&self, task: &T, owner: Option<&T>) {
        if self.reports() {
            task.set_blocked_on(owner.filter(|owner| owner.id() != task.id()));
        }
    }

    /// Tells the kernel whom each waiter of the futex waits for, if it wants to know.
    pub(crate) fn report_all(&self, bucket: &Locked<'_, T, L>, key: &Key) {
        if self.reports()
            && let Some(first) = edges(bucket, key).next()
        {
            let owner = first.owner.replace(None);
            first.owner.set(owner.clone());
            let mut edges = edges(bucket, key);
            run_to_end(|| {
                edges.next().map(|edge| self.report(&edge.task, owner.as_ref())).is_some()
            });
        }
    }

    pub(super) fn reports(&self) -> bool {
        matches!(T::INHERITANCE, Inheritance::PrioritiesAndOwners) && self.walker.is_some()
    }

    /// Refreshes the task that was marked last: a new owner is raised before an old one is lowered.
    #[inline(never)]
    fn step(&mut self) -> bool {
        let (Some(walker), Some(stale)) = (&mut self.walker, self.stale.last()) else {
            return false;
        };
        let next = walker.refresh(stale);
        self.stale.pop();
        next.into_iter().for_each(|next| self.push(next));
        true
    }
}

impl<T: Task, L: RawMutex> Drop for Change<'_, T, L> {
    fn drop(&mut self) {
        run_to_end(|| self.step());
    }
}
