//! The walk of a departing task's robust list, which marks the locks that it still holds.
//!
//! The list is in user memory, and nothing about it is trusted. Its head is three pointer-sized
//! fields: the first entry, the offset from an entry to its lock word, and the *pending slot*, with
//! the entry that was being added or removed. An entry is a pointer to the next, and the last points
//! at the head.

use lock_api::RawMutex;

use crate::contract::lock_bits::{OWNER, OWNER_DIED, WAITERS};
use crate::contract::{Bitset, Error, Result, Size, Task, UserAddr, Width, Word};
use crate::futexes::Futexes;
use crate::user::{self, Attempt, Keys, UserWord};

/// A pointer to an entry. Its lowest bit says that the lock is a PI lock.
#[derive(Clone, Copy, Default)]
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

/// What a walk does next. The last three are done for each entry.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    ReadHead,
    /// This comes first, because the lock's next owner may free the entry.
    ReadNext,
    Mark,
    Wake,
}

/// A walk of one list. A bad pointer ends it.
pub(crate) struct RobustWalk {
    step: Step,
    width: Width,
    head: UserAddr,
    offset: u64,
    pending: Entry,
    /// The entry whose lock is being released. The pending one comes last, wherever it is listed.
    entry: Entry,
    is_at_pending: bool,
    /// The entry behind it, if that could be read.
    next: Option<Entry>,
    visited: usize,
    /// For Brent's cycle detection: one entry, which moves on at each power of two.
    landmark: u64,
}

impl RobustWalk {
    /// Starts on the task's list for pointers of `width`, if it has one.
    pub(crate) fn of(task: &impl Task, width: Width) -> Option<Self> {
        let head = task.state().robust_list(width);
        (head.0 != 0).then_some(Self {
            step: Step::ReadHead,
            width,
            head,
            offset: 0,
            pending: Entry::default(),
            entry: Entry::default(),
            is_at_pending: false,
            next: None,
            visited: 0,
            landmark: head.0 as u64,
        })
    }

    /// Tries the next step, and returns whether there is another.
    pub(crate) fn attempt<T: Task, L: RawMutex>(
        &mut self,
        futexes: &Futexes<T, L>,
        task: &T,
        keys: &Keys,
    ) -> Attempt<bool> {
        let read = |addr| user::read(task.mm(), addr, self.width.size());
        match self.step {
            Step::ReadHead => {
                self.next = Some(Entry(read(self.head)?));
                self.offset = read(self.head.offset(self.width.size().bytes()))?;
                self.pending = Entry(read(pending_slot(self.head, self.width))?);
            }
            Step::ReadNext => {
                self.next = Some(Entry(read(user::pointer(self.entry.addr())?)?));
                self.step = Step::Mark;
                return Ok(true);
            }
            Step::Mark if !self.is_at_pending && self.entry.addr() == self.pending.addr() => {}
            Step::Mark => {
                // The graph hands a PI lock over.
                if mark_owner_died(task, self.lock()?, self.is_at_pending)? && !self.entry.is_pi() {
                    self.step = Step::Wake;
                    return Ok(true);
                }
            }
            Step::Wake => {
                futexes.attempt_wake(task, keys, Word::shared(self.lock()?), 1, Bitset::ANY)?;
            }
        }
        Ok(self.advance(futexes, task))
    }

    /// Goes past a step that has failed, and returns whether there is another.
    pub(crate) fn skip<T: Task, L: RawMutex>(
        &mut self,
        futexes: &Futexes<T, L>,
        task: &T,
        error: Error,
    ) -> bool {
        match (self.step, error) {
            (Step::ReadNext, _) => {
                self.step = Step::Mark;
                true
            }
            // A word that a rival keeps rewriting, or a wake that fails, is no reason to leave the
            // other locks.
            (Step::Mark, Error::Interrupted) | (Step::Wake, _) => self.advance(futexes, task),
            (Step::ReadHead | Step::Mark, _) => false,
        }
    }

    /// Goes on to the next entry, and returns whether there is one.
    fn advance<T: Task, L: RawMutex>(&mut self, futexes: &Futexes<T, L>, task: &T) -> bool {
        let Some(next) = self.next.take() else { return false };
        if self.visited != 0 {
            task.reschedule();
        }
        let is_end = [self.head.0 as u64, self.landmark].contains(&next.addr());
        if is_end || self.visited == futexes.system().robust_limit {
            (self.entry, self.is_at_pending, self.step) = (self.pending, true, Step::Mark);
            return self.pending.addr() != 0;
        }
        (self.entry, self.step) = (next, Step::ReadNext);
        self.visited += 1;
        if self.visited.is_power_of_two() {
            self.landmark = next.addr();
        }
        true
    }

    fn lock(&self) -> Result<UserAddr> {
        user::pointer(self.entry.addr().wrapping_add(self.offset) & self.width.size().mask())
    }
}

/// Marks the lock at `addr` if `task` owns it, and returns whether a waiter is owed a wake.
fn mark_owner_died(task: &impl Task, addr: UserAddr, is_pending: bool) -> Attempt<bool> {
    let mm = task.mm();
    let word = UserWord::new(mm, addr, Size::U32)?;
    let found = word.load(mm)?;
    if found & OWNER == task.local_id().0 {
        word.replace(mm, found, (found & WAITERS) | OWNER_DIED)?;
        return Ok(found & WAITERS != 0);
    }
    // The task may have died owing a wake: after an unlock, or after it was itself woken. Only an
    // owner who sees `WAITERS` is sure to make that wake in its place.
    Ok(is_pending && (found & OWNER == 0 || found & WAITERS == 0))
}
