//! Zircon's futexes, whose callers name the owner.

use kfutex::UserAddr;
use kfutex::zircon::{self, Owner, Status, TIME_INFINITE};

use crate::explore::Search;
use crate::job::Job;
use crate::kernel::{A, B, Kernel, Layout, Thread};

const OK: Status = Status::OK;
const SIGNALLED: Status = Status::INTERNAL_INTR_RETRY;

fn post(k: &Kernel, task: &Thread, addr: UserAddr) {
    k.memory().store(addr, 1);
    assert_eq!(zircon::wake(k, task, addr, 1), OK);
}

fn wait_against_wake(k: &Kernel, is_owned: bool) -> Status {
    let [waiter, waker] = &k.tasks([5, 1]);
    let owner = if is_owned { Owner::Thread(waker) } else { Owner::None };
    k.race((|| zircon::wait(k, waiter, A, 0, owner, TIME_INFINITE), || post(k, waker, A))).0
}

#[test]
fn ownerless_wait_against_wake() {
    let outcomes = [OK, Status::BAD_STATE];
    Search::FULL.parking_both_ways().expect(&outcomes, |k| wait_against_wake(k, false));
}

#[test]
fn owned_wait_against_wake() {
    let outcomes = [OK, Status::BAD_STATE];
    Search::FULL.parking_both_ways().expect(&outcomes, |k| wait_against_wake(k, true));
}

/// A wake that comes second takes the futex from its owner again.
#[test]
fn wake_against_a_first_owner() {
    Search::FULL.expect(&[(1, OK), (5, OK)], |k| {
        let [first, second, owner] = &k.tasks([9, 5, 1]);
        let wait = k.zircon_sleeper(first, A, None);
        let _waits =
            k.race((|| zircon::wake(k, owner, A, 1), || k.zircon_sleeper(second, A, Some(owner))));
        assert!(owner.runs_at() < 9, "the woken waiter still lends its priority");
        (owner.runs_at(), wait.settle())
    });
}

#[test]
fn wake_against_a_dropped_waiter() {
    Search::FULL.expect(&[OK, SIGNALLED], |k| {
        let [first, second, waker] = &k.tasks([0; 3]);
        let [first, second] = [first, second].map(|task| k.zircon_sleeper(task, A, None));
        k.race((|| drop(first), || post(k, waker, A)));
        second.settle()
    });
}

/// The boosted task must end up ahead of its rival, and lend what it has inherited.
#[test]
fn ownerless_wait_against_a_boost_of_the_waiter() {
    Search::preempting(4).on(Layout::BOTH).expect(&[(9, [OK, SIGNALLED])], |k| {
        let [task, rival, booster, namer, owner] = &k.tasks([1, 5, 9, 0, 0]);
        let rival = k.zircon_sleeper(rival, A, None);
        let (wait, _boost) = k.race((
            || k.zircon_sleeper(task, A, None),
            || k.zircon_sleeper(booster, B, Some(task)),
        ));
        let _naming = k.zircon_sleeper(namer, A, Some(owner));
        let lent = owner.runs_at();
        post(k, owner, A);
        (lent, [wait.settle(), rival.settle()])
    });
}

#[test]
fn ownerless_wait_against_the_end_of_a_boost() {
    Search::FULL.expect(&[[SIGNALLED, OK]], |k| {
        let [task, rival, booster, waker] = &k.tasks([1, 5, 9, 0]);
        let rival = k.zircon_sleeper(rival, A, None);
        let boost = k.zircon_sleeper(booster, B, Some(task));
        let (wait, ()) = k.race((|| k.zircon_sleeper(task, A, None), || drop(boost)));
        post(k, waker, A);
        [wait.settle(), rival.settle()]
    });
}

/// The later wait decides who owns the futex.
#[test]
fn ownerless_wait_against_an_owned_one() {
    Search::FULL.expect(&[1, 9], |k| {
        let [first, second, owner] = &k.tasks([9, 5, 1]);
        let _waits = k.race((
            || k.zircon_sleeper(first, A, None),
            || k.zircon_sleeper(second, A, Some(owner)),
        ));
        owner.runs_at()
    });
}

/// A waiter is never the owner: the wait that names it fails, or its own wait displaces it.
#[test]
fn naming_an_owner_against_its_own_wait() {
    Search::preempting(4).expect(&[(Status::INVALID_ARGS, 1), (SIGNALLED, 1)], |k| {
        let [namer, named] = &k.tasks([9, 1]);
        let mut naming = Job::new(
            namer,
            zircon::wait_async(k, namer, A, 0, Owner::Thread(named), TIME_INFINITE),
        );
        let (polled, _wait) = k.race((|| naming.poll(), || k.zircon_sleeper(named, A, None)));
        let priority = named.runs_at();
        (naming.settle_after(polled), priority)
    });
}

