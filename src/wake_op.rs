//! Changing one word and waking two, as one step.

use core::pin::pin;
use core::ptr;

use lock_api::RawMutex;

use crate::bucket::{Pair, Selection, Wakeups};
use crate::contract::{Access, Bitset, Result, Task, Word};
use crate::futexes::Futexes;
use crate::user::{Attempt, Keys, on_signal, retry};

/// How a [`WakeOp`] changes its second word. The result is cut to the word's width.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Update {
    /// `word = operand`
    Set(i64),
    /// `word += operand`, wrapping.
    Add(i64),
    /// `word |= operand`
    Or(i64),
    /// `word &= !operand`
    AndNot(i64),
    /// `word ^= operand`
    Xor(i64),
}

impl Update {
    fn apply(self, old: i64) -> i64 {
        match self {
            Self::Set(operand) => operand,
            Self::Add(operand) => old.wrapping_add(operand),
            Self::Or(operand) => old | operand,
            Self::AndNot(operand) => old & !operand,
            Self::Xor(operand) => old ^ operand,
        }
    }
}

/// A test of the second word's old value, read as a signed number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Condition {
    /// `old == operand`
    Eq(i64),
    /// `old != operand`
    Ne(i64),
    /// `old < operand`
    Lt(i64),
    /// `old <= operand`
    Le(i64),
    /// `old > operand`
    Gt(i64),
    /// `old >= operand`
    Ge(i64),
}

impl Condition {
    fn holds(self, old: i64) -> bool {
        match self {
            Self::Eq(operand) => old == operand,
            Self::Ne(operand) => old != operand,
            Self::Lt(operand) => old < operand,
            Self::Le(operand) => old <= operand,
            Self::Gt(operand) => old > operand,
            Self::Ge(operand) => old >= operand,
        }
    }
}

/// The arguments of [`Futexes::wake_op`].
///
/// ```
/// # use kfutex::{Condition, Update, UserAddr, WakeOp, Word};
/// # let [condvar, mutex] = [0x1000, 0x2000].map(|addr| Word::private(UserAddr(addr)));
/// // Signal a condition variable, release its mutex, and wake a locker if it was contended.
/// let op = WakeOp::new(condvar, mutex, Update::Set(0))
///     .wake_first(1)
///     .wake_second_if(Condition::Gt(1), 1);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct WakeOp {
    first: Word,
    second: Word,
    update: Update,
    first_count: usize,
    second_count: Option<(Condition, usize)>,
}

impl WakeOp {
    /// Applies `update` to `second`, and so far wakes nobody.
    pub const fn new(first: Word, second: Word, update: Update) -> Self {
        Self { first, second, update, first_count: 0, second_count: None }
    }

    /// Wakes up to `count` waiters of the first word.
    pub const fn wake_first(self, count: usize) -> Self {
        Self { first_count: count, ..self }
    }

    /// Wakes up to `count` waiters of the second word, if its old value meets `condition`.
    pub const fn wake_second_if(self, condition: Condition, count: usize) -> Self {
        Self { second_count: Some((condition, count)), ..self }
    }
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Changes a word atomically, wakes the waiters of one or two words, and returns how many in
    /// all. No wait on either word can come between the change and the wakes.
    ///
    /// # Errors
    ///
    /// As [`wake`](Self::wake), after the change; [`Error::Fault`](crate::Error::Fault) if the
    /// second word is not writable.
    pub fn wake_op(&self, task: &T, op: WakeOp) -> Result<usize> {
        retry(task, on_signal(task), |keys| self.attempt_wake_op(task, keys, &op))
    }

    #[inline]
    pub(crate) fn attempt_wake_op(&self, task: &T, keys: &Keys, op: &WakeOp) -> Attempt<usize> {
        let first = &self.locate(task, keys, &op.first, Access::Read)?;
        let second = &self.locate(task, keys, &op.second, Access::Write)?;
        // They are dropped in reverse, so the first word's waiters are always unparked first.
        let mut second_wake = pin!(Wakeups::<T, L>::new());
        let mut first_wake = pin!(Wakeups::<T, L>::new());
        let mut pair = Pair::lock_words((first.bucket, &first.key), (second.bucket, &second.key));

        let found = second.word.load(task.mm())?;
        let old = op.second.size.signed(found);
        second.word.replace(task.mm(), found, op.update.apply(old) as u64)?;

        let wanted = op.second_count.filter(|(condition, _)| condition.holds(old));
        let mut counts = (op.first_count, wanted.map_or(0, |(_, count)| count));
        if first.key == second.key && ptr::eq(first.bucket, second.bucket) {
            counts = (counts.0.saturating_add(counts.1), 0);
        }
        let any = |count| Selection::plain(count, Bitset::ANY);
        let of_first = first_wake.as_mut().start(pair.source(), &first.key, any(counts.0))?;
        let of_second = second_wake.as_mut().start(pair.target(), &second.key, any(counts.1))?;
        drop(pair);
        Ok(first_wake.finish(of_first)? + second_wake.finish(of_second)?)
    }
}
