//! A `RawMutex` may panic in place of locking, as one that checks the lock order does.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Waker};

use kfutex::hosted::{Machine, Thread};
use kfutex::lock_api::{GuardSend, RawMutex};
use kfutex::zircon::{self, Owner, Status};
use kfutex::{Builder, Futexes, Size, SpinLock, Task, Word};

thread_local! {
    static REFUSES_NEXT: Cell<bool> = const { Cell::new(false) };
    static FREED: Cell<usize> = const { Cell::new(0) };
}

struct Touchy(SpinLock);

impl Drop for Touchy {
    fn drop(&mut self) {
        FREED.set(FREED.get() + 1);
    }
}

// SAFETY: the inner lock does the excluding, and a call that panics has not taken it.
unsafe impl RawMutex for Touchy {
    const INIT: Self = Self(SpinLock::INIT);

    type GuardMarker = GuardSend;

    fn lock(&self) {
        assert!(!REFUSES_NEXT.take(), "the lock refuses");
        self.0.lock();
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

/// The drop waits for the chain walks that may be in the table, by taking their locks.
#[test]
fn a_process_table_is_leaked_if_the_wait_for_chain_walks_unwinds() {
    let (system, space) = (Arc::new(futexes()), Machine::new().space());
    let [waited_for, unwound] = [(); 2].map(|()| {
        let process = system.for_process(1).unwrap();
        let status = zircon::wait(&process, &space.thread(), space.map(1), 0, Owner::None, 0);
        assert_eq!(status, Status::TIMED_OUT);
        process
    });
    drop(waited_for);
    assert_eq!(FREED.take(), 1);
    refused_once(|| drop(unwound));
    assert_eq!(FREED.take(), 0);
}
