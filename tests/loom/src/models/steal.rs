//! A more urgent task takes a PI lock from its pending owner, who has been woken but has not run.

use kfutex::Error::{Busy, Denied, Interrupted, Invalid, TimedOut};
use kfutex::Result;

use super::{Robust, X};
use crate::explore::Search;
use crate::kernel::{A, B, Kernel, LATER, Layout, Plain, Thread};

/// Exactly one of the two has the lock. A pending owner that loses it keeps its place.
#[test]
fn against_its_running() {
    Search::FULL.on(Layout::BOTH).expect(&[(true, Err(Busy)), (false, Ok(false))], |k| {
        let [next, thief, last] = &k.tasks([3, 9, 3]);
        let (mut wait, behind) = (k.pending_owner(next), k.locker(last, A));
        let (polled, tried) = k.race((|| wait.poll(), || k.try_lock_pi(thief, X)));
        let tried = k.pass_on(thief, A, tried);
        assert_eq!(k.pass_on(next, A, wait.settle_after(polled)), Ok(false));
        assert_eq!(k.pass_on(last, A, behind.settle()), Ok(false));
        (polled.is_ready(), tried)
    });
}

/// The second offer can come while the waiter has no waker in the queue.
#[test]
fn and_unlock_against_a_new_waker() {
    let outcomes = [(true, Err(Busy)), (true, Ok(false)), (false, Ok(false))];
    Search::FULL.expect(&outcomes, |k| {
        let [next, thief] = &k.tasks([3, 9]);
        let mut wait = k.pending_owner(next);
        let (polled, tried) =
            k.race((|| wait.poll(), || k.pass_on(thief, A, k.try_lock_pi(thief, X))));
        assert_eq!(k.pass_on(next, A, wait.settle_after(polled)), Ok(false));
        (polled.is_ready(), tried)
    });
}

/// An urgent owner unlocks and locks again. The digits tell who was inside, in order.
#[test]
fn by_the_last_owner_against_a_parked_waiter() {
    Search::preempting(3).parking_both_ways().expect(&[12, 21], |k| {
        let ([owner, locker], guarded) = (&k.tasks([9, 3]), Plain::<u32>::default());
        k.hold(owner, A);
        let enter = |task: &Thread| {
            k.lock(task, A, None).unwrap();
            guarded.with(|value| *value = *value * 10 + task.tid());
            k.pass_on(task, A, Ok(())).unwrap();
        };
        let relock = || {
            k.unlock(owner, A);
            enter(owner);
        };
        k.race((|| enter(locker), relock));
        guarded.with(|value| *value)
    });
}

#[test]
fn against_a_cancel() {
    let outcomes = [(Ok(false), Err(Busy)), (Err(Interrupted), Ok(false))];
    Search::FULL.expect(&outcomes, |k| {
        let [next, thief] = &k.tasks([3, 9]);
        let wait = k.pending_owner(next);
        let (left, tried) = k.race((|| wait.cancel(), || k.try_lock_pi(thief, X)));
        (k.pass_on(next, A, left), k.pass_on(thief, A, tried))
    });
}

/// The thief keeps the lock, so a waiter that it robs ends only by its timer.
#[test]
fn against_a_timer() {
    let outcomes = [(Ok(false), Err(Busy)), (Err(TimedOut), Ok(false))];
    Search::preempting(2).parking_both_ways().expect(&outcomes, |k| {
        let [owner, locker] = &k.tasks([9, 3]);
        k.hold(owner, A);
        let relock = || {
            k.unlock(owner, A);
            k.try_lock_pi(owner, X)
        };
        let (locked, tried, ()) =
            k.race((|| k.lock(locker, A, LATER), relock, || locker.fire_timer()));
        (k.pass_on(locker, A, locked), k.pass_on(owner, A, tried))
    });
}

/// Whoever has the lock first after the exit learns that its owner died, and nobody else does.
const ONE_LEARNS: [(Result<bool>, Result<bool>); 2] =
    [(Ok(true), Ok(false)), (Ok(false), Ok(true))];

fn against_an_exit(k: &Kernel, is_robust: bool) -> (Result<bool>, Result<bool>) {
    let [owner, next, thief] = &k.tasks([1, 3, 9]);
    k.hold(owner, A);
    if is_robust {
        k.register(owner, Robust::ListedPi);
    }
    let wait = k.locker(next, A);
    let exit_and_run = || {
        k.end(owner);
        k.pass_on(next, A, wait.block_on())
    };
    k.race((exit_and_run, || k.pass_on(thief, A, k.lock(thief, A, None))))
}

#[test]
fn against_a_robust_exit() {
    Search::preempting(3).expect(&ONE_LEARNS, |k| against_an_exit(k, true));
}

#[test]
fn against_an_exit_without_a_list() {
    Search::preempting(3).expect(&ONE_LEARNS, |k| against_an_exit(k, false));
}

/// The thief inherits a boost that comes to the waiter that it robbed.
#[test]
fn against_a_boost_of_the_pending_owner() {
    Search::preempting(4).expect(&[(Ok(()), 9), (Err(Busy), 5)], |k| {
        let [next, thief, booster] = &k.tasks([3, 5, 9]);
        k.hold(next, B);
        let _wait = k.pending_owner(next);
        let (tried, _boost) = k.race((|| k.try_lock_pi(thief, X), || k.locker(booster, B)));
        (tried, thief.runs_at())
    });
}

/// A task that finds its id in the word may unlock before its future has been polled. If it is
/// robbed after the unlock has read the word, the word that it saw disagrees with the graph.
#[test]
fn against_an_unlock_by_the_pending_owner() {
    let outcomes = [(Ok(()), true), (Err(Denied), false), (Err(Invalid), false)];
    Search::preempting(4).expect(&outcomes, |k| {
        let [next, thief] = &k.tasks([3, 9]);
        let mut wait = k.pending_owner(next);
        let (unlocked, tried) = k.race((|| k.unlock_pi(next, X), || k.try_lock_pi(thief, X)));
        let has_had_it = wait.poll().is_ready();
        drop(wait);
        let _ = k.pass_on(thief, A, tried);
        (unlocked, has_had_it)
    });
}
