//! The walk of a departing task's robust list, which marks the locks that it still holds.
//!
//! The list is in user memory, and nothing about it is trusted. Its head is three pointer-sized
//! fields: the first entry, the offset from an entry to its lock word, and the *pending slot*, with
//! the entry that was being added or removed. An entry is a pointer to the next, and the last points
//! at the head.

use core::future::poll_fn;
use core::task::Poll;

use lock_api::RawMutex;

use crate::contract::lock_bits::{OWNER, OWNER_DIED, WAITERS};
use crate::contract::{Bitset, Error, Result, Size, Task, UserAddr, Width, Word};
use crate::futexes::Futexes;
use crate::user::{self, Attempt, Mode, UserWord, always, retry_in};

/// How many entries an async walk visits before it lets other tasks run.
const ENTRIES_PER_POLL: usize = 1024;

/// A pointer to an entry. Its lowest bit says that the lock is a PI lock.
#[derive(Clone, Copy)]
struct Entry(u64);

impl Entry {
    fn addr(self) -> u64 {
        self.0 & !1
    }

    fn is_pi(self) -> bool {
        self.0 & 1 != 0
    }
}

/// The address of the pending slot in the list at `head`.
pub(crate) fn pending_slot(head: UserAddr, width: Width) -> UserAddr {
    head.offset(2 * width.size().bytes())
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Releases the locks on the list at `head`. An error is the bad pointer that ended the walk.
    pub(crate) async fn walk_robust_list<M: Mode>(
        &self,
        task: &T,
        head: UserAddr,
        width: Width,
    ) -> Result<()> {
        let size = width.size();
        let read = |at: u64| {
            retry_in::<M, _>(task, always, move |_| user::read(task.mm(), user::pointer(at)?, size))
        };
        let pending = pending_slot(head, width).0 as u64;
        let head = head.0 as u64;
        let mut entry = Entry(read(head).await?);
        let offset = read(head.wrapping_add(size.bytes() as u64)).await?;
        let pending = Entry(read(pending).await?);
        let lock_of = |entry: Entry| user::pointer(entry.addr().wrapping_add(offset) & size.mask());

        // Brent's cycle detection: remember one entry, and move on from it at each power of two.
        let mut landmark = head;
        for visited in 1..=self.system().robust_limit {
            if entry.addr() == head || entry.addr() == landmark {
                break;
            }
            if visited.is_power_of_two() {
                landmark = entry.addr();
            }
            // Read first: once the lock is released, its next owner may free the entry.
            let next = read(entry.addr()).await;
            if entry.addr() != pending.addr() {
                self.release_robust_lock::<M>(task, lock_of(entry)?, entry.is_pi(), false).await?;
            }
            entry = Entry(next?);
            task.reschedule();
            if M::AWAITS && visited % ENTRIES_PER_POLL == 0 {
                yield_now().await;
            }
        }
        if pending.addr() != 0 {
            self.release_robust_lock::<M>(task, lock_of(pending)?, pending.is_pi(), true).await?;
        }
        Ok(())
    }

    async fn release_robust_lock<M: Mode>(
        &self,
        task: &T,
        addr: UserAddr,
        is_pi: bool,
        is_pending: bool,
    ) -> Result<()> {
        let needs_wake =
            match retry_in::<M, _>(task, always, |_| mark_owner_died(task, addr, is_pending)).await
            {
                // A word that a rival keeps rewriting is no reason to leave the other locks.
                Err(Error::Interrupted) => false,
                marked => marked?,
            };
        // The graph hands a PI lock over.
        if needs_wake && !is_pi {
            self.wake_one_shared::<M>(task, addr).await;
        }
        Ok(())
    }

    /// The wake that a departing task makes, whatever the scope of the word. It has nobody to fail to.
    pub(crate) async fn wake_one_shared<M: Mode>(&self, task: &T, addr: UserAddr) {
        let wake = |keys: &_| self.attempt_wake(task, keys, Word::shared(addr), 1, Bitset::ANY);
        let _ = retry_in::<M, _>(task, always, wake).await;
    }
}

/// Marks the lock at `addr` if `task` owns it, and returns whether a waiter is owed a wake.
fn mark_owner_died(task: &impl Task, addr: UserAddr, is_pending: bool) -> Attempt<bool> {
    let mm = task.mm();
    let word = UserWord::new(mm, addr, Size::U32)?;
    let found = word.load(mm)?;
    if found & OWNER == task.tid().0 {
        word.replace(mm, found, (found & WAITERS) | OWNER_DIED)?;
        return Ok(found & WAITERS != 0);
    }
    // The task may have died owing a wake: after an unlock, or after it was itself woken. Only an
    // owner who sees `WAITERS` is sure to make that wake in its place.
    Ok(is_pending && (found & OWNER == 0 || found & WAITERS == 0))
}

fn yield_now() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    poll_fn(move |cx| {
        if core::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
