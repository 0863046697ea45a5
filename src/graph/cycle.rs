//! Finding cycles of owners, with no lock that covers a whole chain.
//!
//! A new link, from a waiter to an owner, is first only made visible. It lends nothing and is not
//! reported until a *check* has followed the chain from that owner, and has not come back. Of the
//! links that make up a cycle, the one that came last is checked with all the others in view, so no
//! cycle is missed.
//!
//! Most owners are blocked on nothing, and need no search. A task sets its
//! `TaskState::may_wait_for_owner` before fence W of its bucket, and reads its owner's after it. So
//! of the tasks that form a cycle, at least one sees a flag and searches.
//!
//! A search also brings the kernel's view of each link that it passes up to date. So the reports
//! form no cycle either, even while those of a crowd are behind.

use core::ptr;

use lock_api::RawMutex;

use super::edge::{link_of, ownership};
use super::ownership::Detached;
use super::update::{Check, Update};
use crate::bucket::{Hasher, Locked, Unqueued};
use crate::contract::{Task, TaskId};
use crate::key::Key;

/// Where a search gives up when no `chain_limit` applies. A rival could extend a chain for ever.
const LONGEST_SEARCH: usize = 1 << 20;

/// A link: the task that waits, and when it joined its futex.
type Link = (TaskId, u64);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Chain {
    /// It ends at this task, or runs into a cycle that does not concern the search.
    EndsAt(Option<TaskId>),
    /// It comes back to the futex by the link `last`. Searches that find one cycle at the same
    /// time agree on `victim`, the unchecked link with the highest task id.
    Cycle {
        last: Link,
        victim: Link,
        fingerprint: usize,
    },
    TooLong {
        fingerprint: usize,
    },
}

impl<'a, T: Task, L: RawMutex> Update<'a, T, L> {
    /// Passes the futex's new links at once if its owner is blocked on nothing, and otherwise
    /// notes that they are to be checked.
    pub(super) fn check_links(
        &self,
        bucket: &Locked<'a, T, L>,
        key: &Key,
        detached: &mut Detached<'a, T, L>,
        is_limited: bool,
    ) {
        let (owner, stamp) = (detached.ownership.owner, bucket.now());
        let is_too_long = is_limited && self.graph.chain_limit == 0;
        if detached.may_be_blocked() || is_too_long {
            let bucket = bucket.bucket();
            self.check.set(Some(Check { bucket, key: *key, owner, stamp, is_limited }));
        } else {
            detached.ownership.checked = stamp;
        }
    }

    /// Returns a test of whether a task that came to wait for `owner` would close a cycle, or wait
    /// behind too long a chain. No lock is held, so a check must follow.
    pub(crate) fn would_deadlock(
        &self,
        owner: Option<TaskId>,
    ) -> impl Fn(TaskId) -> bool + use<T, L> {
        let chain = owner
            .map_or(Chain::EndsAt(None), |owner| self.search(owner, None, self.graph.chain_limit));
        move |waiter| !matches!(chain, Chain::EndsAt(end) if end != Some(waiter))
    }

    #[inline(never)] // As for `Update::walk`.
    pub(super) fn run_check(&self, check: &Check<'a, T, L>) {
        let limit = if check.is_limited { self.graph.chain_limit } else { LONGEST_SEARCH };
        let chain = self.search(check.owner, Some(check), limit);
        match chain {
            Chain::EndsAt(_) => {}
            Chain::Cycle { last, victim, .. } => {
                let _ = self.cut(victim.0, Some(victim.1)) || self.cut(last.0, Some(last.1));
            }
            Chain::TooLong { .. } if check.is_limited && self.cut(self.caller_id, None) => return,
            Chain::TooLong { .. } => {}
        }

        let (mut bucket, key) = (check.bucket.lock(), &check.key);
        // A futex that has got another owner since is the business of whoever gave it one.
        let Some(found) = ownership(&bucket, key).filter(|o| o.since <= check.stamp) else {
            return;
        };
        let closes_cycle =
            found.closes_cycle || (key.is_zircon() && matches!(chain, Chain::TooLong { .. }));
        if closes_cycle {
            self.report_later(check.bucket, key);
        }
        // The first walk reports the caller. The second carries its boost, whoever has lent it.
        self.walk_from(self.caller_id, 0);
        self.walk_from(check.owner, 1);
        self.amend(&mut bucket, key, |ownership| {
            ownership.checked = ownership.checked.max(check.stamp);
            ownership.closes_cycle = closes_cycle;
        });
    }

