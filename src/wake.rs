//! Waking the waiters of a word.

use lock_api::RawMutex;

use crate::bucket::Bucket;
use crate::error::{Result, valid};
use crate::futexes::Futexes;
use crate::key::Key;
use crate::node::Kind;
use crate::task::Task;
use crate::wakeups::Wakeups;
use crate::word::{Bitset, Word};

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Wakes up to `count` waiters, by priority and then in order of arrival, and returns how many.
    ///
    /// It does not read the word, so a private one need not be mapped.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`](crate::Error::Invalid) on reaching a waiter for a PI lock. Those ahead
    /// of it are woken.
    #[inline]
    pub fn wake(&self, task: &T, word: Word, count: usize) -> Result<usize> {
        self.wake_bitset(task, word, count, Bitset::ANY)
    }

    /// As [`wake`](Self::wake), among the waiters whose bitset shares a bit with `bitset`. The
    /// others keep their places.
    ///
    /// # Errors
    ///
    /// As [`wake`](Self::wake); [`Error::Invalid`](crate::Error::Invalid) for an empty bitset.
    #[inline(always)]
    pub fn wake_bitset(&self, task: &T, word: Word, count: usize, bitset: Bitset) -> Result<usize> {
        valid(bitset.0 != 0)?;
        self.with_site(task, &word, move |site| {
            if !site.bucket.may_have_waiters() {
                return Ok(0);
            }
            wake_queued(site.bucket, site.key, count, bitset)
        })
    }
}

#[inline(never)]
fn wake_queued<T: Task, L: RawMutex>(
    bucket: &Bucket<T, L>,
    key: Key,
    count: usize,
    bitset: Bitset,
) -> Result<usize> {
    let mut wakeups = Wakeups::new();
    let mut bucket = bucket.lock();
    wakeups.wake(&mut bucket, &key, Kind::Plain, bitset, count)
}
