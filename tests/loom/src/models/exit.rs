//! A task's exit or robust unlock, against those who wait for its lock or for its end.

use kfutex::Error::Mismatch;
use kfutex::{Bitset, PendingSlot, Result, Task, Width, Word};
use loom::sync::atomic::Ordering::{Acquire, Relaxed};

use super::{OWNER_DIED, Robust, WAITERS, X};
use crate::explore::Search;
use crate::kernel::{A, C, Kernel, Plain, Thread};

const LOCK: Word = Word::shared(A);

/// Waits for the robust lock that `owner` holds, as a C library does.
fn contend(k: &Kernel, task: &Thread, owner: &Thread) -> Option<Result<()>> {
    let contended = owner.tid() | WAITERS;
    let is_marked = k.memory().replace(A, owner.tid(), contended, Relaxed);
    is_marked.then(|| k.wait(task, LOCK.holds(contended.into()), None))
}

#[test]
fn robust_against_wait() {
    let marked = OWNER_DIED | WAITERS;
    let outcomes = [(Some(Ok(())), marked), (Some(Err(Mismatch)), marked), (None, OWNER_DIED)];
    Search::preempting(5).parking_both_ways().expect(&outcomes, |k| {
        let [owner, waiter] = &k.tasks([0; 2]);
        k.hold(owner, A);
        k.register(owner, Robust::Listed);
        (k.race((|| contend(k, waiter, owner), || k.end(owner))).0, k.memory().load(A))
    });
}

/// The owner stores zero, and dies before the wake that it owes.
#[test]
fn in_the_middle_of_an_unlock_against_wait() {
    Search::FULL.expect(&[Some(Ok(())), Some(Err(Mismatch)), None], |k| {
        let [owner, waiter] = &k.tasks([0; 2]);
        k.hold(owner, A);
        k.register(owner, Robust::Pending);
        let unlock_and_die = || {
            k.memory().store(A, 0);
            k.end(owner);
        };
        k.race((|| contend(k, waiter, owner), unlock_and_die)).0
    });
}

/// A woken waiter dies before it locks. Whether or not another task has taken the lock without
/// `WAITERS`, the next waiter is woken.
#[test]
fn owing_a_wake_against_a_new_owner() {
    Search::FULL.expect(&[Ok(())], |k| {
        let [dying, next, thief] = &k.tasks([0; 3]);
        let wait = k.sleeper(next, LOCK);
        k.register(dying, Robust::Pending);
        k.race((|| k.end(dying), || k.hold(thief, A)));
        wait.settle()
    });
}

#[test]
fn against_join() {
    Search::FULL.parking_both_ways().expect(&[(Ok(()), 0), (Err(Mismatch), 0)], |k| {
        let [child, joiner] = &k.tasks([0; 2]);
        k.hold(child, A);
        child.state().set_clear_child_tid(A);
        let join = || k.wait(joiner, LOCK.holds(child.tid().into()), None);
        (k.race((join, || k.end(child))).0, k.memory().load(A))
    });
}

/// A pending slot at `C` that points to an entry.
fn pending_slot(k: &Kernel) -> PendingSlot {
    k.memory().store(C, 0x200);
    PendingSlot::new(C, Width::Bits32)
}

/// The next owner sees what the last one wrote, and a woken one finds the slot cleared.
#[test]
fn robust_unlock_against_wait() {
    let outcomes = [(Some(Ok(())), Ok(1)), (Some(Err(Mismatch)), Ok(0)), (None, Ok(0))];
    Search::preempting(4).parking_both_ways().expect(&outcomes, |k| {
        let ([owner, waiter], guarded, slot) =
            (&k.tasks([0; 2]), Plain::default(), pending_slot(k));
        k.hold(owner, A);
        let lock = || {
            let waited = contend(k, waiter, owner);
            assert!(waited != Some(Ok(())) || k.memory().load(C) == 0, "the slot is still set");
            assert!(k.memory().replace(A, 0, waiter.tid(), Acquire), "the lock is still held");
            assert_eq!(guarded.with(|value| *value), 7);
            waited
        };
        let unlock = || {
            guarded.with(|value| *value = 7);
            k.robust_unlock(owner, LOCK, slot, 1, Bitset::ANY)
        };
        let results = k.race((lock, unlock));
        assert_eq!([A, C].map(|addr| k.memory().load(addr)), [waiter.tid(), 0]);
        results
    });
}

#[test]
fn robust_unlock_pi_against_lock() {
    Search::preempting(3).expect(&[((Ok(false), Ok(())), [0, 0])], |k| {
        let ([owner, locker], slot) = (&k.tasks([1, 5]), pending_slot(k));
        k.hold(owner, A);
        let lock = || k.pass_on(locker, A, k.lock(locker, A, None));
        let results = k.race((lock, || k.robust_unlock_pi(owner, X, slot)));
        (results, [A, C].map(|addr| k.memory().load(addr)))
    });
}
