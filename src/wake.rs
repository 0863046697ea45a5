//! Waking the waiters of a word.

use core::pin::pin;

use lock_api::RawMutex;

use crate::bucket::{BATCH, Batch, Bucket, FirstWaiter, Selection, Wakeups};
use crate::contract::{Access, Bitset, Result, Task, Word, valid};
use crate::futexes::{Futexes, Site};
use crate::key::Key;
use crate::user::{Attempt, Keys, on_signal, retry};

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Wakes up to `count` waiters, by priority and then in order of arrival, and returns how many.
    ///
    /// It does not read the word, so a private one need not be mapped. However many it wakes, it is
    /// one step to every other call, and holds a lock for a few waiters at a time.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`](crate::Error::Invalid) on reaching a waiter for a PI lock. Those ahead
    /// of it are woken.
    #[inline(always)] // As for `wake_bitset`.
    pub fn wake(&self, task: &T, word: Word, count: usize) -> Result<usize> {
        self.wake_bitset(task, word, count, Bitset::ANY)
    }

    /// As [`wake`](Self::wake), among the waiters whose bitset shares a bit with `bitset`. The
    /// others keep their places. If it has to pass over one, it chooses the rest in one hold of the
    /// lock.
    ///
    /// # Errors
    ///
    /// As [`wake`](Self::wake); [`Error::Invalid`](crate::Error::Invalid) for an empty bitset.
    #[inline(always)] // An empty wake makes no call.
    pub fn wake_bitset(&self, task: &T, word: Word, count: usize, bitset: Bitset) -> Result<usize> {
        if word.is_plain_private() {
            // Nothing can stop a wake of the commonest words, so it needs no loop.
            valid(bitset.0 != 0)?;
            return self.locate_private(task, &word)?.wake(count, bitset);
        }
        self.wake_any(task, word, count, bitset)
    }

    #[inline(never)] // It would crowd the path of private words.
    fn wake_any(&self, task: &T, word: Word, count: usize, bitset: Bitset) -> Result<usize> {
        retry(task, on_signal(task), |keys| self.attempt_wake(task, keys, word, count, bitset))
    }

    #[inline]
    pub(crate) fn attempt_wake(
        &self,
        task: &T,
        keys: &Keys,
        word: Word,
        count: usize,
        bitset: Bitset,
    ) -> Attempt<usize> {
        valid(bitset.0 != 0)?;
        Ok(self.locate(task, keys, &word, Access::Read)?.wake(count, bitset)?)
    }
}

impl<T: Task, L: RawMutex> Site<'_, T, L> {
    #[inline(always)] // An empty wake makes no call.
    pub(crate) fn wake(self, count: usize, bitset: Bitset) -> Result<usize> {
        if !self.bucket.may_have_waiters() {
            return Ok(0);
        }
        wake_queued(self.bucket, &{ self.key }, count, bitset)
    }
}

/// Most wakes are of one waiter, or of a few that have one priority, and take a short cut.
#[inline(never)] // An empty wake needs none of its frame.
fn wake_queued<T: Task, L: RawMutex>(
    bucket: &Bucket<T, L>,
    key: &Key,
    count: usize,
    bitset: Bitset,
) -> Result<usize> {
    let woken = if count == 1 {
        let mut first = FirstWaiter::new();
        first.wake(&mut bucket.lock(), key, bitset)
    } else {
        (bitset == Bitset::ANY).then(|| wake_group(bucket, key, count)).flatten()
    };
    woken.map_or_else(|| wake_in_batches(bucket, key, count, bitset), Ok)
}

#[inline(never)] // A wake of one needs none of its frame.
fn wake_group<T: Task, L: RawMutex>(
    bucket: &Bucket<T, L>,
    key: &Key,
    count: usize,
) -> Option<usize> {
    let mut batch = Batch::<T, BATCH>::new();
    batch.wake_group(&mut bucket.lock(), key, count)
}

#[inline(never)] // As for `wake_group`.
fn wake_in_batches<T: Task, L: RawMutex>(
    bucket: &Bucket<T, L>,
    key: &Key,
    count: usize,
    bitset: Bitset,
) -> Result<usize> {
    let mut wakeups = pin!(Wakeups::<T, L, BATCH>::new());
    let selection = Selection::plain(count, bitset);
    let chosen = wakeups.as_mut().start(&mut bucket.lock_word(key), key, selection)?;
    wakeups.finish(chosen)
}