#[test]
fn naming_an_owner_against_its_exit() {
    Search::FULL.expect(&[(0, 1)], |k| {
        let [waiter, owner] = &k.tasks([9, 1]);
        let _waits = k.race((|| k.zircon_sleeper(waiter, A, Some(owner)), || k.end(owner)));
        (k.zircon_owner_of_a(waiter), owner.runs_at())
    });
}

/// An exit follows its futex into the table of a process, which ends meanwhile.
#[test]
fn an_owners_exit_against_the_drop_of_the_table() {
    Search::preempting(3).expect(&[Status::TIMED_OUT], |k| {
        let ([waiter, owner], process) = (&k.tasks([9, 1]), k.process());
        let wait_and_end = move || zircon::wait(&process, waiter, A, 0, Owner::Thread(owner), 0);
        k.race((wait_and_end, || k.end(owner))).0
    });
}

/// The leaver can find the futex without an owner, and the ownership lands on whoever is first.
#[test]
fn a_first_owner_against_a_leaving_waiter() {
    Search::FULL.expect(&[(SIGNALLED, 5)], |k| {
        let [leaving, coming, owner] = &k.tasks([9, 5, 1]);
        let leaving = k.zircon_sleeper(leaving, A, None);
        let (left, _wait) =
            k.race((|| leaving.interrupt(), || k.zircon_sleeper(coming, A, Some(owner))));
        (left, owner.runs_at())
    });
}

#[test]
fn a_new_owner_against_two_leaving_waiters() {
    Search::preempting(3).expect(&[[1, 5]], |k| {
        let [first, second, coming, old, new] = &k.tasks([9, 7, 5, 1, 2]);
        let [first, second] = [first, second].map(|task| k.zircon_sleeper(task, A, Some(old)));
        let _waits =
            k.race((|| drop(first), || drop(second), || k.zircon_sleeper(coming, A, Some(new))));
        [old.runs_at(), new.runs_at()]
    });
}

/// The one wake reaches the first waiter or the second, and the third then waits for that one.
#[test]
fn wake_single_owner_against_a_leaving_waiter() {
    let outcomes = [(OK, [true, false], SIGNALLED), (SIGNALLED, [false, true], OK)];
    Search::preempting(4).expect(&outcomes, |k| {
        let [first, second, third, owner] = &k.tasks([9, 7, 5, 1]);
        let [leaving, next, _last] =
            [first, second, third].map(|task| k.zircon_sleeper(task, A, Some(owner)));
        let (left, _) = k.race((|| leaving.interrupt(), || zircon::wake_single_owner(k, owner, A)));
        assert_eq!(owner.runs_at(), 1);
        (left, [first, second].map(|task| k.zircon_owner_of_a(owner) == task.tid()), next.settle())
    });
}

#[test]
fn requeue_against_a_timeout() {
    Search::preempting(3).on(Layout::BOTH).expect(&[[1, 5]], |k| {
        let [hasty, patient, old, new] = &k.tasks([9, 5, 1, 2]);
        let _wait = k.zircon_sleeper(patient, A, Some(old));
        let (waited, moved) = k.race((
            || zircon::wait(k, hasty, A, 0, Owner::Thread(old), 0),
            || zircon::requeue(k, old, A, 0, 0, B, u32::MAX, Owner::Thread(new)),
        ));
        assert_eq!((waited, moved), (Status::TIMED_OUT, OK));
        [old.runs_at(), new.runs_at()]
    });
}

/// The later call decides who owns the target.
#[test]
fn ownerless_requeue_against_an_owned_wait_on_the_target() {
    Search::FULL.on(Layout::BOTH).expect(&[1, 9], |k| {
        let [moved, coming, owner, mover] = &k.tasks([9, 5, 1, 0]);
        let _moved = k.zircon_sleeper(moved, A, None);
        let (status, _wait) = k.race((
            || zircon::requeue(k, mover, A, 0, 0, B, 1, Owner::None),
            || k.zircon_sleeper(coming, B, Some(owner)),
        ));
        assert_eq!(status, OK);
        owner.runs_at()
    });
}

#[test]
fn requeue_against_a_wake_on_the_target() {
    Search::FULL.expect(&[(OK, OK), (Status::BAD_STATE, SIGNALLED)], |k| {
        let [waiter, mover, owner] = &k.tasks([9, 0, 1]);
        let wait = k.zircon_sleeper(waiter, A, None);
        let wake = || {
            k.memory().store(A, 1);
            zircon::wake(k, owner, B, 1)
        };
        let (moved, _) =
            k.race((|| zircon::requeue(k, mover, A, 0, 0, B, 1, Owner::Thread(owner)), wake));
        (moved, wait.settle())
    });
}
