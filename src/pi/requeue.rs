//! Condition variables over PI locks: waiting on a plain word, to be moved in line for a lock.

use core::pin::Pin;

use lock_api::RawMutex;

use super::lock_word::{Bid, Suspect};
use super::wait::Goal;
use crate::bucket::{Locked, Pair};
use crate::error::{Error, Result, valid};
use crate::futexes::{Futexes, Site};
use crate::graph::{Blocker, Change, Handover, Owner, QueuedEdge};
use crate::key::Key;
use crate::mm::Access;
use crate::node::Kind;
use crate::requeue::Requeued;
use crate::sleep::Cancel;
use crate::task::{Task, TaskId};
use crate::time::Deadline;
use crate::user::{Attempt, retry};
use crate::word::lock_bits::WAITERS;
use crate::word::{UserAddr, Watch, Word};

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Sleeps on a plain word until [`requeue_pi`](Self::requeue_pi) puts the caller in line for
    /// the PI lock `lock`, and on until it has that lock. The bitset of `watch` plays no part.
    ///
    /// # Errors
    ///
    /// As [`wait`](Self::wait). A signal is [`Error::Interrupted`] before the requeue, and
    /// [`Error::Busy`] after it, when the wait cannot be started again. [`Error::Invalid`] if the
    /// two words are one futex. A caller that gets an error is never the owner.
    pub fn wait_requeue_pi(
        &self,
        task: &T,
        watch: Watch,
        lock: Word,
        deadline: Option<Deadline>,
    ) -> Result<()> {
        self.block_for(task, &AwaitRequeue { watch, lock }, &deadline)
    }

    /// The async form of [`wait_requeue_pi`](Self::wait_requeue_pi).
    pub fn wait_requeue_pi_async<'a>(
        &'a self,
        task: &'a T,
        watch: Watch,
        lock: Word,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<()>> + 'a {
        self.wait_for(task, AwaitRequeue { watch, lock }, deadline)
    }

    /// If `from` holds its value, serves its first waiter and up to `more` others: the first takes
    /// the PI lock `lock` and is woken if the lock is free, and the rest get in line for it.
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`]; [`Error::Invalid`] on reaching a waiter that is not in
    /// [`wait_requeue_pi`](Self::wait_requeue_pi) for this lock; what [`lock_pi`](Self::lock_pi)
    /// would give a waiter. Those ahead of that waiter have been served.
    pub fn requeue_pi(&self, task: &T, from: Watch, lock: Word, more: usize) -> Result<Requeued> {
        let graph = self.graph()?;
        valid(from.is_valid() && from.word.addr != lock.addr)?;
        retry(task, || {
            self.try_requeue_pi(task, (&from, &lock, more), &mut Handover::new(graph, task))
        })
    }

    #[inline(never)]
    fn try_requeue_pi<'a>(
        &'a self,
        task: &T,
        (from, lock, more): (&Watch, &Word, usize),
        handover: &mut Handover<'a, T, L>,
    ) -> Attempt<Requeued> {
        let source = self.locate(task, from.word, Access::Read)?;
        let target = self.locate_lock(task, *lock)?;
        valid(source.key != target.key)?;
        self.check_move(source.bucket, target.bucket)?;
        source.word.compare(task.mm(), from.value)?;
        let suspect = Suspect::find(task, &target)?;

        let mut serve = || {
            let deadlocks = suspect.deadlocks(handover.lock(), &target);
            let mut pair = Pair::lock_to_move(source.bucket, target.bucket);
            source.word.compare(task.mm(), from.value)?;
            let Some(first) = next_for(&pair, &source.key, &target.key)? else {
                return Ok(Requeued::default());
            };
            let flags = if more == 0 { 0 } else { WAITERS };
            let bid = suspect.bid(task, &target, pair.target(), (first, flags))?;

            let won = matches!(bid, Bid::Won);
            let owner = if won {
                handover.wake_first(&mut pair, &source.key).map(Owner::new)
            } else {
                bid.owner(handover.change.take_owner(pair.target(), &target.key))
            };
            let count = more.saturating_add(usize::from(!won));
            let moved = line_up(&mut pair, &source, &target, count, |id| !won && deadlocks(id));
            handover.change.set_owner(pair.target(), &target.key, owner);
            handover.change.report_all(pair.target(), &target.key);
            Ok(Requeued { woken: won.into(), moved: moved? })
        };
        let served = serve();
        handover.change.keep(suspect.task);
        served
    }
}

/// The first waiter on `source`, which must be waiting for a requeue to `target`.
fn next_for<T, L: RawMutex>(
    bucket: &Locked<'_, T, L>,
    source: &Key,
    target: &Key,
) -> Result<Option<TaskId>> {
    let Some(first) = bucket.first(source) else { return Ok(None) };
    let first = QueuedEdge::of(first).ok_or(Error::Invalid)?;
    valid(first.node().kind.get() == Kind::RequeueToLock && first.is_aimed_at(target))?;
    Ok(Some(first.id))
}

/// Puts up to `count` waiters in line for a lock whose owner has been taken, and returns how many.
fn line_up<T, L: RawMutex>(
    pair: &mut Pair<'_, T, L>,
    source: &Site<'_, T, L>,
    target: &Site<'_, T, L>,
    count: usize,
    deadlocks: impl Fn(TaskId) -> bool,
) -> Result<usize> {
    let mut moved = 0;
    while moved < count
        && let Some(id) = next_for(pair, &source.key, &target.key)?
    {
        if deadlocks(id) {
            return Err(Error::Deadlock);
        }
        pair.move_first_as(&source.key, &target.key, Kind::Lock);
        moved += 1;
    }
    Ok(moved)
}

/// The goal of [`Futexes::wait_requeue_pi`].
#[derive(Clone, Copy)]
pub(crate) struct AwaitRequeue {
    pub(crate) watch: Watch,
    pub(crate) lock: Word,
}

impl<T: Task, L: RawMutex> Goal<T, L> for AwaitRequeue {
    const INTERRUPTED_IN_LINE: Error = Error::Busy;

    #[inline(never)]
    fn try_queue<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        blocker: Pin<&Blocker<'a, T, L>>,
        change: &mut Change<'a, T, L>,
    ) -> Attempt<bool> {
        let task = blocker.task();
        valid(self.watch.is_valid() && self.watch.word.addr != self.lock.addr)?;
        let target = futexes.locate_lock(task, self.lock)?.key;
        let site = futexes.locate(task, self.watch.word, Access::Read)?;
        site.word.compare(task.mm(), self.watch.value)?;
        valid(site.key != target)?;
        blocker.aim_at(target);
        blocker.enrol()?;
        let _shard = futexes.graph()?.lock_roster(task.id());
        let mut bucket = site.bucket.lock_to_add();
        site.word.compare(task.mm(), self.watch.value)?;
        blocker.join(change, &mut bucket, (&site.key, Kind::RequeueToLock), |had| had);
        Ok(true)
    }

    fn lock_word(&self) -> Option<UserAddr> {
        Some(self.lock.addr)
    }
}
