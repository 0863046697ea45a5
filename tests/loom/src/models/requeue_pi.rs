//! A condition variable at `A` over a PI lock at `B`.

use kfutex::Error::{Busy, Interrupted, Mismatch, TimedOut};
use kfutex::{Deadline, Result};

use super::{X, Y};
use crate::explore::Search;
use crate::kernel::{A, B, Kernel, LATER, Layout, Thread};

fn wait(k: &Kernel, task: &Thread, deadline: Option<Deadline>) -> Result<bool> {
    k.pass_on(task, B, k.wait_requeue_pi(task, X.holds(0), Y, deadline))
}

/// Returns how many waiters were woken, and how many moved.
fn broadcast(k: &Kernel, task: &Thread) -> (usize, usize) {
    k.memory().store(A, 1);
    k.requeue_all_pi(task, 1).unwrap()
}

fn broadcast_and_unlock(k: &Kernel, task: &Thread) -> (usize, usize) {
    let served = broadcast(k, task);
    k.unlock(task, B);
    served
}

#[test]
fn to_a_free_lock_against_wait() {
    let outcomes = [(Ok(false), (1, 0)), (Err(Mismatch), (0, 0))];
    Search::preempting(4).parking_both_ways().on(Layout::BOTH).expect(&outcomes, |k| {
        let [waiter, waker] = &k.tasks([5, 1]);
        k.race((|| wait(k, waiter, None), || broadcast(k, waker)))
    });
}

#[test]
fn to_a_free_lock_against_timer() {
    let outcomes =
        [(Ok(false), (1, 0), ()), (Err(TimedOut), (0, 0), ()), (Err(Mismatch), (0, 0), ())];
    Search::preempting(3).expect(&outcomes, |k| {
        let [waiter, waker] = &k.tasks([5, 1]);
        k.race((|| wait(k, waiter, LATER), || broadcast(k, waker), || waiter.fire_timer()))
    });
}

#[test]
fn to_a_held_lock_against_timer() {
    let outcomes = [
        (Ok(false), (0, 1), ()),
        (Err(TimedOut), (0, 1), ()),
        (Err(TimedOut), (0, 0), ()),
        (Err(Mismatch), (0, 0), ()),
    ];
    Search::preempting(2).parking_both_ways().expect(&outcomes, |k| {
        let [waiter, owner] = &k.tasks([5, 1]);
        k.hold(owner, B);
        let wait = || wait(k, waiter, LATER);
        k.race((wait, || broadcast_and_unlock(k, owner), || waiter.fire_timer()))
    });
}

/// A signal before the move lets the call start again, and one after it does not.
#[test]
fn to_a_held_lock_against_signal() {
    let outcomes = [
        (Ok(false), (0, 1), ()),
        (Err(Busy), (0, 1), ()),
        (Err(Interrupted), (0, 0), ()),
        (Err(Mismatch), (0, 0), ()),
    ];
    Search::preempting(2).parking_both_ways().expect(&outcomes, |k| {
        let [waiter, owner] = &k.tasks([5, 1]);
        k.hold(owner, B);
        k.race((|| wait(k, waiter, None), || broadcast_and_unlock(k, owner), || waiter.signal()))
    });
}

#[test]
fn against_unlock_against_cancel() {
    let outcomes = [Ok(false), Err(Busy), Err(Interrupted)];
    Search::preempting(2).expect(&outcomes, |k| {
        let [first, second, owner, waker] = &k.tasks([5, 3, 1, 0]);
        k.hold(owner, B);
        let (leaving, staying) = (k.condvar_sleeper(first), k.condvar_sleeper(second));
        let leave = || k.pass_on(first, B, leaving.cancel());
        let (left, ..) = k.race((leave, || broadcast(k, waker), || k.unlock(owner, B)));
        assert_eq!(k.pass_on(second, B, staying.settle()), Ok(false));
        left
    });
}

/// The waiter must not keep the priority that it had before.
#[test]
fn wait_against_a_raise_of_the_waiter() {
    Search::FULL.expect(&[9], |k| {
        let [waiter, owner] = &k.tasks([3, 1]);
        k.hold(owner, B);
        let _waits = k.race((|| k.condvar_sleeper(waiter), || k.set_priority(waiter, 9)));
        assert_eq!(broadcast(k, owner), (0, 1));
        owner.runs_at()
    });
}
