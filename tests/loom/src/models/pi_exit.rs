//! The exit of a PI lock's owner. `Ok(true)` is a lock that came with `OWNER_DIED`.

use kfutex::Error::{Interrupted, NoSuchTask, TimedOut};
use kfutex::Result;

use super::{Robust, X, Y};
use crate::explore::Search;
use crate::job::Job;
use crate::kernel::{A, Kernel, LATER, PAST, Thread};

/// An owner of the lock at `A`, with that lock on its robust list if it `is_robust`.
fn owner(k: &Kernel, is_robust: bool) -> Thread {
    let [owner] = k.tasks([1]);
    k.hold(&owner, A);
    if is_robust {
        k.register(&owner, Robust::ListedPi);
    }
    owner
}

fn lock_against_exit(k: &Kernel, is_robust: bool) -> Result<bool> {
    let (owner, [locker]) = (&owner(k, is_robust), &k.tasks([5]));
    k.race((|| k.pass_on(locker, A, k.lock(locker, A, None)), || k.end(owner))).0
}

#[test]
fn robust_against_lock() {
    Search::preempting(4).parking_both_ways().expect(&[Ok(true)], |k| lock_against_exit(k, true));
}

#[test]
fn without_a_list_against_lock() {
    Search::preempting(4).expect(&[Ok(true), Err(NoSuchTask)], |k| lock_against_exit(k, false));
}

/// The word that the locker read names a task that has since unlocked and gone.
#[test]
fn after_an_unlock_against_lock() {
    Search::preempting(4).expect(&[Ok(false)], |k| {
        let (owner, [locker]) = (&owner(k, false), &k.tasks([5]));
        let unlock_and_exit = || {
            k.unlock(owner, A);
            k.end(owner);
        };
        k.race((|| k.pass_on(locker, A, k.lock(locker, A, None)), unlock_and_exit)).0
    });
}

#[test]
fn pending_owner_against_timer() {
    Search::preempting(2).parking_both_ways().expect(&[Ok(true), Err(TimedOut)], |k| {
        let (owner, [next]) = (&owner(k, true), &k.tasks([5]));
        let lock = || k.pass_on(next, A, k.lock(next, A, LATER));
        k.race((lock, || k.end(owner), || next.fire_timer())).0
    });
}

/// Exactly one of the two learns that the owner died.
#[test]
fn robust_against_timeout_against_a_third_locker() {
    let outcomes = [(Ok(true), Ok(false)), (Ok(false), Ok(true)), (Err(TimedOut), Ok(true))];
    Search::preempting(2).expect(&outcomes, |k| {
        let (owner, [hasty, third]) = (&owner(k, true), &k.tasks([5, 3]));
        let lock = |task, deadline| k.pass_on(task, A, k.lock(task, A, deadline));
        let (hasty, third, ()) =
            k.race((|| lock(hasty, PAST), || lock(third, None), || k.end(owner)));
        (hasty, third)
    });
}

/// With no robust list the word keeps the dead owner's id until the pending owner writes its own.
/// The third locker is more urgent, so it can take the lock first.
#[test]
fn without_a_list_against_cancel_against_a_third_locker() {
    let outcomes = [
        (Ok(true), Ok(false)),
        (Ok(false), Ok(true)),
        (Err(Interrupted), Ok(true)),
        (Err(Interrupted), Err(NoSuchTask)),
    ];
    Search::preempting(2).expect(&outcomes, |k| {
        let (owner, [first, third]) = (&owner(k, false), &k.tasks([3, 5]));
        let wait = k.locker(first, A);
        let leave = || k.pass_on(first, A, wait.cancel());
        let lock = || k.pass_on(third, A, k.lock(third, A, None));
        let (first, third, ()) = k.race((leave, lock, || k.end(owner)));
        (first, third)
    });
}

/// A pending owner that is dropped before it has written the word passes the lock on.
#[test]
fn pending_owner_against_drop() {
    Search::FULL.expect(&[Ok(true)], |k| {
        let (owner, [first, second]) = (&owner(k, true), &k.tasks([5, 3]));
        let (dropped, wait) = (k.locker(first, A), k.locker(second, A));
        k.race((|| drop(dropped), || k.end(owner)));
        k.pass_on(second, A, wait.settle())
    });
}

#[test]
fn pending_owner_against_a_new_waker() {
    Search::FULL.expect(&[(true, Ok(true)), (false, Ok(true))], |k| {
        let (owner, [next]) = (&owner(k, false), &k.tasks([5]));
        let mut wait = k.locker(next, A);
        let (polled, ()) = k.race((|| wait.poll(), || k.end(owner)));
        (polled.is_ready(), k.pass_on(next, A, wait.settle_after(polled)))
    });
}

/// A lock that was handed to a dropped future stays with its task, whose exit passes it on.
#[test]
fn of_a_dropped_waiter_against_unlock() {
    Search::preempting(4).expect(&[Ok(true), Ok(false)], |k| {
        let (owner, [first, second]) = (&owner(k, false), &k.tasks([5, 3]));
        let (dropped, wait) = (k.locker(first, A), k.locker(second, A));
        let die = || {
            drop(dropped);
            k.end(first);
        };
        k.race((die, || k.unlock(owner, A)));
        k.pass_on(second, A, wait.settle())
    });
}

#[test]
fn robust_against_requeue_pi() {
    Search::FULL.expect(&[((1, 0), Ok(true)), ((0, 1), Ok(true))], |k| {
        let (owner, [waiter, waker]) = (&owner(k, true), &k.tasks([5, 0]));
        let wait = Job::asleep(waiter, k.wait_requeue_pi_async(waiter, Y.holds(0), X, None));
        let (done, ()) =
            k.race((|| k.requeue_pi(waker, Y.holds(0), X, 0).unwrap(), || k.end(owner)));
        ((done.woken, done.moved), k.pass_on(waiter, A, wait.settle()))
    });
}
