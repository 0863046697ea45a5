//! A wait on two words.

use kfutex::Error::{Interrupted, Mismatch};

use super::{X, Y};
use crate::explore::Search;
use crate::job::Job;
use crate::kernel::{A, B, Layout};

#[test]
fn against_two_wakes() {
    let outcomes = [(Ok(0), 1, 0), (Ok(1), 0, 1), (Ok(1), 1, 1), (Err(Mismatch), 0, 0)];
    Search::preempting(2).parking_both_ways().on(Layout::BOTH).expect(&outcomes, |k| {
        let [waiter, first, second] = &k.tasks([0; 3]);
        let wait = || k.waitv(waiter, &[X.holds(0), Y.holds(0)], None);
        k.race((wait, || k.post(first, A), || k.post(second, B)))
    });
}

/// A wake that the first word received wins over the mismatch of the second.
#[test]
fn against_a_mismatch_and_a_wake() {
    let outcomes = [(Ok(0), 1), (Err(Mismatch), 0)];
    Search::preempting(5).on(Layout::BOTH).expect(&outcomes, |k| {
        let [waiter, waker] = &k.tasks([0; 2]);
        let change_both = || {
            k.memory().store(B, 1);
            k.post(waker, A)
        };
        k.race((|| k.waitv(waiter, &[X.holds(0), Y.holds(0)], None), change_both))
    });
}

/// A fault on the second word makes the waiter leave the first, and queue there again.
#[test]
fn against_an_eviction_and_a_wake() {
    let outcomes = [(Ok(0), 1, ()), (Err(Mismatch), 0, ())];
    Search::preempting(3).expect(&outcomes, |k| {
        let ([waiter, waker], evict) = (&k.tasks([0; 2]), k.memory().evictor(B));
        let wait = || k.waitv(waiter, &[X.holds(0), Y.holds(0)], None);
        k.race((wait, || k.post(waker, A), evict))
    });
}

#[test]
fn cancelled_against_two_wakes() {
    let outcomes = [(Ok(0), 1, 0), (Ok(1), 0, 1), (Ok(1), 1, 1), (Err(Interrupted), 0, 0)];
    Search::preempting(3).on(Layout::BOTH).expect(&outcomes, |k| {
        let [waiter, first, second] = &k.tasks([0; 3]);
        let wait = Job::asleep(waiter, k.waitv_async(waiter, &[X.holds(0), Y.holds(0)], None));
        k.race((|| wait.cancel(), || k.post(first, A), || k.post(second, B)))
    });
}
