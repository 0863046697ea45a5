//! Moving waiters from one word to another without waking them.

use core::ptr;

use lock_api::RawMutex;

use crate::bucket::Pair;
use crate::error::{Result, valid};
use crate::futexes::Futexes;
use crate::mm::Access;
use crate::node::Kind;
use crate::task::Task;
use crate::user::{Attempt, retry};
use crate::wakeups::Wakeups;
use crate::word::{Bitset, Word};

/// The arguments of [`Futexes::requeue`].
///
/// ```
/// # use kfutex::{Requeue, UserAddr, Word};
/// # let [condvar, mutex] = [0x1000, 0x2000].map(|addr| Word::private(UserAddr(addr)));
/// // A broadcast: wake one waiter, and line the others up on the mutex.
/// let broadcast = Requeue::new(condvar, mutex).wake(1).move_up_to(usize::MAX).if_holds(7);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Requeue {
    from: Word,
    to: Word,
    wake_count: usize,
    move_count: usize,
    expected: Option<u64>,
}

impl Requeue {
    /// A requeue that so far wakes nobody and moves nobody.
    pub const fn new(from: Word, to: Word) -> Self {
        Self { from, to, wake_count: 0, move_count: 0, expected: None }
    }

    /// Wakes up to `count` waiters first.
    pub const fn wake(self, count: usize) -> Self {
        Self { wake_count: count, ..self }
    }

    /// Moves up to `count` of the waiters that are left.
    pub const fn move_up_to(self, count: usize) -> Self {
        Self { move_count: count, ..self }
    }

    /// Does nothing unless the source word holds `value`.
    pub const fn if_holds(self, value: u64) -> Self {
        Self { expected: Some(value), ..self }
    }
}

/// What a requeue did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Requeued {
    /// The waiters that it woke.
    pub woken: usize,
    /// The waiters that now wait on the other word.
    pub moved: usize,
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Wakes some waiters of one word and moves others to a second word, as one step.
    ///
    /// A moved waiter keeps its bitset and deadline, and queues behind those of its priority. The
    /// words may differ in size, scope and node. If they are the same, waiters are counted and
    /// keep their places.
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`](crate::Error::Mismatch); [`Error::Invalid`](crate::Error::Invalid) on
    /// reaching a waiter for a PI lock, with those ahead of it woken or moved.
    #[inline]
    pub fn requeue(&self, task: &T, op: Requeue) -> Result<Requeued> {
        valid(op.expected.is_none_or(|value| op.from.holds(value).is_valid()))?;
        let mut wakeups = Wakeups::new();
        retry(task, || self.try_requeue(task, &op, &mut wakeups))
    }

    #[inline(never)]
    fn try_requeue<'a>(
        &'a self,
        task: &T,
        op: &Requeue,
        wakeups: &mut Wakeups<'a, T, L>,
    ) -> Attempt<Requeued> {
        let from = self.locate(task, op.from, Access::Read)?;
        let to = self.locate(task, op.to, Access::Read)?;
        self.check_move(from.bucket, to.bucket)?;
        let mut pair = Pair::lock_to_move(from.bucket, to.bucket);
        if let Some(expected) = op.expected {
            from.word.compare(task.mm(), expected)?;
        }

        let woken = wakeups.wake(&mut pair, &from.key, Kind::Plain, Bitset::ANY, op.wake_count)?;
        let moved = if from.key == to.key && ptr::eq(from.bucket, to.bucket) {
            let mut staying = pair.waiters(&from.key).take(op.move_count);
            staying.try_fold(0, |n, node| valid(node.kind.get() == Kind::Plain).map(|()| n + 1))?
        } else {
            let moved = pair.move_waiters(&from.key, &to.key, Kind::Plain, op.move_count);
            valid(moved == op.move_count || pair.first(&from.key).is_none())?;
            moved
        };
        Ok(Requeued { woken, moved })
    }
}
