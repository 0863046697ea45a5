//! Moving waiters from one word to another without waking them.

use core::pin::pin;
use core::ptr;

use lock_api::RawMutex;

use crate::bucket::{Pair, Selection, Wakeups};
use crate::contract::{Access, Bitset, Result, Task, Word, valid};
use crate::futexes::Futexes;
use crate::user::{Attempt, Keys, on_signal, retry};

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
    /// keep their places. It visits each waiter that it wakes or moves in one hold of the locks.
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`](crate::Error::Mismatch); [`Error::Invalid`](crate::Error::Invalid) on
    /// reaching a waiter for a PI lock, with those ahead of it woken or moved.
    pub fn requeue(&self, task: &T, op: Requeue) -> Result<Requeued> {
        retry(task, on_signal(task), |keys| self.attempt_requeue(task, keys, &op))
    }

    pub(crate) fn attempt_requeue(&self, task: &T, keys: &Keys, op: &Requeue) -> Attempt<Requeued> {
        valid(op.expected.is_none_or(|value| op.from.holds(value).is_valid()))?;
        let from = self.locate(task, keys, &op.from, Access::Read)?;
        let to = self.locate(task, keys, &op.to, Access::Read)?;
        from.bucket.check_move(to.bucket)?;

        let wakeups = pin!(Wakeups::<T, L>::new());
        let mut pair = Pair::lock_words((from.bucket, &from.key), (to.bucket, &to.key));
        pair.target().announce();
        if let Some(expected) = op.expected {
            from.word.compare(task.mm(), expected)?;
        }
        let selection = Selection::plain(op.wake_count, Bitset::ANY).at_once();
        let woken = match op.wake_count {
            0 => 0,
            _ => wakeups.start(pair.source(), &from.key, selection)?,
        };
        let moved = if from.key == to.key && ptr::eq(from.bucket, to.bucket) {
            pair.source().count_plain(&from.key, op.move_count)?
        } else {
            pair.move_plain(&from.key, &to.key, op.move_count)?
        };
        Ok(Requeued { woken, moved })
    }
}
