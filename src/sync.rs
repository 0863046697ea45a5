//! The atomics, cell and mutex that the library is built on.
//!
//! With `--cfg kfutex_loom` they are loom's, so the models run the code that ships.

use lock_api::{GuardSend, RawMutex};

pub(crate) use imp::{
    AtomicBool, AtomicPtr, AtomicU16, AtomicUsize, Cell, Mutex, MutexGuard, Ordering, fence,
};

#[cfg(not(kfutex_loom))]
mod imp {
    pub(crate) use core::cell::Cell;
    pub(crate) use core::sync::atomic::{
        AtomicBool, AtomicPtr, AtomicU16, AtomicUsize, Ordering, fence,
    };

    pub(crate) use lock_api::{Mutex, MutexGuard};
}

#[cfg(kfutex_loom)]
mod imp {
    use core::marker::PhantomData;

    pub(crate) use loom::sync::atomic::{
        AtomicBool, AtomicPtr, AtomicU16, AtomicUsize, Ordering, fence,
    };

    /// Counts its drop as a write, so that loom reports any access that races with it.
    pub(crate) struct Cell<V>(loom::cell::UnsafeCell<core::cell::Cell<V>>);

    impl<V> Cell<V> {
        pub(crate) fn new(value: V) -> Self {
            Self(loom::cell::UnsafeCell::new(value.into()))
        }

        #[track_caller]
        pub(crate) fn get(&self) -> V
        where
            V: Copy,
        {
            // SAFETY: loom has checked that no write races with this read.
            self.0.with(|cell| unsafe { &*cell }.get())
        }

        #[track_caller]
        pub(crate) fn replace(&self, value: V) -> V {
            // SAFETY: loom has checked that no access races with this write.
            self.0.with_mut(|cell| unsafe { &*cell }.replace(value))
        }

        #[track_caller]
        pub(crate) fn set(&self, value: V) {
            self.replace(value);
        }
    }

    impl<V> Drop for Cell<V> {
        fn drop(&mut self) {
            if !std::thread::panicking() {
                self.0.with_mut(|_| ());
            }
        }
    }

    pub(crate) struct Mutex<L, V>(loom::sync::Mutex<V>, PhantomData<L>);

    pub(crate) struct MutexGuard<'a, L, V>(loom::sync::MutexGuard<'a, V>, PhantomData<L>);

    impl<L, V> Mutex<L, V> {
        pub(crate) fn new(value: V) -> Self {
            Self(loom::sync::Mutex::new(value), PhantomData)
        }

        #[track_caller]
        pub(crate) fn lock(&self) -> MutexGuard<'_, L, V> {
            let guard = self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
            MutexGuard(guard, PhantomData)
        }
    }

    impl<L, V> core::ops::Deref for MutexGuard<'_, L, V> {
        type Target = V;

        fn deref(&self) -> &V {
            &self.0
        }
    }

    impl<L, V> core::ops::DerefMut for MutexGuard<'_, L, V> {
        fn deref_mut(&mut self) -> &mut V {
            &mut self.0
        }
    }
}

/// The default lock: it spins, and leaves interrupts and preemption as they are.
///
/// A kernel that can be preempted, or that wakes futexes from interrupts, passes its own
/// [`RawMutex`] to [`Futexes`](crate::Futexes).
#[derive(Debug)]
pub struct SpinLock(spin::mutex::SpinMutex<()>);

// SAFETY: every method forwards to spin's implementation of the same trait.
unsafe impl RawMutex for SpinLock {
    const INIT: Self = Self(RawMutex::INIT);

    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        RawMutex::lock(&self.0);
    }

    #[inline]
    fn try_lock(&self) -> bool {
        RawMutex::try_lock(&self.0)
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller holds this lock, and so the inner one.
        unsafe { RawMutex::unlock(&self.0) }
    }
}

/// Calls `step` until it returns `false`, and goes on doing so if a step unwinds.
///
/// A hook that panics then costs its own call, and not the wakes or de-boosts behind it.
#[inline]
pub(crate) fn run_to_end(step: impl FnMut() -> bool) {
    struct Rest<F: FnMut() -> bool>(F);

    impl<F: FnMut() -> bool> Drop for Rest<F> {
        fn drop(&mut self) {
            while (self.0)() {}
        }
    }

    let mut rest = Rest(step);
    while (rest.0)() {}
    core::mem::forget(rest);
}

/// Calls `first` and then `second` on `state`, the second even if the first unwinds.
#[inline]
pub(crate) fn run_both<S>(state: &mut S, first: impl FnOnce(&mut S), second: impl FnOnce(&mut S)) {
    let (mut first, mut second) = (Some(first), Some(second));
    run_to_end(|| match first.take() {
        Some(first) => {
            first(state);
            true
        }
        None => second.take().map(|second| second(state)).is_some(),
    });
}
