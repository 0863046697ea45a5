//! A sticky wake token, for whichever host thread acts as the task.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

/// Locks `mutex`. Nothing here is left half changed by a panic, so poison is ignored.
pub(super) fn lock<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
pub(super) struct Parker {
    token: AtomicBool,
    sleeper: Mutex<Option<thread::Thread>>,
}

impl Parker {
    pub(super) fn park(&self, timeout: impl FnOnce() -> Option<Duration>) {
        // The lock orders this against `unpark`: either it finds the sleeper, or this finds the token.
        *lock(&self.sleeper) = Some(thread::current());
        if !self.token.load(Ordering::Relaxed) {
            timeout().map_or_else(thread::park, thread::park_timeout);
        }
        lock(&self.sleeper).take();
        // Acquire pairs with the Release in `unpark`.
        self.token.swap(false, Ordering::Acquire);
    }

    pub(super) fn unpark(&self) {
        self.token.swap(true, Ordering::Release);
        let sleeper = lock(&self.sleeper).take();
        sleeper.inspect(thread::Thread::unpark);
    }

    pub(super) fn is_parked(&self) -> bool {
        // Held across the load, since a sleeper that has left clears the token.
        let sleeper = lock(&self.sleeper);
        sleeper.is_some() && !self.token.load(Ordering::Relaxed)
    }
}
