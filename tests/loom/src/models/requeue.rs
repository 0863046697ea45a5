//! Moving waiters while they arrive, leave and are woken.

use kfutex::Error::{Interrupted, Mismatch, TimedOut};
use kfutex::{Requeue, Result, Word};

use super::{X, Y};
use crate::explore::Search;
use crate::kernel::{A, B, Kernel, LATER, Layout, PAST};

/// A condition variable's broadcast, and then the unlock of its mutex.
#[test]
fn against_wait() {
    let outcomes = [(Ok(()), (1, 1)), (Err(Mismatch), (0, 0))];
    Search::FULL.parking_both_ways().on(Layout::BOTH).expect(&outcomes, |k| {
        let [waiter, mover] = &k.tasks([0; 2]);
        let broadcast = || {
            k.memory().store(A, 1);
            (k.move_all(mover, X, Y), k.post(mover, B))
        };
        k.race((|| k.wait(waiter, X.holds(0), None), broadcast))
    });
}

/// The waker changes the source and wakes the target: a requeue that still matches is seen by it.
#[test]
fn against_a_wake_on_the_target() {
    let outcomes = [((Ok(1), 1), Ok(())), ((Err(Mismatch), 0), Err(Interrupted))];
    Search::FULL.on(Layout::BOTH).expect(&outcomes, |k| {
        let [waiter, mover, waker] = &k.tasks([0; 3]);
        let wait = k.sleeper(waiter, X);
        let op = Requeue::new(X, Y).move_up_to(1).if_holds(0);
        let wake = || {
            k.memory().store(A, 1);
            k.wake(waker, Y, 1).unwrap()
        };
        (k.race((|| k.requeue(mover, op).map(|done| done.moved), wake)), wait.settle())
    });
}

/// The waiter is on one word or the other at every moment.
#[test]
fn against_wakes_on_both_words() {
    let outcomes = [((0, [1, 0]), Ok(())), ((1, [0, 1]), Ok(()))];
    Search::FULL.on(Layout::BOTH).expect(&outcomes, |k| {
        let [waiter, mover, waker] = &k.tasks([0; 3]);
        let wait = k.sleeper(waiter, X);
        let wake_both = || [X, Y].map(|word| k.wake(waker, word, 1).unwrap());
        (k.race((|| k.move_all(mover, X, Y), wake_both)), wait.settle())
    });
}

/// A group moves as one, so each of its members must be able to leave it at any moment.
#[test]
fn of_a_group_against_its_members_leaving() {
    Search::preempting(3).on(Layout::BOTH).expect(&[1, 2, 3], |k| {
        let [first, second, third, mover] = &k.tasks([0; 4]);
        let [first, second, third] = [first, second, third].map(|task| k.sleeper(task, X));
        let (moved, ..) = k.race((|| k.move_all(mover, X, Y), || drop(first), || drop(second)));
        assert_eq!((k.post(mover, A), k.post(mover, B), third.settle()), (0, 1, Ok(())));
        moved
    });
}

#[test]
fn against_a_new_waker() {
    Search::FULL.expect(&[(true, Ok(())), (false, Ok(()))], |k| {
        let [waiter, mover] = &k.tasks([0; 2]);
        let mut wait = k.sleeper(waiter, X);
        let (polled, _) = k.race((|| wait.poll(), || (k.move_all(mover, X, Y), k.post(mover, B))));
        (polled.is_ready(), wait.settle_after(polled))
    });
}

#[test]
fn against_timer_and_wake() {
    let outcomes = [(Ok(()), (1, 1), ()), (Err(TimedOut), (1, 0), ()), (Err(TimedOut), (0, 0), ())];
    Search::preempting(3).parking_both_ways().expect(&outcomes, |k| {
        let [waiter, mover] = &k.tasks([0; 2]);
        let move_and_wake = || (k.move_all(mover, X, Y), k.post(mover, B));
        k.race((|| k.wait(waiter, X.holds(0), LATER), move_and_wake, || waiter.fire_timer()))
    });
}

const THERE_AND_BACK: [(Result<()>, usize, usize); 3] =
    [(Err(TimedOut), 0, 0), (Err(TimedOut), 1, 0), (Err(TimedOut), 1, 1)];

fn opposite_requeues(k: &Kernel, x: Word, y: Word) -> (Result<()>, usize, usize) {
    let [waiter, there, back] = &k.tasks([0; 3]);
    let wait = || k.wait(waiter, x.holds(0), PAST);
    k.race((wait, || k.move_all(there, x, y), || k.move_all(back, y, x)))
}

#[test]
fn in_opposite_directions_against_a_timeout() {
    Search::preempting(3).expect(&THERE_AND_BACK, |k| opposite_requeues(k, X, Y));
}

/// The two words, with hints that put them on two nodes.
fn on_two_nodes(k: &Kernel) -> [Word; 2] {
    k.memory().store(A.offset(4), 1);
    [X, Y].map(Word::with_node_hint)
}

#[test]
fn across_nodes_in_opposite_directions_against_a_timeout() {
    Search::preempting(3).on(&[Layout::TwoNodes]).expect(&THERE_AND_BACK, |k| {
        let [x, y] = on_two_nodes(k);
        opposite_requeues(k, x, y)
    });
}

#[test]
fn across_nodes_against_wait_and_wake() {
    let outcomes = [(Ok(()), 0, [1, 0]), (Ok(()), 1, [0, 1]), (Err(Mismatch), 0, [0, 0])];
    Search::preempting(3).on(&[Layout::TwoNodes]).expect(&outcomes, |k| {
        let ([waiter, mover, waker], [x, y]) = (&k.tasks([0; 3]), on_two_nodes(k));
        let wake_both = || {
            k.memory().store(A, 1);
            [x, y].map(|word| k.wake(waker, word, 1).unwrap())
        };
        k.race((|| k.wait(waiter, x.holds(0), None), || k.move_all(mover, x, y), wake_both))
    });
}
