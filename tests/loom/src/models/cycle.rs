//! Cycles of owners. Each is found and cut once, and none is found that never was.
//!
//! The kernel fails any model in which the reported owners form a cycle, even for a moment.

use kfutex::Error::{Busy, Deadlock, Interrupted};
use kfutex::zircon::{self, Status};
use kfutex::{Result, UserAddr, Word};

use super::{X, Y};
use crate::explore::Search;
use crate::job::Job;
use crate::kernel::{A, B, C, Kernel, Layout, Thread};

/// Asks for the PI lock at `addr`. The closure that it returns tells, after the race, whether the
/// task was refused.
fn ask<'a>(k: &'a Kernel, task: &'a Thread, addr: UserAddr) -> impl FnOnce() -> bool + Send {
    let mut wait = Job::new(task, k.lock_pi_async(task, Word::private(addr), None));
    let polled = wait.poll();
    move || is_refused(wait.settle_after(polled))
}

fn is_refused(ended: Result<()>) -> bool {
    assert!(matches!(ended, Err(Deadlock | Interrupted)), "the wait ended with {ended:?}");
    ended == Err(Deadlock)
}

/// Each asks for the other's lock. Exactly one is refused, and gives up its own.
#[test]
fn of_two_parked_lockers() {
    Search::preempting(2).expect(&[(Err(Deadlock), Ok(false)), (Ok(false), Err(Deadlock))], |k| {
        let [left, right] = &k.tasks([1, 5]);
        k.hold(left, A);
        k.hold(right, B);
        let cross = |task, held, (addr, word)| {
            let ended = k.pass_on(task, addr, k.lock_pi(task, word, None));
            k.unlock(task, held);
            ended
        };
        k.race((|| cross(left, A, (B, Y)), || cross(right, B, (A, X))))
    });
}

/// At least one of the two sees that the other may be blocked, and searches. The one that is refused
/// raises nobody, even for a moment.
#[test]
fn of_two_lockers() {
    Search::preempting(3).on(Layout::BOTH).expect(&[(true, false), (false, true)], |k| {
        let [left, right] = &k.tasks([1, 5]);
        k.hold(left, A);
        k.hold(right, B);
        let asked = k.race((|| ask(k, left, B), || ask(k, right, A)));
        let refused = (asked.0(), asked.1());
        assert_eq!(left.peaked_at(), if refused.1 { 1 } else { 5 });
        refused
    });
}

/// A locker that was asleep before the cycle closed is not the one to be refused.
#[test]
fn of_two_lockers_through_a_third() {
    Search::preempting(3).expect(&[(true, false), (false, true)], |k| {
        let [left, right, third] = &k.tasks([1, 5, 3]);
        for (task, addr) in [(left, A), (right, B), (third, C)] {
            k.hold(task, addr);
        }
        let third = ask(k, third, A);
        let (left, right) = k.race((|| ask(k, left, B), || ask(k, right, C)));
        assert!(!third());
        (left(), right())
    });
}

/// One pass of the search can see both links, though the first is gone before the second is made.
#[test]
fn that_never_was() {
    Search::preempting(3).expect(&[(false, false)], |k| {
        let [first, second, third] = &k.tasks([1, 3, 5]);
        for (task, addr) in [(first, A), (second, B), (third, C)] {
            k.hold(task, addr);
        }
        let gone = k.locker(first, B);
        let relink = || {
            drop(gone);
            ask(k, second, C)
        };
        let (second, third) = k.race((relink, || ask(k, third, A)));
        (second(), third())
    });
}

/// Which of the tasks the kernel has been told are blocked.
fn blocked<const N: usize>(tasks: [&Thread; N]) -> [bool; N] {
    tasks.map(|task| task.blocked_on().is_some())
}

/// Both sleep, and exactly one link lends and is reported.
#[test]
fn of_two_zircon_waiters() {
    Search::preempting(3).on(Layout::BOTH).expect(&[[true, false], [false, true]], |k| {
        let [left, right] = &k.tasks([1, 5]);
        let _waits = k.race((
            || k.zircon_sleeper(left, A, Some(right)),
            || k.zircon_sleeper(right, B, Some(left)),
        ));
        blocked([left, right])
    });
}

/// The locker is refused, or else the Zircon futex lends nothing.
#[test]
fn through_both_abis() {
    Search::preempting(3).expect(&[([false, true], true), ([true, false], false)], |k| {
        let [locker, namer] = &k.tasks([1, 5]);
        k.hold(namer, A);
        let (refused, _wait) =
            k.race((|| ask(k, locker, A), || k.zircon_sleeper(namer, B, Some(locker))));
        (blocked([locker, namer]), refused())
    });
}

/// The cycle must not keep the priority of a waiter that has left it.
#[test]
fn closes_as_its_booster_leaves() {
    Search::preempting(4).expect(&[[1, 3]], |k| {
        let [left, right, booster] = &k.tasks([1, 3, 9]);
        let _left = k.zircon_sleeper(left, A, Some(right));
        let boost = k.zircon_sleeper(booster, A, Some(right));
        let _right = k.race((|| k.zircon_sleeper(right, B, Some(left)), || drop(boost)));
        [left.runs_at(), right.runs_at()]
    });
}

