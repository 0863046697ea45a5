//! A `RawMutex` may panic in place of locking, as one that checks the lock order does.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Waker};

use kfutex::hosted::{Machine, Thread};
use kfutex::lock_api::{GuardSend, RawMutex};
use kfutex::{Builder, Futexes, Size, SpinLock, Task, Word};

thread_local! {
    static REFUSES_NEXT: Cell<bool> = const { Cell::new(false) };
    static TAKEN: Cell<usize> = const { Cell::new(0) };
}

struct Touchy(SpinLock);

// SAFETY: the inner lock does the excluding, and a call that panics has not taken it.
unsafe impl RawMutex for Touchy {
    const INIT: Self = Self(SpinLock::INIT);

    type GuardMarker = GuardSend;

    fn lock(&self) {
        assert!(!REFUSES_NEXT.take(), "the lock refuses");
        self.0.lock();
        TAKEN.set(TAKEN.get() + 1);
    }

    fn try_lock(&self) -> bool {
        self.0.try_lock()
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds this lock, and so the inner one.
        unsafe { self.0.unlock() }
    }
}

fn futexes() -> Futexes<Thread, Touchy> {
    Builder::new(1).build().unwrap()
}

/// Runs `work`, whose first try at a lock panics.
fn refused_once(work: impl FnOnce()) {
    REFUSES_NEXT.set(true);
    assert!(catch_unwind(AssertUnwindSafe(work)).is_err());
}

fn drop_asleep(futexes: &Futexes<Thread, Touchy>, wait: impl Future) {
    let mut wait = Box::pin(wait);
    assert!(wait.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    refused_once(|| drop(wait));
    assert!(futexes.is_idle());
}

#[test]
fn a_dropped_wait_leaves_its_queue() {
    let (futexes, space) = (futexes(), Machine::new().space());
    let (task, watch) = (space.thread(), Word::private(space.map(1)).holds(0));
    drop_asleep(&futexes, futexes.wait_async(&task, watch, None));
    drop_asleep(&futexes, futexes.waitv_async(&task, &[watch; 2], None));
}

#[test]
fn a_dropped_locker_leaves_the_graph() {
    let (futexes, space) = (futexes(), Machine::new().space());
    let (owner, task, lock) = (space.thread(), space.thread(), space.map(1));
    space.store(lock, Size::U32, owner.id().0).unwrap();
    drop_asleep(&futexes, futexes.lock_pi_async(&task, Word::private(lock), None));
}

#[test]
fn a_process_table_is_not_freed_without_the_graph_lock() {
    let process = Arc::new(futexes()).for_process(1).unwrap();
    let before = TAKEN.get();
    refused_once(|| drop(process));
    assert_eq!(TAKEN.get(), before + 1);
}
