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

use super::edge::{EdgeRef, link_of, ownership};
use super::ownership::Detached;
use super::update::{Check, Links, Update};
use crate::bucket::{Hasher, Kind, Locked, Unqueued};
use crate::contract::{Task, TaskId};
use crate::key::Key;

/// Where a search gives up when no `chain_limit` applies. A rival could extend a chain for ever.
const LONGEST_SEARCH: usize = 1 << 20;

/// A link: the task that waits, and the clock of its bucket when it came to wait for its owner.
type Link = (TaskId, u64);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Chain {
    /// It ends, or runs into a cycle that does not concern the search.
    Ends,
    /// It comes back to the futex by the link `last`. Searches that find one cycle at the same
    /// time agree on `victim`, the unchecked link with the highest task id.
    Cycle {
        last: Link,
        victim: Link,
    },
    TooLong,
}

/// What lies behind the owner of a lock that waiters are about to be requeued to.
pub(crate) struct Lookahead(Chain);

impl Lookahead {
    /// Whether the requeue of `edge` would close a cycle, or put it behind too long a chain.
    pub(crate) fn refuses<T>(&self, edge: EdgeRef<'_, T>) -> bool {
        match self.0 {
            Chain::Ends => false,
            Chain::Cycle { last, .. } => last == (edge.id, edge.joined.get()),
            Chain::TooLong => true,
        }
    }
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
            self.check_later(bucket.bucket(), key, Links { owner, stamp, is_limited });
        } else {
            detached.ownership.checked = stamp;
        }
    }

    /// Searches the chain from `owner` before a PI requeue. No lock is held, so a check follows it.
    pub(crate) fn look_ahead(&self, owner: Option<TaskId>) -> Lookahead {
        Lookahead(
            owner.map_or(Chain::Ends, |owner| self.search(owner, None, self.graph.chain_limit)),
        )
    }

    /// Makes a check, and returns whether its futex now closes a cycle.
    pub(super) fn run_check(&self, check: &Check<'_, T, L>) -> bool {
        let Links { owner, is_limited, .. } = check.links;
        let limit = if is_limited { self.graph.chain_limit } else { LONGEST_SEARCH };
        match self.search(owner, Some(check), limit) {
            Chain::Ends => self.pass(check, false),
            Chain::Cycle { last, victim } => {
                let _ = self.cut(victim.0, Some(victim.1)) || self.cut(last.0, Some(last.1));
                self.pass(check, false)
            }
            Chain::TooLong if is_limited && self.cut(self.caller_id, None) => false,
            Chain::TooLong => self.pass(check, check.key.is_zircon()),
        }
    }

    /// Lets the links of `check` lend their priority, unless the futex `closes_cycle` or has been
    /// found to. Returns whether it does.
    #[inline(never)] // As for `Update::walk`.
    fn pass(&self, check: &Check<'_, T, L>, closes_cycle: bool) -> bool {
        let (bucket, key, Links { owner, stamp, .. }) =
            (&mut check.bucket.lock(), check.key, check.links);
        // A futex that has got another owner since is the business of whoever gave it one.
        let Some(found) = ownership(bucket, key).filter(|o| o.since <= stamp) else { return false };
        let closes_cycle = closes_cycle || found.closes_cycle;
        // The first walk reports the caller. The second carries its boost, whoever has lent it.
        self.walk_from(self.caller_id, 0);
        self.walk_from(owner, 1);
        self.amend(bucket, key, |ownership| {
            ownership.checked = ownership.checked.max(stamp);
            ownership.closes_cycle = closes_cycle;
        });
        closes_cycle
    }

    /// Follows the chain from `owner`.
    ///
    /// Links come and go meanwhile, so one pass can piece together a cycle that never was. A bad
    /// result is believed when two passes meet the same links, or after four that are all bad.
    #[inline(never)] // As for `Update::walk`.
    fn search(&self, owner: TaskId, check: Option<&Check<'_, T, L>>, limit: usize) -> Chain {
        let (mut passes, mut before) = (0, 0);
        loop {
            let mut fingerprint = 0;
            let chain = self.follow(owner, check, limit, &mut fingerprint);
            passes += 1;
            if chain == Chain::Ends || fingerprint == before || passes == 4 {
                return chain;
            }
            before = fingerprint;
        }
    }

    /// Makes one pass, and hashes the links that it meets into `fingerprint`.
    fn follow(
        &self,
        mut task: TaskId,
        check: Option<&Check<'_, T, L>>,
        limit: usize,
        fingerprint: &mut usize,
    ) -> Chain {
        let (mut victim, mut landmark) = ((TaskId(0), 0), task);
        for steps in 1..=limit {
            let Some(visit) = &self.graph.visit(task) else { return Chain::Ends };
            self.report(&visit.bucket, visit.edge);
            let link = link_of(&visit.bucket, visit.edge).map(|(link, _)| link);
            let last = (task, visit.edge.joined.get().max(link.map_or(0, |link| link.since)));
            *fingerprint = Hasher::new(0).hash(*fingerprint as u64 ^ task.0, last.1);
            let Some(link) = link else {
                let awaits_requeue = check.is_none() && visit.edge.node().kind() == Kind::RequeuePi;
                return if awaits_requeue {
                    Chain::Cycle { last, victim: last }
                } else {
                    Chain::Ends
                };
            };
            let is_unchecked = last.1 > link.checked;
            if is_unchecked {
                victim = victim.max(last);
            }
            let is_back = |check: &&Check<'_, T, L>| {
                ptr::eq(check.bucket, visit.bucket.bucket())
                    && *check.key == visit.edge.node().key()
            };
            if let Some(check) = check.filter(is_back) {
                // With another owner here there is no cycle. With the link here checked, the cycle
                // is for another check to cut.
                let is_ours = link.since <= check.links.stamp && is_unchecked;
                return if is_ours { Chain::Cycle { last, victim } } else { Chain::Ends };
            }
            // Brent's cycle detection: remember one task, and move on at each power of two.
            task = link.owner;
            if task == landmark {
                return Chain::Ends;
            }
            if steps.is_power_of_two() {
                landmark = task;
            }
        }
        Chain::TooLong
    }

    /// Breaks the link that the task `id` made at `stamp`, and returns whether it is gone. A link
    /// that has passed its check stays.
    ///
    /// A waiter for a Linux lock is refused. A Zircon futex keeps its owner, and lends it nothing.
    #[inline(never)] // As for `Update::walk`.
    fn cut(&self, id: TaskId, stamp: Option<u64>) -> bool {
        let Some(visit) = &mut self.graph.visit(id) else { return true };
        let (edge, key) = (visit.edge, visit.edge.node().key());
        let Some((link, _)) = link_of(&visit.bucket, edge) else { return true };
        if stamp.is_some_and(|stamp| stamp != edge.joined.get().max(link.since)) {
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
            self.unpark(edge);
            // SAFETY: the edge is in this bucket and holds no ownership, and is not used again.
            unsafe { visit.bucket.remove(edge.node(), Unqueued::Deadlocked) };
            self.attach(owner, &mut visit.bucket, &key);
        }
        true
    }
}
