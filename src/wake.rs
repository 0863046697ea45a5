//! Waking the waiters of a word.

use lock_api::RawMutex;

use crate::bucket::Bucket;
use crate::error::{Result, valid};
use crate::futexes::{Futexes, Site};
use crate::key::Key;
use crate::mm::Access;
use crate::node::Kind;
use crate::sync::apart;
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
    #[inline]
    pub fn wake_bitset(&self, task: &T, word: Word, count: usize, bitset: Bitset) -> Result<usize> {
        valid(bitset.0 != 0)?;
        if word.is_plain_private() {
            wake_at(self.locate_private(task, word)?, count, bitset)
        } else {
            apart(move || wake_at(self.locate_any(task, word, Access::Read)?, count, bitset))
        }
    }
}

#[inline(always)]
fn wake_at<T: Task, L: RawMutex>(
    site: Site<'_, T, L>,
    count: usize,
    bitset: Bitset,
) -> Result<usize> {
    if site.bucket.may_have_waiters() {
        wake_queued(site.bucket, site.key, count, bitset)
    } else {
        Ok(0)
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
