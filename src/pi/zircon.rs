//! Zircon's futexes: private 32-bit words whose callers name the owner. The word is never written.

use core::pin::{Pin, pin};

use lock_api::RawMutex;

use super::wait::PiCall;
use crate::bucket::{BATCH, Bucket, Kind, Locked, Pair};
use crate::contract::{Error, Mm, Result, Size, Task, TaskId, UserAddr, valid};
use crate::futexes::Futexes;
use crate::graph::{NewOwner, PiWaiter, PiWakeups, Update, ownership};
use crate::key::Key;
use crate::user::{Attempt, Keys, UserWord};

/// Whom a wake or requeue wakes, and who then owns the futex.
#[derive(Clone, Copy)]
pub(crate) enum Wake {
    /// So many; nobody.
    Release(usize),
    /// One; that one.
    SingleOwner,
}

pub(crate) struct ZirconRequeue<'o, T> {
    pub(crate) from: UserAddr,
    pub(crate) expected: u32,
    pub(crate) wake: Wake,
    pub(crate) to: UserAddr,
    pub(crate) move_count: usize,
    /// The new owner of `to`. An error is returned only if the word holds its value.
    pub(crate) owner: Result<Option<&'o T>>,
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    pub(crate) fn zircon_wake(&self, task: &T, addr: UserAddr, wake: Wake) -> Result<()> {
        let (graph, (bucket, key)) = (self.graph()?, self.locate_zircon(task, addr)?);
        if bucket.may_have_waiters() {
            let update = Update::new(graph, task);
            if matches!(wake, Wake::SingleOwner | Wake::Release(1)) {
                update.hold_cpu();
            }
            let wakeups = pin!(PiWakeups::<T, L, BATCH>::new(&update));
            let mut bucket = bucket.lock_word(&key);
            if let Some(woken) = wake.start(wakeups, &mut bucket, &key, false) {
                update.set_owner(&mut bucket, &key, NewOwner::running(&woken));
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn attempt_zircon_requeue(
        &self,
        task: &T,
        op: &ZirconRequeue<'_, T>,
    ) -> Attempt<()> {
        let graph = self.graph()?;
        let (source, target) =
            (&self.locate_zircon(task, op.from)?, &self.locate_zircon(task, op.to)?);
        valid(source.1 != target.1)?;
        let word = UserWord::new(task.mm(), op.from, Size::U32)?;
        let compare = || word.compare(task.mm(), op.expected.into());
        compare()?;
        let owner = check_owner(task, op.owner?)?;

        // The source's is dropped last, since the caller is most often that futex's owner.
        let of_source = &Update::new(graph, task);
        let of_target = &Update::new(graph, task);
        of_target.hold_cpu();
        let wakeups = pin!(PiWakeups::<T, L>::new(of_source));
        loop {
            let held = owner.map(|owner| graph.hold_task(owner.task.id()));
            let (pair, from, to) = (&mut Pair::lock(source.0, target.0), &source.1, &target.1);
            if !pair.settle(from, to) {
                continue;
            }
            pair.target().announce();
            compare()?;
            if let Some(held) = &held {
                valid(!held.waits_on(pair.source(), from) && !held.waits_on(pair.target(), to))?;
            }

            // The source has no owner while its waiters move, and the target its new one.
            let woken = op.wake.start(wakeups, pair.source(), from, true);
            assign(of_target, pair.target(), to, owner);
            let (mut owner, mut left) = (owner, op.move_count);
            while left != 0 {
                match of_target.requeue_first(pair, (from, Kind::Owned), to, owner) {
                    Ok(true) => left -= 1,
                    // A task that has exited counts as no owner.
                    Err(Error::NoSuchTask) => owner = None,
                    _ => break,
                }
            }
            if let Some(woken) = &woken {
                of_source.set_owner(pair.source(), from, NewOwner::running(woken));
            }
            return Ok(());
        }
    }

    pub(crate) fn zircon_owner(&self, task: &T, addr: UserAddr) -> Result<Option<TaskId>> {
        self.graph()?;
        let (bucket, key) = self.locate_zircon(task, addr)?;
        Ok(ownership(&bucket.lock(), &key).map(|ownership| ownership.owner))
    }

    /// Any aligned address but zero names a futex. Only a word that is read must be the user's.
    fn locate_zircon(&self, task: &T, addr: UserAddr) -> Result<(&Bucket<T, L>, Key)> {
        let addr = task.mm().untag(addr);
        valid(addr.0 != 0 && addr.0 % 4 == 0)?;
        let key = Key::zircon(task.mm(), addr);
        Ok((self.private_table().bucket(&key), key))
    }
}

impl Wake {
    /// Takes the futex from its owner and wakes. Returns the task that is to own it next, which
    /// cannot exit before the bucket is unlocked.
    fn start<'a, T: Task, L: RawMutex, const N: usize>(
        self,
        wakeups: Pin<&mut PiWakeups<'_, 'a, T, L, N>>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        at_once: bool,
    ) -> Option<T> {
        let Self::Release(count) = self else {
            return wakeups.wake_first(bucket, key, Kind::Owned);
        };
        wakeups.wake(bucket, key, count, at_once);
        None
    }
}

/// An owner of another address space could never release the futex, so it is not boosted.
fn check_owner<'o, T: Task>(task: &T, owner: Option<&'o T>) -> Result<Option<NewOwner<'o, T>>> {
    valid(owner.is_none_or(|owner| owner.mm().id() == task.mm().id()))?;
    Ok(owner.map(|task| NewOwner { task, tid: 0, is_running: false }))
}

