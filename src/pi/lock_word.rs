//! The word of a Linux PI lock, and its agreement with the graph.
//!
//! The word is zero, or its owner's id. With `WAITERS` set the owner unlocks through the kernel.
//! While the lock has waiters the graph knows the owner too, and a word that says otherwise has
//! been rewritten by the program.

use lock_api::RawMutex;

use crate::bucket::Locked;
use crate::error::{Error, Result, valid};
use crate::futexes::{Futexes, Site};
use crate::graph::{Change, Owner, pledge_of};
use crate::mm::{Access, Mm};
use crate::node::Kind;
use crate::task::{Task, TaskId};
use crate::user::{Attempt, Setback};
use crate::word::lock_bits::{OWNER, OWNER_DIED, WAITERS};
use crate::word::{Size, Word};

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Finds a PI lock for a task whose id fits in one.
    pub(super) fn locate_lock(&self, task: &T, word: Word) -> Result<Site<'_, T, L>> {
        valid(word.size == Size::U32 && (1..=OWNER).contains(&task.id().0))?;
        self.locate(task, word, Access::Write)
    }
}

/// The owner that a lock word names. It is looked up before any lock is taken, since that may sleep.
pub(super) struct Suspect<T> {
    id: TaskId,
    /// It may have exited since, so it is dropped after the graph is unlocked.
    pub(super) task: Option<T>,
}

/// What became of a bid for a lock.
pub(super) enum Bid<'s, T> {
    /// The word now names the bidder.
    Won,
    /// The word sends its owner's unlock to the kernel. If the graph has no owner yet, it is this.
    Lost(Option<&'s T>),
}

impl<T: Task> Bid<'_, T> {
    /// The owner to give the lock once it has waiters, given the one that the graph `had`.
    pub(super) fn owner(&self, had: Option<Owner<T>>) -> Option<Owner<T>> {
        match self {
            Self::Lost(Some(task)) => Some(Owner::new(T::clone(task))),
            _ => had,
        }
    }
}

impl<T: Task> Suspect<T> {
    pub(super) fn find<L: RawMutex>(task: &T, site: &Site<'_, T, L>) -> Attempt<Self> {
        let id = TaskId(site.word.load(task.mm())? & OWNER);
        Ok(Self { id, task: (id.0 != 0).then(|| task.find(id)).flatten() })
    }

    /// Returns a test of whether a task that joined the lock's waiters would wait for itself, or
    /// behind too long a chain. No lock but the graph's is held.
    #[inline(never)]
    pub(super) fn deadlocks<L: RawMutex>(
        &self,
        change: &mut Change<'_, T, L>,
        site: &Site<'_, T, L>,
    ) -> impl Fn(TaskId) -> bool + use<T, L> {
        let owner =
            pledge_of(&site.bucket.lock(), &site.key).map_or(self.id, |pledge| pledge.owner);
        // A task that is about to wait for an owner waits for none yet, so it can only be the end.
        let end = if owner.0 == 0 { Some(owner) } else { change.chain_end(owner) };
        move |waiter| end.is_none_or(|end| end == waiter)
    }

    /// Takes the lock for `bidder`, with `flags` in its word, or makes it ready for a waiter.
    /// The graph lock is held.
    #[inline(always)]
    pub(super) fn bid<L: RawMutex>(
        &self,
        task: &T,
        site: &Site<'_, T, L>,
        bucket: &Locked<'_, T, L>,
        (bidder, flags): (TaskId, u64),
    ) -> Attempt<Bid<'_, T>> {
        let mm = task.mm();
        let found = site.word.load(mm)?;
        let named = TaskId(found & OWNER);
        if named == bidder {
            return Err(Error::Deadlock.into());
        }
        if let Some(first) = bucket.first(&site.key) {
            valid(first.kind.get() == Kind::Lock)?;
            let pledge = pledge_of(bucket, &site.key).ok_or(Error::Invalid)?;
            // An exiting owner's robust list clears its id before the graph passes the lock on.
            let is_dying = found & (OWNER | OWNER_DIED) == OWNER_DIED;
            valid(named == pledge.owner || pledge.to_heir || is_dying)?;
            return Ok(Bid::Lost(None));
        }
        if named.0 == 0 {
            site.word.replace(mm, found, (found & OWNER_DIED) | bidder.0 | flags)?;
            return Ok(Bid::Won);
        }
        if named != self.id {
            return Err(Setback::Raced);
        }
        site.word.replace(mm, found, found | WAITERS)?;
        let owner = self.task.as_ref().filter(|owner| !owner.state().has_departed());
        let owner = owner.ok_or(Error::NoSuchTask)?;
        // A task of another address space could never unlock a private word.
        if site.key.is_private() && owner.mm().id() != mm.id() {
            return Err(Error::Denied.into());
        }
        Ok(Bid::Lost(Some(owner)))
    }
}
