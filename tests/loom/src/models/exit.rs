//! A task's exit against those who wait for its robust lock, or for its end.

use kfutex::Error::Mismatch;
use kfutex::{Result, Task, Word};
use loom::sync::atomic::Ordering::Relaxed;

use super::{OWNER_DIED, Robust, WAITERS};
use crate::explore::Search;
use crate::kernel::{A, Kernel, Thread};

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
