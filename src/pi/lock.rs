//! Taking and releasing a Linux PI lock.

use core::pin::{Pin, pin};

use lock_api::RawMutex;

use super::lock_word::{Bid, Suspect};
use super::wait::{Goal, OwnedWait};
use crate::error::{Error, Result, valid};
use crate::futexes::Futexes;
use crate::graph::{Blocker, Change, Handover, edges, pledge_of};
use crate::node::Kind;
use crate::sleep::{Cancel, Sleeping, block};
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
    #[inline(never)]
    pub fn lock_pi(&self, task: &T, word: Word, deadline: Option<Deadline>) -> Result<()> {
        self.graph()?;
        block(task, pin!(OwnedWait::new(self, task, Lock(word))).into_ref(), deadline)
    }

    /// The async form of [`lock_pi`](Self::lock_pi).
    pub fn lock_pi_async<'a>(
        &'a self,
        task: &'a T,
        word: Word,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<()>> + 'a {
        Sleeping::new(task, OwnedWait::new(self, task, Lock(word)), deadline)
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
            let _change = Change::new(graph);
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
            let mut handover = Handover::new(graph, task, true);
            let mut bucket = site.bucket.lock();
            let Some(first) = bucket.first(&site.key) else {
                return site.word.replace(task.mm(), found, 0);
            };
            valid(first.kind.get() == Kind::Lock)?;
            let pledge = pledge_of(&bucket, &site.key).ok_or(Error::Invalid)?;
            valid(pledge.owner == task.id() && !pledge.to_heir)?;

            let next = edges(&bucket, &site.key).next().ok_or(Error::Invalid)?.id;
            site.word.replace(task.mm(), found, next.0 | WAITERS)?;
            handover.change.take_owner(&bucket, &site.key);
            let next = handover.wake_first(&mut bucket, &site.key);
            handover.crown(&bucket, &site.key, next);
            Ok(())
        })
    }
}

struct Lock(Word);

impl<T: Task, L: RawMutex> Goal<T, L> for Lock {
    #[inline]
    fn try_queue<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        task: &T,
        blocker: Pin<&Blocker<'a, T, L>>,
    ) -> Attempt<bool> {
        let site = futexes.locate_lock(task, self.0)?;
        let suspect = Suspect::find(task, &site)?;
        blocker.enrol()?;
        let mut change = Change::new(futexes.graph()?);
        let deadlocks = suspect.deadlocks(&mut change, &site);
        let mut bucket = site.bucket.lock_to_add();
        let bid = suspect.bid(task, &site, &bucket, (task.id(), 0))?;
        if let Bid::Won = bid {
            return Ok(false);
        }
        if deadlocks(task.id()) {
            return Err(Error::Deadlock.into());
        }
        blocker.join_behind(&mut change, &mut bucket, (site.key, Kind::Lock), |had| bid.owner(had));
        Ok(true)
    }

    fn lock_word(&self) -> Option<UserAddr> {
        Some(self.0.addr)
    }
}
