//! Taking and releasing a Linux PI lock.

use core::pin::Pin;

use lock_api::RawMutex;

use super::lock_word::{PiLock, Tried};
use super::wait::PiCall;
use crate::bucket::Kind;
use crate::contract::lock_bits::{OWNER, WAITERS};
use crate::contract::{
    Deadline, Error, Parker, Result, Size, Task, TaskParker, UserAddr, Word, valid,
};
use crate::futexes::Futexes;
use crate::graph::{Claim, Ending, NewOwner, PiWaiter, Update, ownership, top_waiter};
use crate::sleep::Cancel;
use crate::user::{self, Attempt, Keys, Stop, on_signal, retry};

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Takes the PI lock `word`, and lends the caller's priority to its owner meanwhile.
    ///
    /// On success the word holds the caller's [`local_id`](Task::local_id), and `OWNER_DIED` if the last owner exited with
    /// the lock. A caller that gets an error is never the owner.
    ///
    /// # Errors
    ///
    /// - [`Error::Deadlock`]: the caller is the owner, or the owners form a cycle or too long a chain.
    /// - [`Error::NoSuchTask`]: the word names a task that is gone.
    /// - [`Error::Denied`]: the word names a task that the caller [may not boost](Task::may_boost),
    ///   or is private and names a task of another address space.
    /// - [`Error::Invalid`]: the word is not 32 bits, has a plain waiter in front, or has been
    ///   rewritten to name another owner; or the task is in another PI or Zircon wait.
    /// - [`Error::TimedOut`], [`Error::Interrupted`].
    /// - [`Error::Unsupported`], as for every PI call, without [`Task::INHERITANCE`].
    pub fn lock_pi(&self, task: &T, word: Word, deadline: Option<Deadline>) -> Result<()> {
        self.lock_pi_with(task, &TaskParker(task), word, deadline)
    }

    /// As [`lock_pi`](Self::lock_pi), but it sleeps through `parker`.
    pub fn lock_pi_with(
        &self,
        task: &T,
        parker: &(impl Parker + ?Sized),
        word: Word,
        deadline: Option<Deadline>,
    ) -> Result<()> {
        self.block_in_graph(task, parker, &LockPi(word), &deadline)
    }

    /// The async form of [`lock_pi`](Self::lock_pi).
    pub fn lock_pi_async<'a>(
        &'a self,
        task: &'a T,
        word: Word,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<()>> + 'a {
        self.wait_in_graph(task, LockPi(word), deadline)
    }

    /// Takes the PI lock `word` if nobody has it, or if its next owner is less urgent and has yet
    /// to run.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`]; otherwise as [`lock_pi`](Self::lock_pi), but that no chain is walked.
    pub fn try_lock_pi(&self, task: &T, word: Word) -> Result<()> {
        retry(task, on_signal(task), |keys| self.attempt_try_lock_pi(task, keys, word))
    }

    pub(crate) fn attempt_try_lock_pi(&self, task: &T, keys: &Keys, word: Word) -> Attempt<()> {
        let graph = self.graph()?;
        let site = &self.locate_lock(task, keys, &word)?;
        let lock = PiLock::find_owner(task, site)?;
        {
            let update = Update::new(graph, task);
            let mut bucket = site.bucket.lock_word(&site.key);
            // A task with a wait pending in another future could close a cycle by taking the lock
            // from a pending owner.
            let is_pending = || {
                ownership(&bucket, &site.key)
                    .is_some_and(|o| o.claim != Claim::Held && o.owner != task.id())
            };
            if task.state().may_wait_for_owner() && is_pending() {
                return Err(Error::Busy.into());
            }
            match lock.try_acquire(task, &bucket, task, 0)? {
                Tried::Acquired => {
                    update.set_owner(&mut bucket, &site.key, NewOwner::running(task))
                }
                Tried::Held(Some(owner)) if graph.has_exited(owner.task) => {
                    return Err(lock.owner_is_gone(task));
                }
                Tried::Held(_) => return Err(Error::Busy.into()),
            }
        }
        if graph.is_withdrawn(task) {
            graph.disown_all(task, false);
        }
        Ok(())
    }

    /// Hands the PI lock `word` to its most urgent waiter, or frees it if it has none.
    ///
    /// The word names that waiter at once. But until it has run, a more urgent task that locks the
    /// word takes the lock from it, and it goes on waiting in its place.
    ///
    /// # Errors
    ///
    /// [`Error::Denied`] unless the word names the caller; [`Error::Invalid`] if a plain waiter is
    /// in front, or the waiters wait for another owner.
    pub fn unlock_pi(&self, task: &T, word: Word) -> Result<()> {
        retry(task, on_signal(task), |keys| self.attempt_unlock_pi(task, keys, word))
    }

    pub(crate) fn attempt_unlock_pi(&self, task: &T, keys: &Keys, word: Word) -> Attempt<()> {
        let (graph, mm) = (self.graph()?, task.mm());
        let found = user::read(mm, word.addr, Size::U32)?;
        if found & OWNER != task.local_id().0 {
            return Err(Error::Denied.into());
        }
        let site = self.locate_lock(task, keys, &word)?;
        if task.state().may_wait_for_owner() {
            graph.end_wait(task, Ending::IfPending);
        }

        let update = Update::new(graph, task);
        update.hold_cpu();
        let mut bucket = site.bucket.lock_word(&site.key);
        let Some(kind) = bucket.first_kind(&site.key) else {
            return site.word.replace(mm, found, 0);
        };
        let is_owner = ownership(&bucket, &site.key)
            .is_some_and(|o| o.owner == task.id() && o.claim == Claim::Held);
        valid(kind == Kind::Owned && is_owner)?;
        let next = top_waiter(&bucket, &site.key).ok_or(Stop::Raced)?.task.local_id();
        site.word.replace(mm, found, next.0 | WAITERS)?;
        update.hand_over(&mut bucket, &site.key, Claim::HandedOver);
        Ok(())
    }
}

/// The arguments of [`Futexes::lock_pi`].
#[derive(Clone, Copy)]
pub(crate) struct LockPi(pub(crate) Word);

impl<T: Task, L: RawMutex> PiCall<T, L> for LockPi {
    #[inline(never)] // Its frame is gone before the update walks any chain.
    fn begin<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        keys: &Keys,
        waiter: Pin<&PiWaiter<'a, T, L>>,
        update: &Update<'a, T, L>,
    ) -> Attempt<()> {
        let site = &futexes.locate_lock(task, keys, &self.0)?;
        let lock = PiLock::find_owner(task, site)?;
        let key = &site.key;
        waiter.list()?;

        let mut bucket = site.bucket.lock_word(key);
        bucket.announce();
        match lock.try_acquire(task, &bucket, task, 0)? {
            Tried::Acquired => {
                waiter.succeed();
                update.set_owner(&mut bucket, key, NewOwner::running(task));
                Ok(())
            }
            Tried::Held(owner) => {
                let id =
                    owner.map(|owner| owner.task.id()).or(ownership(&bucket, key).map(|o| o.owner));
                if id == Some(task.id()) {
                    return Err(Error::Deadlock.into());
                }
                waiter.join(update, &mut bucket, key, owner).map_err(|_| lock.owner_is_gone(task))
            }
        }
    }

    fn lock_word(&self) -> UserAddr {
        self.0.addr
    }
}
