//! The walk of a departing task's robust list, which marks the locks that it still holds.
//!
//! The list is in user memory, and nothing about it is trusted. Its head is three pointer-sized
//! fields: the first entry, the offset from an entry to its lock word, and the entry that was being
//! added or removed. An entry is a pointer to the next, and the last points at the head.

use lock_api::RawMutex;

use crate::error::Result;
use crate::futexes::Futexes;
use crate::task::Task;
use crate::user::{self, UserWord, retry};
use crate::word::lock_bits::{OWNER, OWNER_DIED, WAITERS};
use crate::word::{Size, UserAddr, Width, Word};

/// A pointer to an entry. Its lowest bit says that the lock is a PI lock.
#[derive(Clone, Copy)]
struct Entry {
    addr: u64,
    is_pi: bool,
}

impl Entry {
    fn read(task: &impl Task, at: u64, width: Width) -> Result<Self> {
        let pointer = user::read(task, user::pointer(at)?, width.size())?;
        Ok(Self { addr: pointer & !1, is_pi: pointer & 1 != 0 })
    }
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Releases the locks on the list at `head`. An error is the bad pointer that ended the walk.
    #[inline(never)]
    pub(crate) fn walk_robust_list(&self, task: &T, head: UserAddr, width: Width) -> Result<()> {
        let (head, size) = (head.0 as u64, width.size());
        let field = |index: u64| head.wrapping_add(index * size.bytes() as u64);
        let mut entry = Entry::read(task, field(0), width)?;
        let offset = user::read(task, user::pointer(field(1))?, size)?;
        let pending = Entry::read(task, field(2), width)?;
        let release = |entry: Entry, is_pending| {
            let lock = user::pointer(entry.addr.wrapping_add(offset) & size.mask())?;
            self.release_robust_lock(task, lock, entry.is_pi, is_pending)
        };

        // Brent's cycle detection: remember one entry, and move on from it at each power of two.
        let mut landmark = head;
        for visited in 1..=self.system().robust_limit {
            if entry.addr == head || entry.addr == landmark {
                break;
            }
            if visited.is_power_of_two() {
                landmark = entry.addr;
            }
            // Read first: once the lock is released, its next owner may free the entry.
            let next = Entry::read(task, entry.addr, width);
            if entry.addr != pending.addr {
                release(entry, false)?;
            }
            entry = next?;
            task.reschedule();
        }
        if pending.addr != 0 {
            release(pending, true)?;
        }
        Ok(())
    }

    fn release_robust_lock(
        &self,
        task: &T,
        addr: UserAddr,
        is_pi: bool,
        is_pending: bool,
    ) -> Result<()> {
        let mm = task.mm();
        let word = UserWord::new(mm, addr, Size::U32)?;
        let needs_wake = retry(task, || {
            let found = word.load(mm)?;
            if found & OWNER == task.id().0 {
                word.replace(mm, found, (found & WAITERS) | OWNER_DIED)?;
                return Ok(found & WAITERS != 0);
            }
            // The task may have died owing a wake: after an unlock, or after it was itself woken.
            // Only an owner who sees `WAITERS` is sure to make that wake in its place.
            Ok(is_pending && (found & OWNER == 0 || found & WAITERS == 0))
        })?;
        // The graph hands a PI lock over. A wake that fails is no reason to leave the other locks.
        if needs_wake && !is_pi {
            let _ = self.wake(task, Word::shared(addr), 1);
        }
        Ok(())
    }
}
