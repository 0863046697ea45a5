//! Condition variables over PI locks: waiting on a plain word, to be moved in line for a lock.

use core::pin::{Pin, pin};

use lock_api::RawMutex;

use super::lock_word::{PiLock, Tried};
use super::wait::PiCall;
use crate::bucket::{Kind, Pair};
use crate::contract::lock_bits::WAITERS;
use crate::contract::{
    Access, Deadline, Error, Parker, Result, Task, TaskParker, UserAddr, Watch, Word, valid,
};
use crate::futexes::Futexes;
use crate::graph::{NewOwner, PiWaiter, PiWakeups, Update, next_to_requeue, ownership};
use crate::requeue::Requeued;
use crate::sleep::Cancel;
use crate::user::{Attempt, Keys, on_signal, retry};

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
        self.wait_requeue_pi_with(task, &TaskParker(task), watch, lock, deadline)
    }

    /// As [`wait_requeue_pi`](Self::wait_requeue_pi), but it sleeps through `parker`.
    pub fn wait_requeue_pi_with(
        &self,
        task: &T,
        parker: &(impl Parker + ?Sized),
        watch: Watch,
        lock: Word,
        deadline: Option<Deadline>,
    ) -> Result<()> {
        self.block_in_graph(task, parker, WaitRequeuePi { watch, lock }, deadline)
    }

    /// The async form of [`wait_requeue_pi`](Self::wait_requeue_pi).
    pub fn wait_requeue_pi_async<'a>(
        &'a self,
        task: &'a T,
        watch: Watch,
        lock: Word,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<()>> + 'a {
        self.wait_in_graph(task, WaitRequeuePi { watch, lock }, deadline)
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
        retry(task, on_signal(task), |keys| self.attempt_requeue_pi(task, keys, from, lock, more))
    }

    pub(crate) fn attempt_requeue_pi(
        &self,
        task: &T,
        keys: &Keys,
        from: Watch,
        lock: Word,
        more: usize,
    ) -> Attempt<Requeued> {
        let graph = self.graph()?;
        valid(from.is_valid() && from.word.addr != lock.addr)?;
        let source = self.locate(task, keys, from.word, Access::Read)?;
        let target = self.locate_lock(task, keys, lock)?;
        valid(source.key != target.key)?;
        source.bucket.check_move(target.bucket)?;
        source.word.compare(task.mm(), from.value)?;
        let lock = PiLock::find_owner(task, target)?;
        let (from_key, to_key) = (&source.key, &lock.site.key);

        let update = Update::new(graph, task);
        let known = ownership(&target.bucket.lock(), to_key).map(|ownership| ownership.owner);
        let searched = known.or(lock.owner.as_ref().ok().map(T::id));
        let would_deadlock = update.would_deadlock(searched);
        update.hold_cpu();
        let wakeups = pin!(PiWakeups::new(&update));
        let mut pair = Pair::lock_words((source.bucket, from_key), (target.bucket, to_key));
        pair.target().announce();
        source.word.compare(task.mm(), from.value)?;

        let first =
            next_to_requeue(pair.source(), from_key, to_key)?.map(|first| first.task.clone());
        let Some(first) = first else { return Ok(Requeued::default()) };
        let tried =
            lock.try_acquire(task, pair.target(), &first, if more == 0 { 0 } else { WAITERS })?;
        drop(first);
        let winner = match tried {
            Tried::Acquired => wakeups.wake_first(pair.source(), from_key, Kind::RequeuePi),
            Tried::Held(_) => None,
        };
        let first_owner = match tried {
            Tried::Acquired => winner.as_ref().map(NewOwner::running),
            Tried::Held(owner) => owner,
        };
        if let (Some(_), Some(winner)) = (&winner, first_owner) {
            update.set_owner(pair.target(), to_key, winner);
        }

        let owner = first_owner.map(|owner| owner.task.id());
        let owner = owner.or(ownership(pair.target(), to_key).map(|ownership| ownership.owner));
        let mut requeued = Requeued { woken: winner.iter().len(), moved: 0 };
        while requeued.woken + requeued.moved <= more {
            let Some(next) = next_to_requeue(pair.source(), from_key, to_key)? else { break };
            if owner == Some(next.id) || (owner == searched && would_deadlock(next.id)) {
                return Err(Error::Deadlock.into());
            }
            let moved =
                update.requeue_first(&mut pair, (from_key, Kind::RequeuePi), to_key, first_owner);
            moved.map_err(|_| lock.owner_is_gone(task))?;
            requeued.moved += 1;
        }
        Ok(requeued)
    }
}

/// The arguments of [`Futexes::wait_requeue_pi`].
#[derive(Clone, Copy)]
pub(crate) struct WaitRequeuePi {
    pub(crate) watch: Watch,
    pub(crate) lock: Word,
}

impl<T: Task, L: RawMutex> PiCall<T, L> for WaitRequeuePi {
    const INTERRUPTED_IN_LINE: Error = Error::Busy;

    #[inline(never)] // Its frame is gone before the update walks any chain.
    fn begin<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        keys: &Keys,
        waiter: Pin<&PiWaiter<'a, T, L>>,
        update: &Update<'a, T, L>,
    ) -> Attempt<()> {
        valid(self.watch.is_valid() && self.watch.word.addr != self.lock.addr)?;
        let target = futexes.locate_lock(task, keys, self.lock)?.key;
        let site = futexes.locate(task, keys, self.watch.word, Access::Read)?;
        site.word.compare(task.mm(), self.watch.value)?;
        valid(site.key != target)?;
        waiter.list()?;

        let mut bucket = site.bucket.lock_word(&site.key);
        bucket.announce();
        site.word.compare(task.mm(), self.watch.value)?;
        Ok(waiter.join_for_requeue(update, &mut bucket, &site.key, target)?)
    }

    fn lock_word(&self) -> UserAddr {
        self.lock.addr
    }
}
