//! An edit of the graph that also wakes tasks: an unlock, a Zircon wake, or an owner's exit.

use lock_api::RawMutex;

use super::change::{Change, Graph};
use super::edge::{Owner, QueuedEdge, edges};
use crate::bucket::Locked;
use crate::flow::{run_both, run_to_end};
use crate::key::Key;
use crate::node::{Kind, Queued};
use crate::sync::Ordering;
use crate::task::Task;
use crate::waiter::lock_bucket_of;
use crate::wakeups::Wakeups;

/// Its drop updates the other tasks, unlocks, unparks, and only then lowers the caller and lets it
/// be preempted. Otherwise the caller could lose the CPU while an owner still waits for its unpark.
pub(crate) struct Handover<'a, T: Task, L: RawMutex> {
    pub(crate) change: Change<'a, T, L>,
    pub(crate) wakeups: Wakeups<'a, T, L>,
    caller: &'a T,
    cpu: Option<HeldCpu<'a, T>>,
}

/// Preemption is off until this is dropped.
struct HeldCpu<'a, T: Task>(&'a T);

impl<T: Task> Drop for HeldCpu<'_, T> {
    fn drop(&mut self) {
        self.0.enable_preemption();
    }
}

impl<'a, T: Task, L: RawMutex> Handover<'a, T, L> {
    /// A handover that has yet to take the graph lock.
    #[inline]
    pub(crate) fn new(graph: &'a Graph<T, L>, task: &'a T) -> Self {
        Self { change: Change::new(graph), wakeups: Wakeups::new(), caller: task, cpu: None }
    }

    /// Takes the graph lock. No lock is held.
    pub(crate) fn lock(&mut self) -> &mut Change<'a, T, L> {
        self.caller.disable_preemption();
        self.cpu = Some(HeldCpu(self.caller));
        self.change.lock()
    }

    /// As [`Change::lock_if`].
    pub(crate) fn lock_if(&mut self, meets_owner: bool) {
        if meets_owner {
            self.lock();
        }
    }

    /// Wakes the first waiter of a futex that has no owner, and returns its task. It is not plain.
    pub(crate) fn wake_first(&mut self, bucket: &mut Locked<'a, T, L>, key: &Key) -> Option<T> {
        let first = QueuedEdge::of(bucket.first(key)?)?;
        let (task, node) = (first.task.clone(), first.node().as_ptr());
        // SAFETY: the node is in this locked bucket, and is not used again.
        unsafe {
            if self.change.reports() {
                // The task must not return from its wait while the kernel has it down as blocked.
                self.wakeups.postpone(bucket, Queued::new(node));
            } else {
                self.wakeups.claim(bucket, Queued::new(node));
            }
        }
        Some(task)
    }

    /// Makes `woken`, the result of [`wake_first`](Self::wake_first), the owner of the futex.
    pub(crate) fn crown(&mut self, bucket: &Locked<'a, T, L>, key: &Key, woken: Option<T>) {
        self.change.set_owner(bucket, key, woken.clone().map(Owner::new));
        run_both(
            &mut self.change,
            |change| woken.iter().for_each(|task| change.report(task, None)),
            |change| change.report_all(bucket, key),
        );
    }

    /// Passes on a futex whose owner is gone. A Zircon futex gets no new one.
    ///
    /// The first waiter for a PI lock becomes its *heir*. The old owner may have no mapping of the
    /// word, so the heir is unparked to write it. Until then it stays queued, and is the owner that
    /// the other waiters boost.
    pub(super) fn bequeath(&mut self, bucket: &Locked<'a, T, L>, key: &Key) {
        let heir =
            edges(bucket, key).find(|edge| edge.node().kind.get() == Kind::Lock && !edge.is_heir());
        if let Some(heir) = heir {
            let owner = Owner { task: heir.task.clone(), is_heir: true };
            heir.is_heir.store(true, Ordering::Relaxed);
            self.wakeups.nudge(heir.node());
            self.change.set_owner(bucket, key, Some(owner));
        }
        self.change.report_all(bucket, key);
    }

    /// Keeps the caller out of the next steps, if they would lower it ahead of an unpark.
    #[inline(never)]
    fn defer_caller(&mut self) -> bool {
        let (id, inherited) = (self.caller.id(), self.caller.state().inherited());
        let falls = self.change.donors().is_some_and(|donors| donors.highest(id) < inherited);
        let defers = falls && !self.wakeups.is_empty();
        if defers {
            self.change.unmark(id);
        }
        defers
    }

    /// Unparks. Then it takes the graph lock again for a deferred caller and returns `true`, or
    /// lets the CPU go.
    #[inline(never)]
    fn unpark(&mut self, is_deferred: &mut bool) -> bool {
        self.wakeups.unpark();
        let resumes = core::mem::take(is_deferred);
        if resumes {
            self.change.lock().mark(self.caller);
        } else {
            self.cpu = None;
        }
        resumes
    }

    /// Passes on one of the caller's futexes. Returns whether it had one.
    #[inline(never)]
    fn disown_one(&mut self) -> bool {
        let id = self.caller.id();
        let Some((edge, _)) = self.lock().donors().and_then(|donors| donors.of(id).next()) else {
            return false;
        };
        // SAFETY: a pledged edge is queued in a bucket of this graph's futexes, and a table that
        // has a waiter in it is not freed.
        let Some(bucket) = (unsafe { lock_bucket_of(&edge.node) }) else { return false };
        let key = edge.node.key.get();
        self.change.take_owner(&bucket, &key);
        self.bequeath(&bucket, &key);
        true
    }
}

impl<T: Task, L: RawMutex> Drop for Handover<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        let mut is_deferred = self.defer_caller();
        run_to_end(|| self.change.step() || self.unpark(&mut is_deferred));
    }
}

impl<T: Task, L: RawMutex> Graph<T, L> {
    /// Passes on every futex that `task` owns. Nobody can name it as an owner meanwhile, nor
    /// afterwards unless it `lives_on`.
    pub(crate) fn disown_all(&self, task: &T, lives_on: bool) {
        run_to_end(|| {
            let mut handover = Handover::new(self, task);
            let had_one = handover.disown_one();
            task.state().set_departed(had_one || !lives_on);
            had_one
        });
    }
}
