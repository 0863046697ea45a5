//! The locks that a C library would build on the calls.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::Poll;

use kfutex::{Cancel, Error, Task, UserAddr, Word};

use crate::rig::Player;

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;

impl Player<'_> {
    pub fn tid(&self) -> u32 {
        self.task.id().0 as u32
    }

    /// Sleeps until a wake, unless the word has changed.
    pub fn sleep_on(&self, word: Word, value: u32) {
        let result = self.futexes().wait(&self.task, word.holds(value.into()), None);
        assert!(matches!(result, Ok(()) | Err(Error::Mismatch)), "{result:?}");
    }

    pub fn lock(&self, mutex: UserAddr) {
        if self.word(mutex).compare_exchange(FREE, HELD, Acquire, Relaxed).is_err() {
            self.lock_contended(mutex);
        }
    }

    /// Locks, and makes the next unlock a wake.
    pub fn lock_contended(&self, mutex: UserAddr) {
        while self.word(mutex).swap(CONTENDED, Acquire) != FREE {
            self.sleep_on(Word::private(mutex), CONTENDED);
        }
    }

    pub fn unlock(&self, mutex: UserAddr) {
        if self.word(mutex).swap(FREE, Release) == CONTENDED {
            assert!(self.futexes().wake(&self.task, Word::private(mutex), 1).unwrap() <= 1);
        }
    }

    pub fn owns(&self, lock: UserAddr) -> bool {
        self.word(lock).load(Relaxed) & 0x3fff_ffff == self.tid()
    }

    /// Takes a PI lock, by attempts of every kind. One that fails must not leave it the owner.
    pub fn lock_pi(&self, lock: UserAddr) {
        let (futexes, task, word) = (self.futexes(), &self.task, Word::shared(lock));
        while self.word(lock).compare_exchange(FREE, self.tid(), Acquire, Relaxed).is_err() {
            let (result, excuse) = match self.roll(5) {
                0 => (futexes.try_lock_pi(task, word), Some(Error::Busy)),
                1 => (futexes.lock_pi(task, word, Some(self.soon())), Some(Error::TimedOut)),
                2 => (
                    self.cancel_soon(futexes.lock_pi_async(task, word, None)),
                    Some(Error::Interrupted),
                ),
                _ => (futexes.lock_pi(task, word, None), None),
            };
            assert_eq!(self.owns(lock), result.is_ok(), "{result:?}");
            match result {
                Ok(()) => return,
                Err(error) => assert_eq!(Some(error), excuse),
            }
        }
    }

    pub fn unlock_pi(&self, lock: UserAddr) {
        if self.word(lock).compare_exchange(self.tid(), FREE, Release, Relaxed).is_err() {
            self.futexes().unlock_pi(&self.task, Word::shared(lock)).unwrap();
        }
    }

    /// Waits briefly on the heap, where a sanitizer sees any use after the end.
    pub fn cancel_soon<F: Cancel>(&self, wait: F) -> F::Output {
        let mut wait = Box::pin(wait);
        match self.poll_briefly(wait.as_mut()) {
            Poll::Ready(output) => output,
            Poll::Pending => wait.as_mut().cancel(),
        }
    }
}
