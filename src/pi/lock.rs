//! Taking and releasing a Linux PI lock.

use core::pin::Pin;

use lock_api::RawMutex;

use super::lock_word::{Bid, Suspect};
use super::wait::Goal;
use crate::error::{Error, Result, valid};
use crate::futexes::{Futexes, Site};
use crate::graph::{Blocker, Change, Handover, first_edge, pledge_of};
use crate::node::Kind;
use crate::sleep::Cancel;
use crate::task::Task;
use crate::time::Deadline;
use crate::user::{self, Attempt, retry};
use crate::word::lock_bits::{OWNER, WAITERS};
use crate::word::{Size, UserAddr, Word};

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Takes the PI lock `word`, and lends the caller's priority to its owner meanwhile.
    ///
    /// On success the word holds the caller's id, and `OWNER_DIED` if the last owner exited with
    /// the lock. A caller that gets an error is never the owner.
    ///
    /// # Errors
    ///
    /// - [`Error::Deadlock`]: the caller is the owner, or the owners form a cycle or too long a chain.
    /// - [`Error::NoSuchTask`]: the word names a task that is gone.
    /// - [`Error::Denied`]: the word is private, and names a task of another address space.
    /// - [`Error::Invalid`]: the word is not 32 bits, has a plain waiter in front, or has been
    ///   rewritten to name another owner; or the task is in another PI or Zircon wait.
    /// - [`Error::TimedOut`], [`Error::Interrupted`].
    /// - [`Error::Unsupported`], as for every PI call, without [`Task::INHERITANCE`].
    pub fn lock_pi(&self, task: &T, word: Word, deadline: Option<Deadline>) -> Result<()> {
        self.block_for(task, &AwaitLock(word), &deadline)
    }

    /// The async form of [`lock_pi`](Self::lock_pi).
    pub fn lock_pi_async<'a>(
        &'a self,
        task: &'a T,
        word: Word,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<()>> + 'a {
        self.wait_for(task, AwaitLock(word), deadline)
    }

    /// Takes the PI lock `word` if nobody has it.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`]; otherwise as [`lock_pi`](Self::lock_pi), but that no chain is walked.
    #[inline(never)]
    pub fn try_lock_pi(&self, task: &T, word: Word) -> Result<()> {
        let graph = self.graph()?;
        retry(task, || {
            let site = self.locate_lock(task, word)?;
            let suspect = Suspect::find(task, &site)?;
            let mut change = Change::new(graph);
            change.lock();
            match suspect.bid(task, &site, &site.bucket.lock(), (task.id(), 0))? {
                Bid::Won => Ok(()),
                Bid::Lost(_) => Err(Error::Busy.into()),
            }
        })
    }

    /// Hands the PI lock `word` to its most urgent waiter, or frees it if it has none.
    ///
    /// # Errors
    ///
    /// [`Error::Denied`] unless the word names the caller; [`Error::Invalid`] if a plain waiter is
    /// in front, or the waiters wait for another owner.
    #[inline(never)]
    pub fn unlock_pi(&self, task: &T, word: Word) -> Result<()> {
        let graph = self.graph()?;
        retry(task, || {
            let found = user::read(task, word.addr, Size::U32)?;
            if found & OWNER != task.id().0 {
                return Err(Error::Denied.into());
            }
            let site = self.locate_lock(task, word)?;
            let mut handover = Handover::new(graph, task);
            handover.lock();
            let mut bucket = site.bucket.lock();
            let Some(first) = bucket.first(&site.key) else {
                return site.word.replace(task.mm(), found, 0);
            };
            valid(first.kind.get() == Kind::Lock)?;
            let pledge = pledge_of(&bucket, &site.key).ok_or(Error::Invalid)?;
            valid(pledge.owner == task.id() && !pledge.to_heir)?;

            let next = first_edge(&bucket, &site.key).ok_or(Error::Invalid)?.id;
            site.word.replace(task.mm(), found, next.0 | WAITERS)?;
            handover.change.take_owner(&bucket, &site.key);
            let next = handover.wake_first(&mut bucket, &site.key);
            handover.crown(&bucket, &site.key, next);
            Ok(())
        })
    }
}

/// The goal of [`Futexes::lock_pi`].
#[derive(Clone, Copy)]
pub(crate) struct AwaitLock(pub(crate) Word);

impl<T: Task, L: RawMutex> Goal<T, L> for AwaitLock {
    #[inline(never)]
    fn try_queue<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        blocker: Pin<&Blocker<'a, T, L>>,
        change: &mut Change<'a, T, L>,
    ) -> Attempt<bool> {
        let site = futexes.locate_lock(blocker.task(), self.0)?;
        let suspect = Suspect::find(blocker.task(), &site)?;
        blocker.enrol()?;
        let deadlocks = suspect.deadlocks(change.lock(), &site)(blocker.task().id());
        let queued = contend(blocker, change, &site, &suspect, deadlocks);
        change.keep(suspect.task);
        queued
    }

    fn lock_word(&self) -> Option<UserAddr> {
        Some(self.0.addr)
    }
}

/// Takes the lock or gets in line for it, and returns whether it is in line.
#[inline(never)]
fn contend<'a, T: Task, L: RawMutex>(
    blocker: Pin<&Blocker<'a, T, L>>,
    change: &mut Change<'a, T, L>,
    site: &Site<'a, T, L>,
    suspect: &Suspect<T>,
    deadlocks: bool,
) -> Attempt<bool> {
    let task = blocker.task();
    let mut bucket = site.bucket.lock_to_add();
    match suspect.bid(task, site, &bucket, (task.id(), 0))? {
        Bid::Won => Ok(false),
        Bid::Lost(_) if deadlocks => Err(Error::Deadlock.into()),
        lost => {
            blocker.join(change, &mut bucket, (&site.key, Kind::Lock), |had| lost.owner(had));
            Ok(true)
        }
    }
}
