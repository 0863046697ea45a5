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
    use core::ops::{Deref, DerefMut};

    use lock_api::RawMutex;
    use loom::sync::atomic;
    pub(crate) use loom::sync::atomic::{Ordering, fence};

    /// Wraps one of loom's atomics, so that loom tries more orders of its accesses.
    ///
    /// Loom looks for a race between a store and the last access before it. When that is the same
    /// thread's load, it overlooks the loads of other threads. So each load first writes a
    /// turnstile, which nobody reads: that orders nothing, but makes loom try loads in each order.
    macro_rules! atomic {
        ($name:ident $(<$pointee:ident>)?, $value:ty) => {
            #[derive(Debug)]
            pub(crate) struct $name$(<$pointee>)? {
                value: atomic::$name$(<$pointee>)?,
                turnstile: atomic::AtomicBool,
            }

            impl$(<$pointee>)? $name$(<$pointee>)? {
                pub(crate) fn new(value: $value) -> Self {
                    Self { value: atomic::$name::new(value), turnstile: false.into() }
                }

                #[track_caller]
                pub(crate) fn load(&self, order: Ordering) -> $value {
                    self.turnstile.store(true, Ordering::Relaxed);
                    self.value.load(order)
                }
            }

            impl$(<$pointee>)? Default for $name$(<$pointee>)? {
                fn default() -> Self {
                    Self::new(Default::default())
                }
            }

            impl$(<$pointee>)? Deref for $name$(<$pointee>)? {
                type Target = atomic::$name$(<$pointee>)?;

                fn deref(&self) -> &Self::Target {
                    &self.value
                }
            }
        };
    }

    atomic!(AtomicBool, bool);
    atomic!(AtomicU16, u16);
    atomic!(AtomicUsize, usize);
    atomic!(AtomicPtr<V>, *mut V);

    /// As for [`Cell`]: a node's place is the one field that is read without owning the node.
    impl<V> Drop for AtomicPtr<V> {
        fn drop(&mut self) {
            if !std::thread::panicking() {
                self.value.with_mut(|_| ());
            }
        }
    }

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
        pub(crate) fn as_ptr(&self) -> *mut V {
            // SAFETY: loom has checked that no write races with this read.
            self.0.with(|cell| unsafe { &*cell }.as_ptr())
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

    /// Loom's mutex does the excluding. The kernel's is taken inside it, so that a model can tell
    /// which locks a thread holds.
    pub(crate) struct Mutex<L, V> {
        outer: loom::sync::Mutex<()>,
        inner: lock_api::Mutex<L, V>,
    }

    pub(crate) struct MutexGuard<'a, L: RawMutex, V> {
        inner: lock_api::MutexGuard<'a, L, V>,
        _outer: loom::sync::MutexGuard<'a, ()>,
    }

    impl<L: RawMutex, V> Mutex<L, V> {
        pub(crate) fn new(value: V) -> Self {
            Self { outer: loom::sync::Mutex::new(()), inner: lock_api::Mutex::new(value) }
        }

        #[track_caller]
        pub(crate) fn lock(&self) -> MutexGuard<'_, L, V> {
            let _outer = self.outer.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
            MutexGuard { inner: self.inner.lock(), _outer }
        }
    }

    impl<L: RawMutex, V> Deref for MutexGuard<'_, L, V> {
        type Target = V;

        fn deref(&self) -> &V {
            &self.inner
        }
    }

    impl<L: RawMutex, V> DerefMut for MutexGuard<'_, L, V> {
        fn deref_mut(&mut self) -> &mut V {
            &mut self.inner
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

/// Runs `work` in a stack frame of its own, so that its locals are gone before whatever the caller
/// does next. This is how every call stays within its stack budget.
#[inline(never)]
pub(crate) fn apart<R>(work: impl FnOnce() -> R) -> R {
    work()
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
