//! The kernel's lock, and data that has none.

use std::cell::{Cell, RefCell};

use kfutex::lock_api::{GuardNoSend, RawMutex};
use loom::cell::UnsafeCell;

/// Keeps account of the locks that each thread holds. Under loom the library takes it inside a loom
/// mutex, which does the excluding.
pub struct Lock(std::sync::atomic::AtomicBool);

loom::thread_local! {
    static HELD: RefCell<Vec<*const Lock>> = RefCell::default();
    static MOST_HELD: Cell<usize> = Cell::new(0);
}

impl Lock {
    #[track_caller]
    pub fn assert_none_held() {
        assert!(HELD.with(|held| held.borrow().is_empty()), "this hook was called under a lock");
    }

    /// The most locks that this thread has held at once, since it last asked.
    pub fn most_held() -> usize {
        MOST_HELD.with(Cell::take)
    }
}

// SAFETY: `lock` panics rather than return while the lock is held.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self(std::sync::atomic::AtomicBool::new(false));

    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        assert!(self.try_lock());
    }

    fn try_lock(&self) -> bool {
        if self.0.swap(true, std::sync::atomic::Ordering::Acquire) {
            return false;
        }
        HELD.with(|held| {
            held.borrow_mut().push(self);
            assert!(held.borrow().len() <= 4, "at most four locks are held at once");
            MOST_HELD.with(|most| most.set(most.get().max(held.borrow().len())));
        });
        true
    }

    unsafe fn unlock(&self) {
        let last = HELD.with(|held| held.borrow_mut().pop());
        assert_eq!(last, Some(std::ptr::from_ref(self)), "locks are released in reverse order");
        self.0.store(false, std::sync::atomic::Ordering::Release);
    }
}

/// Data with no lock of its own. Loom fails the model unless the library orders each access.
#[derive(Default)]
pub struct Plain<V>(UnsafeCell<V>);

// SAFETY: loom checks each access before it is made, and panics at a race.
unsafe impl<V: Send> Sync for Plain<V> {}

impl<V> Plain<V> {
    #[track_caller]
    pub fn with<R>(&self, access: impl FnOnce(&mut V) -> R) -> R {
        // SAFETY: loom has checked that no other access overlaps this one.
        self.0.with_mut(|value| access(unsafe { &mut *value }))
    }
}