/// Gives the futex to `owner`, unless that task has it already and is lent its priority.
fn assign<'a, T: Task, L: RawMutex>(
    update: &Update<'a, T, L>,
    bucket: &mut Locked<'a, T, L>,
    key: &Key,
    owner: Option<NewOwner<'_, T>>,
) {
    let current = ownership(bucket, key).filter(|ownership| !ownership.closes_cycle);
    match owner {
        Some(owner) if current.is_some_and(|current| current.owner == owner.task.id()) => {}
        Some(owner) => update.set_owner(bucket, key, owner),
        None => update.disown(bucket, key),
    }
}

/// The arguments of a wait on a Zircon futex.
pub(crate) struct ZirconWait<'o, T> {
    pub(crate) addr: UserAddr,
    pub(crate) expected: u32,
    /// The futex's new owner. An error is returned only if the word holds its value.
    pub(crate) owner: Result<Option<&'o T>>,
}

impl<T: Task, L: RawMutex> PiCall<T, L> for ZirconWait<'_, T> {
    #[inline(never)] // Its frame is gone before the update walks any chain.
    fn begin<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        _: &Keys,
        waiter: Pin<&PiWaiter<'a, T, L>>,
        update: &Update<'a, T, L>,
    ) -> Attempt<()> {
        let (graph, (bucket, key)) = (futexes.graph()?, futexes.locate_zircon(task, self.addr)?);
        let word = UserWord::new(task.mm(), self.addr, Size::U32)?;
        word.compare(task.mm(), self.expected.into())?;
        let owner = check_owner(task, self.owner?)?;
        valid(owner.is_none_or(|owner| owner.task.id() != task.id()))?;
        waiter.list()?;

        loop {
            let held = owner.map(|owner| graph.hold_task(owner.task.id()));
            let mut bucket = bucket.lock();
            if !bucket.settle(&key) {
                continue;
            }
            bucket.announce();
            word.compare(task.mm(), self.expected.into())?;
            valid(held.as_ref().is_none_or(|held| !held.waits_on(&bucket, &key)))?;
            assign(update, &mut bucket, &key, owner);
            // A task that has exited counts as no owner.
            let joined = waiter.join(update, &mut bucket, &key, owner);
            return Ok(joined.or_else(|_| waiter.join(update, &mut bucket, &key, None))?);
        }
    }

    fn lock_word(&self) -> UserAddr {
        self.addr
    }
}
