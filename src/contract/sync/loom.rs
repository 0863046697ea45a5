//! Loom's atomics, cell and mutex, in the shapes that the library uses.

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
    /// The cell is read at each unlock, so that loom reports a hold that races with the drop.
    inner: lock_api::Mutex<L, (V, Cell<()>)>,
}

pub(crate) struct MutexGuard<'a, L: RawMutex, V> {
    inner: lock_api::MutexGuard<'a, L, (V, Cell<()>)>,
    _outer: loom::sync::MutexGuard<'a, ()>,
}

impl<L: RawMutex, V> Mutex<L, V> {
    pub(crate) fn new(value: V) -> Self {
        Self {
            outer: loom::sync::Mutex::new(()),
            inner: lock_api::Mutex::new((value, Cell::new(()))),
        }
    }

    #[track_caller]
    pub(crate) fn lock(&self) -> MutexGuard<'_, L, V> {
        let _outer = self.outer.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        MutexGuard { inner: self.inner.lock(), _outer }
    }
}

impl<L: RawMutex, V> Drop for MutexGuard<'_, L, V> {
    fn drop(&mut self) {
        self.inner.1.get();
    }
}

impl<L: RawMutex, V> Deref for MutexGuard<'_, L, V> {
    type Target = V;

    fn deref(&self) -> &V {
        &self.inner.0
    }
}

impl<L: RawMutex, V> DerefMut for MutexGuard<'_, L, V> {
    fn deref_mut(&mut self) -> &mut V {
        &mut self.inner.0
    }
}