    /// Follows the chain from `owner`.
    ///
    /// Links come and go meanwhile, so one pass can piece together a cycle that never was. A bad
    /// result is believed when two passes meet the same links, or after four that are all bad.
    fn search(&self, owner: TaskId, check: Option<&Check<'a, T, L>>, limit: usize) -> Chain {
        let mut chain = self.follow(owner, check, limit);
        for _ in 1..4 {
            let before = chain;
            if !matches!(before, Chain::EndsAt(_)) {
                chain = self.follow(owner, check, limit);
            }
            if chain == before {
                break;
            }
        }
        chain
    }

    fn follow(&self, mut task: TaskId, check: Option<&Check<'a, T, L>>, limit: usize) -> Chain {
        let (hasher, mut fingerprint) = (Hasher::new(0), 0);
        let (mut victim, mut landmark) = (None, task);
        for steps in 1..=limit {
            let Some(visit) = self.graph.visit(task) else { return Chain::EndsAt(Some(task)) };
            self.report(&visit.bucket, visit.edge);
            let Some((link, _)) = link_of(&visit.bucket, visit.edge) else {
                return Chain::EndsAt(Some(task));
            };
            let last = (task, visit.edge.joined.get());
            fingerprint =
                hasher.hash(fingerprint as u64 ^ task.0, last.1 ^ link.since.rotate_left(32));
            victim = victim.max((last.1 > link.checked).then_some(last));
            let is_back = |check: &&Check<'a, T, L>| {
                ptr::eq(check.bucket, visit.bucket.bucket()) && check.key == visit.edge.node().key()
            };
            if let Some(check) = check.filter(is_back) {
                // With another owner here there is no cycle. With the link here checked, the cycle
                // is for another check to cut.
                return match victim.filter(|_| link.since <= check.stamp && last.1 > link.checked) {
                    Some(victim) => Chain::Cycle { last, victim, fingerprint },
                    None => Chain::EndsAt(None),
                };
            }
            // Brent's cycle detection: remember one task, and move on at each power of two.
            task = link.owner;
            if task == landmark {
                return Chain::EndsAt(None);
            }
            if steps.is_power_of_two() {
                landmark = task;
            }
        }
        Chain::TooLong { fingerprint }
    }

    /// Breaks the link that the task `id` made when it `joined`, and returns whether it is gone. A
    /// link that has passed its check stays.
    ///
    /// A waiter for a Linux lock is refused. A Zircon futex keeps its owner, and lends it nothing.
    fn cut(&self, id: TaskId, joined: Option<u64>) -> bool {
        let Some(mut visit) = self.graph.visit(id) else { return true };
        let (edge, key) = (visit.edge, visit.edge.node().key());
        let Some((link, _)) = link_of(&visit.bucket, edge) else { return true };
        if joined.is_some_and(|joined| joined != edge.joined.get()) {
            return true;
        }
        if edge.joined.get() <= link.checked {
            return false;
        }
        if key.is_zircon() {
            self.amend(&mut visit.bucket, &key, |ownership| ownership.closes_cycle = true);
        } else {
            self.report_owner(edge, None);
            let owner = &mut self.detach(&mut visit.bucket, &key);
            if id != self.caller_id {
                self.unpark(edge);
            }
            // SAFETY: the edge is in this bucket and holds no ownership, and is not used again.
            unsafe { visit.bucket.remove(edge.node(), Unqueued::Deadlocked) };
            self.attach(owner, &mut visit.bucket, &key);
        }
        true
    }
}
