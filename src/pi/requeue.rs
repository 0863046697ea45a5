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
use crate::futexes::{Futexes, Site};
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
        self.block_in_graph(task, parker, &WaitRequeuePi { watch, lock }, &deadline)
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
        retry(task, on_signal(task), |keys| self.attempt_requeue_pi(task, keys, &from, &lock, more))
    }

    #[inline]
    pub(crate) fn attempt_requeue_pi(
        &self,
        task: &T,
        keys: &Keys,
        from: &Watch,
        lock: &Word,
        more: usize,
    ) -> Attempt<Requeued> {
        let graph = self.graph()?;
        valid(from.is_valid() && from.word.addr != lock.addr)?;
        let source = &self.locate(task, keys, &from.word, Access::Read)?;
        let target = &self.locate_lock(task, keys, lock)?;
        valid(source.key != target.key)?;
        source.bucket.check_move(target.bucket)?;
        source.word.compare(task.mm(), from.value)?;
        let lock = PiLock::find_owner(task, target)?;
        serve(task, &Update::new(graph, task), (source, from.value), &lock, more)
    }
}

/// Gives `lock` to the first waiter of `source` if it is free, and puts up to `more` others in line.
#[inline(never)] // Its frame is gone before the update walks any chain.
fn serve<'a, T: Task, L: RawMutex>(
    task: &T,
    update: &Update<'a, T, L>,
    (source, expected): (&Site<'a, T, L>, u64),
    lock: &PiLock<'_, 'a, T, L>,
    more: usize,
) -> Attempt<Requeued> {
    let (from, to) = (&source.key, &lock.site.key);
    let known = ownership(&lock.site.bucket.lock(), to).map(|ownership| ownership.owner);
    let searched = known.or(lock.owner.as_ref().ok().map(T::id));
    let lookahead = &update.look_ahead(searched);

    update.hold_cpu();
    let wakeups = pin!(PiWakeups::<T, L, 1>::new(update));
    let pair = &mut Pair::lock_words((source.bucket, from), (lock.site.bucket, to));
    pair.target().announce();
    source.word.compare(task.mm(), expected)?;
    let Some(first) = next_to_requeue(pair.source(), from, to)? else {
        return Ok(Requeued::default());
    };
    let first = first.task.clone();

    let flags = if more == 0 { 0 } else { WAITERS };
    let (woken, first_owner) = match lock.try_acquire(task, pair.target(), &first, flags)? {
        Tried::Held(owner) => (0, owner),
        Tried::Acquired => {
            wakeups.wake_first(pair.source(), from, Kind::RequeuePi);
            update.set_owner(pair.target(), to, NewOwner::running(&first));
            (1, Some(NewOwner::running(&first)))
        }
    };
    let owner = first_owner.map(|owner| owner.task.id());
    let owner = owner.or(ownership(pair.target(), to).map(|ownership| ownership.owner));
    let mut moved = 0;
    while woken + moved <= more {
        let Some(next) = next_to_requeue(pair.source(), from, to)? else { break };
        if owner == Some(next.id) || (owner == searched && lookahead.refuses(next)) {
            return Err(Error::Deadlock.into());
        }
        let result = update.requeue_first(pair, (from, Kind::RequeuePi), to, first_owner);
        result.map_err(|_| lock.owner_is_gone(task))?;
        moved += 1;
    }
    Ok(Requeued { woken, moved })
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
        let target = futexes.locate_lock(task, keys, &self.lock)?.key;
        let site = futexes.locate(task, keys, &self.watch.word, Access::Read)?;
        site.word.compare(task.mm(), self.watch.value)?;
        valid(site.key != target)?;
        waiter.list()?;

        let mut bucket = site.bucket.lock_word(&site.key);
        bucket.announce();
        site.word.compare(task.mm(), self.watch.value)?;
        Ok(waiter.join_for_requeue(update, &mut bucket, &site.key, &target)?)
    }

    fn lock_word(&self) -> UserAddr {
        self.lock.addr
    }
}
