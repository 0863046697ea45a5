//! The word of a Linux PI lock, and its agreement with the graph.
//!
//! The word is zero, or its owner's thread id. With `WAITERS` set the owner unlocks through the
//! kernel. While the lock has waiters the graph knows the owner too, and a word that says otherwise
//! has been rewritten by the program.

use lock_api::RawMutex;

use crate::bucket::{Kind, Locked};
use crate::contract::lock_bits::{OWNER, OWNER_DIED, WAITERS};
use crate::contract::{
    Access, Error, Mm, Result, Size, Task, TaskId, Word, effective_priority, valid,
};
use crate::futexes::{Futexes, Site};
use crate::graph::{Claim, NewOwner, ownership, top_waiter};
use crate::user::{Attempt, Keys, Stop};

/// A PI lock, with the task that its word named a moment ago.
///
/// Finding that task may sleep, so it is done before any lock is taken. The task may have exited
/// since, so this is dropped after the locks too.
pub(super) struct PiLock<'s, 'a, T, L> {
    pub(super) site: &'s Site<'a, T, L>,
    pub(super) tid: TaskId,
    pub(super) owner: Result<T>,
}

/// What became of a try for a lock.
pub(super) enum Tried<'l, T> {
    /// The word now names the task that tried.
    Acquired,
    /// The word sends its owner's unlock to the kernel. If the graph has no owner yet, it is this.
    Held(Option<NewOwner<'l, T>>),
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Finds a PI lock for a task whose thread id fits in one.
    #[inline(always)] // As for `locate`.
    pub(super) fn locate_lock(
        &self,
        task: &T,
        keys: &Keys,
        word: &Word,
    ) -> Attempt<Site<'_, T, L>> {
        valid(word.size == Size::U32 && (1..=OWNER).contains(&task.local_id().0))?;
        self.locate(task, keys, word, Access::Write)
    }
}

impl<'s, 'a, T: Task, L: RawMutex> PiLock<'s, 'a, T, L> {
    pub(super) fn find_owner(task: &T, site: &'s Site<'a, T, L>) -> Attempt<Self> {
        let tid = TaskId(site.word.load(task.mm())? & OWNER);
        let owner = (tid.0 != 0).then(|| task.find(tid)).flatten().ok_or(Error::NoSuchTask);
        let owner = owner
            .and_then(|owner| if task.may_boost(&owner) { Ok(owner) } else { Err(Error::Denied) });
        Ok(Self { site, tid, owner })
    }

    /// Takes the lock for `taker`, with `flags` in its word, or makes it ready for a waiter. `task`
    /// is the caller.
    ///
    /// If the lock has waiters and is acquired, the caller makes `taker` its owner in the graph.
    pub(super) fn try_acquire(
        &self,
        task: &T,
        bucket: &Locked<'_, T, L>,
        taker: &T,
        flags: u64,
    ) -> Attempt<Tried<'_, T>> {
        let (mm, word, key) = (task.mm(), self.site.word, &self.site.key);
        let found = word.load(mm)?;
        let (named, tid) = (TaskId(found & OWNER), taker.local_id());
        let ownership = ownership(bucket, key);
        // The owner may have the same number in another PID namespace.
        let is_namesake =
            ownership.is_some_and(|o| u64::from(o.tid) == named.0 && o.owner != taker.id());
        if named == tid && !is_namesake {
            return Err(Error::Deadlock.into());
        }

        if let Some(kind) = bucket.first_kind(key) {
            let ownership = ownership.filter(|_| kind == Kind::Owned).ok_or(Error::Invalid)?;
            let has_died = ownership.claim == Claim::OwnerDied;
            // An exiting owner's robust list clears its id before the graph passes the lock on.
            let is_dying = found & (OWNER | OWNER_DIED) == OWNER_DIED;
            valid(named.0 == ownership.tid.into() || has_died || is_dying)?;

            let is_pending = ownership.claim != Claim::Held && ownership.owner != taker.id();
            let outranks = |top| effective_priority(taker) > top;
            if is_pending && top_waiter(bucket, key).is_some_and(|top| outranks(top.priority())) {
                let died = if has_died { OWNER_DIED } else { found & OWNER_DIED };
                word.replace(mm, found, tid.0 | WAITERS | died)?;
                return Ok(Tried::Acquired);
            }
            return Ok(Tried::Held(None));
        }

        if named.0 == 0 {
            word.replace(mm, found, (found & OWNER_DIED) | tid.0 | flags)?;
            return Ok(Tried::Acquired);
        }
        if named != self.tid {
            return Err(Stop::Raced);
        }
        word.replace(mm, found, found | WAITERS)?;
        let owner = self.owner.as_ref().map_err(|error| *error)?;
        // A task of another address space could never unlock a private word.
        if key.is_private() && owner.mm().id() != mm.id() && !owner.state().has_exited() {
            return Err(Error::Denied.into());
        }
        Ok(Tried::Held(Some(NewOwner { task: owner, tid: named.0 as u32, is_running: false })))
    }

    /// What it means that the graph refused the owner, as one that has exited. Its robust list may
    /// have marked the word since it was read, and then the lock is free.
    pub(super) fn owner_is_gone(&self, task: &T) -> Stop {
        match self.site.word.load(task.mm()) {
            Ok(found) if found & OWNER == self.tid.0 => Error::NoSuchTask.into(),
            _ => Stop::Raced,
        }
    }
}
