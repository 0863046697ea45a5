//! One word: a wait against wakes, timers, signals, faults and other waits.

use kfutex::Error::{Interrupted, Mismatch, TimedOut};
use kfutex::Task;
use kfutex::linux::{self, Call, Outcome, Syscall};

use super::X;
use crate::explore::Search;
use crate::kernel::{A, LATER, Layout, Plain};

#[test]
fn against_wake() {
    Search::FULL.parking_both_ways().expect(&[(Ok(()), 1), (Err(Mismatch), 0)], |k| {
        let [waiter, waker] = &k.tasks([0; 2]);
        k.race((|| k.wait(waiter, X.holds(0), None), || k.post(waker, A)))
    });
}

#[test]
fn async_against_wake() {
    Search::FULL.expect(&[(Ok(()), 1), (Err(Mismatch), 0)], |k| {
        let [waiter, waker] = &k.tasks([0; 2]);
        k.race((|| waiter.block_on(k.wait_async(waiter, X.holds(0), None)), || k.post(waker, A)))
    });
}

#[test]
fn sees_what_its_waker_wrote() {
    Search::FULL.parking_both_ways().expect(&[Ok(7), Err(Mismatch)], |k| {
        let ([waiter, waker], message) = (&k.tasks([0; 2]), Plain::default());
        let read = || k.wait(waiter, X.holds(0), None).map(|()| message.with(|value| *value));
        let write = || {
            message.with(|value| *value = 7);
            k.post(waker, A)
        };
        k.race((read, write)).0
    });
}

#[test]
fn against_two_wakers() {
    let outcomes = [(Ok(()), 1, 0), (Ok(()), 0, 1), (Err(Mismatch), 0, 0)];
    Search::preempting(3).parking_both_ways().expect(&outcomes, |k| {
        let [waiter, first, second] = &k.tasks([0; 3]);
        k.race((|| k.wait(waiter, X.holds(0), None), || k.post(first, A), || k.post(second, A)))
    });
}

#[test]
fn against_timer() {
    Search::FULL.parking_both_ways().expect(&[(Err(TimedOut), ())], |k| {
        let [waiter] = &k.tasks([0]);
        k.race((|| k.wait(waiter, X.holds(0), LATER), || waiter.fire_timer()))
    });
}

#[test]
fn against_signal() {
    Search::FULL.parking_both_ways().expect(&[(Err(Interrupted), ())], |k| {
        let [waiter] = &k.tasks([0]);
        k.race((|| k.wait(waiter, X.holds(0), None), || waiter.signal()))
    });
}

#[test]
fn async_against_timer() {
    Search::FULL.expect(&[(Err(TimedOut), ())], |k| {
        let [waiter] = &k.tasks([0]);
        let wait = k.wait_async(waiter, X.holds(0), LATER);
        k.race((|| waiter.block_on(wait), || waiter.fire_timer()))
    });
}

#[test]
fn async_against_signal() {
    Search::FULL.expect(&[(Err(Interrupted), ())], |k| {
        let [waiter] = &k.tasks([0]);
        let wait = k.wait_async(waiter, X.holds(0), None);
        k.race((|| waiter.block_on(wait), || waiter.signal()))
    });
}

#[test]
fn against_wake_and_timer() {
    let outcomes = [(Ok(()), 1, ()), (Err(TimedOut), 0, ()), (Err(Mismatch), 0, ())];
    Search::preempting(3).parking_both_ways().expect(&outcomes, |k| {
        let [waiter, waker] = &k.tasks([0; 2]);
        k.race((|| k.wait(waiter, X.holds(0), LATER), || k.post(waker, A), || waiter.fire_timer()))
    });
}

#[test]
fn against_wake_and_signal() {
    let outcomes = [(Ok(()), 1, ()), (Err(Interrupted), 0, ()), (Err(Mismatch), 0, ())];
    Search::preempting(3).parking_both_ways().expect(&outcomes, |k| {
        let [waiter, waker] = &k.tasks([0; 2]);
        k.race((|| k.wait(waiter, X.holds(0), None), || k.post(waker, A), || waiter.signal()))
    });
}

#[test]
fn against_wake_and_a_stray_unpark() {
    let outcomes = [(Ok(()), 1, ()), (Err(Mismatch), 0, ())];
    Search::preempting(3).parking_both_ways().expect(&outcomes, |k| {
        let [waiter, waker] = &k.tasks([0; 2]);
        k.race((|| k.wait(waiter, X.holds(0), None), || k.post(waker, A), || waiter.unpark()))
    });
}

