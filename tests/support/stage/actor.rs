//! The hosted task and the default lock, wrapped so that a test sees every call made to them.

use std::cell::Cell;
use std::ptr::NonNull;

use kfutex::SpinLock;
use kfutex::lock_api::{GuardNoSend, RawMutex};

use crate::support::hooked::{Hook, Hooked, Kernel};

type Observer<'a> = NonNull<dyn FnMut(Hook) + 'a>;

thread_local! {
    static OBSERVER: Cell<Option<Observer<'static>>> = const { Cell::new(None) };
    /// The addresses of the locks that this thread holds, outermost first.
 static LOCKS: Cell<[usize; 4]> = const { Cell::new([0; 4]) };
 static LOCKS_HELD: Cell<usize> = const { Cell::new(0) };
}

/// Runs `body`, and shows `observer` each hook that this thread is about to run. The observer may
/// call the library itself, unseen, where [`holds_lock`] is false.
pub fn observe<R>(mut observer: impl FnMut(Hook), body: impl FnOnce() -> R) -> R {
    struct Clear;
    impl Drop for Clear {
        fn drop(&mut self) {
            OBSERVER.set(None);
        }
    }
    let observer: Observer<'_> = NonNull::from(&mut observer);
    // SAFETY: only the lifetime changes, and `Clear` removes the pointer before it ends.
    let observer: Observer<'static> = unsafe { std::mem::transmute(observer) };
    let _clear = Clear;
    OBSERVER.set(Some(observer));
    body()
}

/// The hooks that `body` runs on this thread, in order.
pub fn trace(body: impl FnOnce()) -> Vec<Hook> {
    let mut hooks = Vec::new();
    observe(|hook| hooks.push(hook), body);
    hooks
}

pub fn holds_lock() -> bool {
    LOCKS_HELD.get() > 0
}

/// The lock that this thread took last, of those that it holds.
pub fn innermost_lock() -> Option<usize> {
    Some(LOCKS.get()[LOCKS_HELD.get().checked_sub(1)?])
}

fn announce(hook: Hook) {
    if let Some(mut observer) = OBSERVER.take() {
        // SAFETY: `observe` keeps it alive, and it is out of the cell while it runs.
        unsafe { observer.as_mut()(hook) };
        OBSERVER.set(Some(observer));
    }
}

/// A lock that announces its steps. It fails the test if a thread holds more than four, or does not
/// release them in reverse order.
pub struct Lock(SpinLock);

impl Lock {
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

// SAFETY: it is held exactly when the lock inside it is.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self(SpinLock::INIT);
    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        announce(Hook::Lock(self.address()));
        let (mut locks, held) = (LOCKS.get(), LOCKS_HELD.get());
        assert!(held < locks.len(), "a fifth lock is taken");
        while !self.0.try_lock() {
            assert!(!locks[..held].contains(&self.address()), "a lock is taken twice");
            announce(Hook::Contended);
            std::thread::yield_now();
        }
        locks[held] = self.address();
        LOCKS.set(locks);
        LOCKS_HELD.set(held + 1);
    }

    fn try_lock(&self) -> bool {
        panic!("the library never tries a lock");
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { self.0.unlock() };
        assert_eq!(innermost_lock(), Some(self.address()), "a lock is released out of turn");
        LOCKS_HELD.set(LOCKS_HELD.get() - 1);
        announce(Hook::Unlocked);
    }
}

/// A task that announces its hooks, and fails the test if one that may sleep runs under a lock.
pub type Actor = Hooked<Announcing>;

#[derive(Clone, Default)]
pub struct Announcing;

impl Kernel for Announcing {
    fn run<R>(hook: Hook, job: impl FnOnce() -> R) -> R {
        use Hook::*;
        if matches!(hook, Clone | Mm) {
            return job();
        }
        assert!(!holds_lock() || !hook.needs_no_lock(), "{hook:?} ran under a lock");
        announce(hook);
        let result = job();
        if matches!(hook, Load(..) | Exchange(..) | Now | SignalPending | BasePriority) {
            announce(Returned);
        }
        result
    }
}
