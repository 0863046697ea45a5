//! Releasing a robust lock and clearing its list's pending slot, in one call.
//!
//! A program that does the two itself can be killed in between. By then another thread may have
//! taken the lock, freed it and reused its memory, which the exit would then write to.

use core::ops::ControlFlow;

use lock_api::RawMutex;

use crate::contract::{Access, Bitset, Error, Result, Size, Task, UserAddr, Width, Word, valid};
use crate::futexes::{Futexes, Site};
use crate::robust::pending_slot;
use crate::user::{self, Attempt, Keys, Steps, on_signal, run_steps};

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
        let unlock = RobustUnlock::new(self, task, word, slot, Some((count, bitset)));
        run_steps(task, on_signal(task), unlock)
    }

    /// Does [`unlock_pi`](Self::unlock_pi), and if that succeeds, zeroes `slot`.
    ///
    /// # Errors
    ///
    /// As `unlock_pi`; [`Error::Fault`] if the slot cannot be written, though the lock has been
    /// released. If that is the slot of the task's own robust list, the list is unregistered.
    pub fn robust_unlock_pi(&self, task: &T, word: Word, slot: PendingSlot) -> Result<()> {
        run_steps(task, on_signal(task), RobustUnlock::new(self, task, word, slot, None)).map(drop)
    }
}

pub(crate) struct RobustUnlock<'a, T: Task, L: RawMutex> {
    futexes: &'a Futexes<T, L>,
    task: &'a T,
    word: Word,
    slot: PendingSlot,
    /// The count and bitset of the wake. A PI lock has none.
    wake: Option<(usize, Bitset)>,
    is_unlocked: bool,
    /// The futex to wake. It is found first: once it is unlocked, its memory may be unmapped.
    site: Option<Site<'a, T, L>>,
}

impl<'a, T: Task, L: RawMutex> RobustUnlock<'a, T, L> {
    pub(crate) fn new(
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        word: Word,
        slot: PendingSlot,
        wake: Option<(usize, Bitset)>,
    ) -> Self {
        Self { futexes, task, word, slot, wake, is_unlocked: false, site: None }
    }

    fn unlock(&mut self, keys: &Keys) -> Attempt<()> {
        let Some((_, bitset)) = self.wake else {
            return self.futexes.attempt_unlock_pi(self.task, keys, self.word);
        };
        valid(bitset.0 != 0 && self.word.size == Size::U32)?;
        let site = self.futexes.locate(self.task, keys, &self.word, Access::Read)?;
        self.site.insert(site).word.store(self.task.mm(), 0, u64::MAX)
    }
}

impl<T: Task, L: RawMutex> Steps for RobustUnlock<'_, T, L> {
    type Output = Result<usize>;

    fn attempt(&mut self, keys: &Keys) -> Attempt<ControlFlow<Result<usize>>> {
        if !self.is_unlocked {
            self.unlock(keys)?;
            self.is_unlocked = true;
            return Ok(ControlFlow::Continue(()));
        }
        let size = self.slot.width.size();
        // A 32-bit kernel has no 64-bit lists.
        valid(size.bytes() <= Width::NATIVE.size().bytes())?;
        user::write(self.task.mm(), self.slot.addr, size, 0)?;
        let wake = self.site.zip(self.wake);
        Ok(ControlFlow::Break(
            wake.map_or(Ok(0), |(site, (count, bitset))| site.wake(count, bitset)),
        ))
    }

    fn fail(&mut self, error: Error) -> ControlFlow<Result<usize>> {
        if !self.is_unlocked {
            return ControlFlow::Break(Err(error));
        }
        // The task's exit would follow the slot to a lock that it has let go.
        let (state, PendingSlot { addr, width }) = (self.task.state(), self.slot);
        if pending_slot(state.robust_list(width), width) == addr {
            state.set_robust_list(width, UserAddr(0));
        }
        ControlFlow::Break(Err(Error::Fault))
    }

    fn can_restart(&self) -> bool {
        !self.is_unlocked
    }
}