#[test]
fn against_wake_and_eviction() {
    let outcomes = [(Ok(()), 1, ()), (Err(Mismatch), 0, ())];
    Search::preempting(3).parking_both_ways().expect(&outcomes, |k| {
        let ([waiter, waker], evict) = (&k.tasks([0; 2]), k.memory().evictor(A));
        k.race((|| k.wait(waiter, X.holds(0), None), || k.post(waker, A), evict))
    });
}

/// A future that is dropped too late takes the wake with it. The one behind gets it otherwise.
#[test]
fn dropped_future_against_wake() {
    Search::FULL.expect(&[(1, Ok(())), (1, Err(Interrupted))], |k| {
        let [first, second, waker] = &k.tasks([0; 3]);
        let (first, second) = (k.sleeper(first, X), k.sleeper(second, X));
        let ((), woken) = k.race((|| drop(first), || k.post(waker, A)));
        (woken, second.settle())
    });
}

#[test]
fn cancelled_future_against_wake() {
    let outcomes = [((Ok(()), 1), Err(Interrupted)), ((Err(Interrupted), 1), Ok(()))];
    Search::FULL.expect(&outcomes, |k| {
        let [first, second, waker] = &k.tasks([0; 3]);
        let (first, second) = (k.sleeper(first, X), k.sleeper(second, X));
        (k.race((|| first.cancel(), || k.post(waker, A))), second.settle())
    });
}

#[test]
fn new_waker_against_wake() {
    Search::FULL.expect(&[(true, Ok(())), (false, Ok(()))], |k| {
        let [waiter, waker] = &k.tasks([0; 2]);
        let mut wait = k.sleeper(waiter, X);
        let (polled, _) = k.race((|| wait.poll(), || k.post(waker, A)));
        (polled.is_ready(), wait.settle_after(polled))
    });
}

/// The newcomer is ahead in line, so it takes the wake if it queues, and only then.
#[test]
fn a_mismatch_absorbs_no_wake() {
    Search::FULL.expect(&[((Err(Mismatch), 1), Ok(())), ((Ok(()), 1), Err(Interrupted))], |k| {
        let [old, new, waker] = &k.tasks([0, 9, 0]);
        let old = k.sleeper(old, X);
        (k.race((|| k.wait(new, X.holds(0), None), || k.post(waker, A))), old.settle())
    });
}

#[test]
fn the_last_waiter_leaves_as_another_arrives() {
    let outcomes = [
        (Ok(()), Err(Mismatch), 1),
        (Ok(()), Ok(()), 2),
        (Err(Interrupted), Err(Mismatch), 0),
        (Err(Interrupted), Ok(()), 1),
    ];
    Search::preempting(3).expect(&outcomes, |k| {
        let [old, new, waker] = &k.tasks([0; 3]);
        let old = k.sleeper(old, X);
        let wake_all = || {
            k.memory().store(A, 1);
            k.wake(waker, X, usize::MAX).unwrap()
        };
        k.race((|| old.cancel(), || k.wait(new, X.holds(0), None), wake_all))
    });
}

/// The two run on different nodes, and each would write its own into the hint. They meet on one.
/// A waiter that loses that race has seen the waker's store.
#[test]
fn against_wake_with_no_node_chosen() {
    const U32_NUMA_PRIVATE: usize = 2 | 4 | 128;
    let woken = (Outcome::Value(0), Outcome::Value(1));
    let late = (Outcome::Error(Mismatch), Outcome::Value(0));
    let outcomes = [(woken, 1), (late, 0), (late, 1)];
    Search::FULL.on(&[Layout::TwoNodes]).expect(&outcomes, |k| {
        let [waiter, waker] = &k.tasks([0; 2]);
        k.memory().store(A.offset(4), u32::MAX);
        let wait = Call::new(Syscall::FutexWait, [A.0, 0, 1, U32_NUMA_PRIVATE, 0, 0]);
        let wake = Call::new(Syscall::FutexWake, [A.0, 1, 1, U32_NUMA_PRIVATE, 0, 0]);
        let post = || {
            k.memory().store(A, 1);
            linux::syscall(k, waker, wake)
        };
        (k.race((|| linux::syscall(k, waiter, wait), post)), k.memory().load(A.offset(4)))
    });
}