/// A third task makes one of the links, and a search can miss the edge that it moves.
#[test]
fn of_a_zircon_requeue_and_a_wait() {
    Search::preempting(3).expect(&[[true, false], [false, true]], |k| {
        let [moved, owner, mover] = &k.tasks([5, 1, 0]);
        let _moved = k.zircon_sleeper(moved, A, None);
        let _wait = k
            .race((|| k.zircon_move_all(mover, owner), || k.zircon_sleeper(owner, C, Some(moved))));
        blocked([moved, owner])
    });
}

/// The kernel has yet to hear that a futex has lost its owner, when that task comes to wait for
/// the futex's waiter.
#[test]
fn with_a_report_that_is_behind() {
    Search::preempting(4).expect(&[[false, false], [false, true]], |k| {
        let [waiter, owner, waker] = &k.tasks([5, 1, 0]);
        let _wait = k.zircon_sleeper(waiter, A, Some(owner));
        let (status, _wait) =
            k.race((|| zircon::wake(k, waker, A, 0), || k.zircon_sleeper(owner, B, Some(waiter))));
        assert_eq!(status, Status::OK);
        blocked([waiter, owner])
    });
}

/// The futex that closed a cycle gets another owner before the cut. That one is lent its due.
#[test]
fn against_a_new_zircon_owner() {
    Search::preempting(3).expect(&[1, 9], |k| {
        let [left, right, namer, new] = &k.tasks([3, 3, 9, 1]);
        let _waits = (k.zircon_sleeper(right, B, Some(left)), k.zircon_sleeper(new, C, None));
        let _waits = k.race((
            || k.zircon_sleeper(left, A, Some(right)),
            || k.zircon_sleeper(namer, A, Some(new)),
        ));
        assert_eq!(new.runs_at() == 9, k.zircon_owner_of_a(namer) == new.tid());
        new.runs_at()
    });
}

/// The check of a link to the old owner says nothing about the new one, who closes a cycle.
#[test]
fn of_a_new_zircon_owner_against_a_check_of_the_old() {
    Search::preempting(3).expect(&[[true, true], [false, false]], |k| {
        let [waiter, namer, old, new] = &k.tasks([3, 3, 1, 1]);
        let _waits = (k.zircon_sleeper(old, C, None), k.zircon_sleeper(new, B, Some(waiter)));
        let _waits = k.race((
            || k.zircon_sleeper(waiter, A, Some(old)),
            || k.zircon_sleeper(namer, A, Some(new)),
        ));
        blocked([waiter, namer])
    });
}

/// The requeue, the owner or the moved waiter is refused, and only one of them.
#[test]
fn of_a_requeue_pi_and_a_locker() {
    let outcomes = [
        (Err(Deadlock), false, Err(Interrupted)),
        (Ok((0, 1)), true, Err(Busy)),
        (Ok((0, 1)), false, Err(Deadlock)),
    ];
    Search::preempting(3).on(Layout::BOTH).expect(&outcomes, |k| {
        let [owner, moved, mover] = &k.tasks([1, 5, 0]);
        k.hold(owner, B);
        k.hold(moved, C);
        let wait = k.condvar_sleeper(moved);
        let (served, refused) = k.race((|| k.requeue_all_pi(mover, 0), || ask(k, owner, C)));
        (served, refused(), wait.settle())
    });
}

/// The owner's chain leads to a task that lets go of its lock before it waits to be requeued.
#[test]
fn that_ends_before_a_wait_for_a_requeue_pi() {
    Search::preempting(3).expect(&[Ok((0, 0)), Ok((0, 1))], |k| {
        let [owner, moved, mover] = &k.tasks([1, 5, 0]);
        k.hold(owner, B);
        k.hold(moved, C);
        let _lock = k.locker(owner, C);
        let unlock_and_wait = || {
            k.unlock(moved, C);
            k.condvar_sleeper(moved)
        };
        let (served, _wait) = k.race((|| k.requeue_all_pi(mover, 0), unlock_and_wait));
        served
    });
}

/// As [`that_never_was`], for the search that a requeue makes on behalf of its waiters.
#[test]
fn that_never_was_for_a_requeue_pi() {
    Search::preempting(3).expect(&[(Ok((0, 1)), false)], |k| {
        let [owner, middle, moved, mover] = &k.tasks([1, 3, 5, 0]);
        k.hold(owner, B);
        k.hold(moved, C);
        let _wait = k.condvar_sleeper(moved);
        let gone = k.zircon_sleeper(owner, A, Some(middle));
        let relink = || {
            drop(gone);
            ask(k, middle, C)
        };
        let (served, refused) = k.race((|| k.requeue_all_pi(mover, 0), relink));
        (served, refused())
    });
}
