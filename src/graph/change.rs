//! The graph lock, and one edit under it. An edit's drop brings every priority up to date.

use alloc::boxed::Box;

use arrayvec::ArrayVec;
use crossbeam_utils::CachePadded;
use lock_api::RawMutex;

use super::chain::{Stale, Walker};
use super::donors::Donors;
use super::edge::{Owner, edges, pledge_of};
use super::roster::{Roster, Shard};
use crate::bucket::Locked;
use crate::error::{Error, Result};
use crate::flow::{insist, run_to_end};
use crate::key::Key;
use crate::sync::{Mutex, MutexGuard};
use crate::table::try_collect;
use crate::task::{Inheritance, Task, TaskId, effective_priority};
use crate::user::{Attempt, Setback};

pub(crate) struct Graph<T, L> {
    ledger: GraphLock<T, L>,
    roster: Roster<T, L>,
    chain_limit: usize,
}

/// It has cache lines of its own, away from what plain calls read. It is an array of one because a
/// slice is the only box that stable Rust can fail to allocate.
type GraphLock<T, L> = Box<[CachePadded<Mutex<L, Ledger<T>>>; 1]>;

struct Ledger<T> {
    donors: Donors<T>,
    /// Empty between edits.
    stale: StaleList<T>,
}

/// A requeue marks the most: the old and new owners of two futexes.
type StaleList<T> = ArrayVec<Stale<T>, 4>;

impl<T: Task, L: RawMutex> Graph<T, L> {
    /// `shards` is a power of two, or zero for a graph that is never used.
    pub(crate) fn new(shards: usize, chain_limit: usize) -> Result<Self> {
        let ledger = try_collect(1, |_| {
            let ledger = Ledger { donors: Donors::new(shards)?, stale: ArrayVec::new() };
            Ok(CachePadded::new(Mutex::new(ledger)))
        });
        let ledger = ledger?.try_into().map_err(|_| Error::NoMemory)?;
        Ok(Self { ledger, roster: Roster::new(shards)?, chain_limit })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ledger[0].lock().donors.is_empty() && self.roster.is_empty()
    }

    pub(crate) fn wait_for_walks(&self) {
        // The lock may unwind out of the first try, and the caller frees its table either way.
        insist(|| drop(self.ledger[0].lock()));
    }

    /// Locks the part of the roster that has `id`. Until it is unlocked, that task neither starts
    /// nor ends a wait, and a change of its priority does not reach its queue.
    pub(crate) fn lock_roster(&self, id: TaskId) -> MutexGuard<'_, L, Shard<T>> {
        self.roster.lock(id)
    }
}

/// Declare it before the roster and bucket locks, so that it outlives them.
pub(crate) struct Change<'a, T: Task, L: RawMutex> {
    graph: &'a Graph<T, L>,
    ledger: Option<MutexGuard<'a, L, Ledger<T>>>,
    /// Dropped after the lock.
    kept: Option<T>,
}

impl<'a, T: Task, L: RawMutex> Change<'a, T, L> {
    /// A change that has yet to take the graph lock.
    #[inline]
    pub(crate) fn new(graph: &'a Graph<T, L>) -> Self {
        Self { graph, ledger: None, kept: None }
    }

    /// Takes the graph lock. No lock is held.
    pub(crate) fn lock(&mut self) -> &mut Self {
        self.ledger = Some(self.graph.ledger[0].lock());
        self
    }

    /// Takes the graph lock only if `meets_owner`. Call [`cover`](Self::cover) before any edit.
    pub(crate) fn lock_if(&mut self, meets_owner: bool) {
        if meets_owner {
            self.lock();
        }
    }

    /// Holds `task` until the graph is unlocked: it may be the last handle of a task that has exited.
    pub(crate) fn keep(&mut self, task: Option<T>) {
        self.kept = task;
    }

    /// Ends the attempt if the futex has got an owner, and this change did without the graph lock.
    pub(crate) fn cover(&self, bucket: &Locked<'_, T, L>, key: &Key) -> Attempt<()> {
        if self.ledger.is_none() && pledge_of(bucket, key).is_some() {
            return Err(Setback::Raced);
        }
        Ok(())
    }

    /// The last task in the chain of owners that starts with `first`, unless the chain is too long.
    /// No other lock is held.
    pub(crate) fn chain_end(&mut self, first: TaskId) -> Option<TaskId> {
        self.walker()?.0.chain_end(first)
    }

    /// Leaves the futex without an owner, so that its queue can be edited.
    pub(crate) fn take_owner(&mut self, bucket: &Locked<'_, T, L>, key: &Key) -> Option<Owner<T>> {
        let owner = self.ledger.as_mut()?.donors.take(bucket, key)?;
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
        if let Some(ledger) = &mut self.ledger {
            ledger.donors.give(bucket, key, owner);
        }
    }

    /// Tells the kernel that `task` has another base priority, and passes that on.
    pub(crate) fn rebase(&mut self, task: &T) {
        self.mark(task);
        task.set_effective_priority(effective_priority(task));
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
        if let Some(donors) = self.donors().filter(|_| self.reports()) {
            let owner = donors.owner(bucket, key);
            let mut edges = edges(bucket, key);
            run_to_end(|| edges.next().map(|edge| self.report(&edge.task, owner)).is_some());
        }
    }

    pub(super) fn reports(&self) -> bool {
        matches!(T::INHERITANCE, Inheritance::PrioritiesAndOwners) && self.ledger.is_some()
    }

    pub(super) fn donors(&self) -> Option<&Donors<T>> {
        self.ledger.as_ref().map(|ledger| &ledger.donors)
    }

    /// Notes that what `task` inherits may have changed.
    pub(super) fn mark(&mut self, task: &T) {
        if let Some(ledger) = &mut self.ledger {
            push(&mut ledger.stale, Stale { task: task.clone(), raises: 0 });
        }
    }

    pub(super) fn unmark(&mut self, id: TaskId) {
        if let Some(ledger) = &mut self.ledger {
            ledger.stale.retain(|stale| stale.task.id() != id);
        }
    }

    /// Refreshes the task that was marked last, so that a new owner is raised before an old one is
    /// lowered. Once none is left, it unlocks and returns `false`.
    #[inline(never)]
    pub(super) fn step(&mut self) -> bool {
        if let Some((mut walker, stale)) = self.walker()
            && let Some(last) = stale.last()
        {
            let next = walker.refresh(last);
            stale.pop();
            next.into_iter().for_each(|next| push(stale, next));
            return true;
        }
        self.ledger = None;
        false
    }

    fn walker(&mut self) -> Option<(Walker<'_, T, L>, &mut StaleList<T>)> {
        let Ledger { donors, stale } = &mut **self.ledger.as_mut()?;
        let Graph { roster, chain_limit, .. } = self.graph;
        Some((Walker { roster, donors, chain_limit: *chain_limit }, stale))
    }
}

fn push<T: Task>(list: &mut StaleList<T>, stale: Stale<T>) {
    if !list.iter().any(|other| other.task.id() == stale.task.id()) {
        let pushed = list.try_push(stale);
        debug_assert!(pushed.is_ok());
    }
}

impl<T: Task, L: RawMutex> Drop for Change<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        run_to_end(|| self.step());
    }
}
