//! Zircon's futexes: private 32-bit words whose callers name the owner. The word is never written.

use core::pin::Pin;

use lock_api::RawMutex;

use super::wait::Goal;
use crate::bucket::{Locked, Pair};
use crate::error::{Result, valid};
use crate::flow::run_both;
use crate::futexes::{Futexes, Site};
use crate::graph::{Blocker, Change, Handover, Owner, pledge_of};
use crate::key::Key;
use crate::node::Kind;
use crate::task::{Task, TaskId};
use crate::user::{Attempt, UserWord, retry};
use crate::word::{Bitset, Size, UserAddr};

/// Whom a wake or requeue wakes, and who then owns the futex.
#[derive(Clone, Copy)]
pub(crate) enum Wake {
    /// So many; nobody.
    Release(usize),
    /// One; that one.
    SingleOwner,
}

pub(crate) struct NamedRequeue<'o, T> {
    pub(crate) from: UserAddr,
    pub(crate) expected: u32,
    pub(crate) wake: Wake,
    pub(crate) to: UserAddr,
    pub(crate) move_count: usize,
    /// The new owner of `to`. An error is returned only if the word holds its value.
    pub(crate) owner: Result<Option<&'o T>>,
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    pub(crate) fn wake_named(&self, task: &T, addr: UserAddr, wake: Wake) -> Result<()> {
        let (graph, site) = (self.graph()?, self.locate_named(task, addr)?);
        if !site.bucket.may_have_waiters() {
            return Ok(());
        }
        retry(task, || {
            let mut handover = Handover::new(graph, task);
            handover.lock_if(matches!(wake, Wake::SingleOwner) || is_owned(&site));
            let mut bucket = site.bucket.lock();
            handover.change.cover(&bucket, &site.key)?;
            let woken = release(&mut handover, &mut bucket, &site.key, wake)?;
            handover.crown(&bucket, &site.key, woken);
            Ok(())
        })
    }

    pub(crate) fn requeue_named(&self, task: &T, op: &NamedRequeue<'_, T>) -> Result<()> {
        let graph = self.graph()?;
        let (from, to) = (self.locate_named(task, op.from)?, self.locate_named(task, op.to)?);
        valid(from.key != to.key)?;
        retry(task, || {
            from.word.compare(task.mm(), op.expected.into())?;
            let owner = op.owner?;
            let names_owner = owner.is_some() || matches!(op.wake, Wake::SingleOwner);
            let mut handover = Handover::new(graph, task);
            handover.lock_if(names_owner || is_owned(&from) || is_owned(&to));
            let shard = owner.map(|owner| (owner.id(), graph.lock_roster(owner.id())));
            let mut pair = Pair::lock_to_move(from.bucket, to.bucket);
            handover.change.cover(&pair, &from.key)?;
            handover.change.cover(pair.target(), &to.key)?;
            from.word.compare(task.mm(), op.expected.into())?;
            if let Some((id, shard)) = &shard {
                valid(!shard.waits_on(*id, &pair, &from.key))?;
                valid(!shard.waits_on(*id, pair.target(), &to.key))?;
            }

            let woken = release(&mut handover, &mut pair, &from.key, op.wake)?;
            handover.change.take_owner(pair.target(), &to.key);
            pair.move_waiters(&from.key, &to.key, Kind::Named, op.move_count);
            handover.change.set_owner(pair.target(), &to.key, unless_departed(owner));
            run_both(
                &mut (&mut handover, &mut pair),
                |(handover, pair)| handover.crown(pair, &from.key, woken),
                |(handover, pair)| handover.change.report_all(pair.target(), &to.key),
            );
            Ok(())
        })
    }

    pub(crate) fn owner_of_named(&self, task: &T, addr: UserAddr) -> Result<Option<TaskId>> {
        self.graph()?;
        let site = self.locate_named(task, addr)?;
        Ok(pledge_of(&site.bucket.lock(), &site.key).map(|pledge| pledge.owner))
    }

    fn locate_named(&self, task: &T, addr: UserAddr) -> Result<Site<'_, T, L>> {
        let word = UserWord::new(task.mm(), addr, Size::U32)?;
        valid(word.addr().0 != 0)?;
        let key = Key::named(task.mm(), word.addr());
        Ok(Site { word, key, bucket: self.private_table().bucket(&key) })
    }
}

/// A guess at whether a call needs the graph lock. [`Change::cover`] catches a wrong one.
fn is_owned<T, L: RawMutex>(site: &Site<'_, T, L>) -> bool {
    pledge_of(&site.bucket.lock(), &site.key).is_some()
}

/// A task that has exited counts as no owner. The graph lock is held if there is a task.
fn unless_departed<T: Task>(owner: Option<&T>) -> Option<Owner<T>> {
    owner.filter(|task| !task.state().has_departed()).cloned().map(Owner::new)
}

/// Takes the futex from its owner and wakes. Returns the task that is to own it next.
fn release<'a, T: Task, L: RawMutex>(
    handover: &mut Handover<'a, T, L>,
    bucket: &mut Locked<'a, T, L>,
    key: &Key,
    wake: Wake,
) -> Result<Option<T>> {
    let had_owner = handover.change.take_owner(bucket, key).is_some();
    let Wake::Release(count) = wake else { return Ok(handover.wake_first(bucket, key)) };
    if had_owner {
        // Now, since the waiters are out of reach once they are woken.
        handover.change.report_all(bucket, key);
    }
    handover.wakeups.wake(bucket, key, Kind::Named, Bitset::ANY, count).map(|_| None)
}

/// The goal of a wait on a Zircon futex.
pub(crate) struct AwaitWake<'o, T> {
    pub(crate) addr: UserAddr,
    pub(crate) expected: u32,
    /// The futex's new owner. An error is returned only if the word holds its value.
    pub(crate) owner: Result<Option<&'o T>>,
}

impl<T: Task, L: RawMutex> Goal<T, L> for AwaitWake<'_, T> {
    #[inline(never)]
    fn try_queue<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        blocker: Pin<&Blocker<'a, T, L>>,
        change: &mut Change<'a, T, L>,
    ) -> Attempt<bool> {
        let task = blocker.task();
        let (graph, site) = (futexes.graph()?, futexes.locate_named(task, self.addr)?);
        site.word.compare(task.mm(), self.expected.into())?;
        let owner = self.owner?;
        let owner_id = owner.map(T::id);
        valid(owner_id != Some(task.id()))?;
        blocker.enrol()?;

        change.lock_if(owner.is_some() || is_owned(&site));
        // The owner's shard keeps it from starting to wait. With no owner there may be no graph
        // lock, and the caller's own shard stands in for it.
        let shard = graph.lock_roster(owner_id.unwrap_or(task.id()));
        let mut bucket = site.bucket.lock_to_add();
        change.cover(&bucket, &site.key)?;
        site.word.compare(task.mm(), self.expected.into())?;
        valid(owner_id.is_none_or(|id| !shard.waits_on(id, &bucket, &site.key)))?;
        blocker.join(change, &mut bucket, (&site.key, Kind::Named), |_| unless_departed(owner));
        Ok(true)
    }

    fn lock_word(&self) -> Option<UserAddr> {
        None
    }
}
