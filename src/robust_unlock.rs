//! Releasing a robust lock and clearing its list's pending slot, in one call.
//!
//! A program that does the two itself can be killed in between. By then another thread may have
//! taken the lock, freed it and reused its memory, which the exit would then write to.

use lock_api::RawMutex;

use crate::contract::{Access, Bitset, Error, Result, Size, Task, UserAddr, Width, Word, valid};
use crate::futexes::Futexes;
use crate::robust::pending_slot;
use crate::user::{self, Blocking, Mode, always, at_once, on_signal, retry_in};

/// The field of a robust list's head that points to the entry being added or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PendingSlot {
    addr: UserAddr,
    width: Width,
}

impl PendingSlot {
    /// The slot at `addr`, which holds a pointer of `width`.
    pub const fn new(addr: UserAddr, width: Width) -> Self {
        Self { addr, width }
    }

    /// Zeroes the slot. If that fails and it is the slot of the task's list, the task loses that
    /// list, since its exit would follow a pointer to a lock that it has let go.
    async fn clear<M: Mode>(self, task: &impl Task) -> Result<()> {
        let fits = self.width.size().bytes() <= Width::NATIVE.size().bytes();
        let zero = |_: &_| user::write(task.mm(), self.addr, self.width.size(), 0);
        // The lock is gone, so the call cannot give up and be made again.
        if fits && retry_in::<M, _>(task, always, zero).await.is_ok() {
            return Ok(());
        }
        if pending_slot(task.state().robust_list(self.width), self.width) == self.addr {
            task.state().set_robust_list(self.width, UserAddr(0));
        }
        Err(Error::Fault)
    }
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Stores zero in the 32-bit `word`, zeroes `slot`, and then does
    /// [`wake_bitset`](Self::wake_bitset). Linux calls this `FUTEX_ROBUST_UNLOCK`.
    ///
    /// # Errors
    ///
    /// As `wake_bitset`; [`Error::Fault`] if either store fails, and then nobody is woken. If it is
    /// the store to the slot of the task's own robust list, that list is unregistered.
    pub fn robust_unlock(
        &self,
        task: &T,
        word: Word,
        slot: PendingSlot,
        count: usize,
        bitset: Bitset,
    ) -> Result<usize> {
        at_once(self.run_robust_unlock::<Blocking>(
            task,
            on_signal(task),
            word,
            slot,
            count,
            bitset,
        ))
    }

    /// Does [`unlock_pi`](Self::unlock_pi), and if that succeeds, zeroes `slot`.
    ///
    /// # Errors
    ///
    /// As `unlock_pi`; [`Error::Fault`] if the slot cannot be written, though the lock has been
    /// released. If that is the slot of the task's own robust list, the list is unregistered.
    pub fn robust_unlock_pi(&self, task: &T, word: Word, slot: PendingSlot) -> Result<()> {
        at_once(self.run_robust_unlock_pi::<Blocking>(task, on_signal(task), word, slot))
    }

    pub(crate) async fn run_robust_unlock<M: Mode>(
        &self,
        task: &T,
        give_up: impl Fn() -> Result<()>,
        word: Word,
        slot: PendingSlot,
        count: usize,
        bitset: Bitset,
    ) -> Result<usize> {
        valid(bitset.0 != 0 && word.size == Size::U32)?;
        // The futex is found first: once it is unlocked, its memory may be unmapped.
        let unlock = |keys: &_| {
            let site = self.locate(task, keys, word, Access::Read)?;
            site.word.store(task.mm(), 0, u64::MAX).map(|()| site)
        };
        let site = retry_in::<M, _>(task, give_up, unlock).await?;
        slot.clear::<M>(task).await?;
        site.wake(count, bitset)
    }

    pub(crate) async fn run_robust_unlock_pi<M: Mode>(
        &self,
        task: &T,
        give_up: impl Fn() -> Result<()>,
        word: Word,
        slot: PendingSlot,
    ) -> Result<()> {
        retry_in::<M, _>(task, give_up, |keys| self.attempt_unlock_pi(task, keys, word)).await?;
        slot.clear::<M>(task).await
    }
}
