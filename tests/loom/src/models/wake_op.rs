//! Changing one word and waking two.

use kfutex::Error::Mismatch;
use kfutex::{Condition, Update, WakeOp, Word};

use super::{X, Y};
use crate::explore::Search;
use crate::kernel::{A, B, Kernel, Layout, Thread};

/// Adds one to `second`, and wakes a waiter of each word if it held zero.
fn bump(k: &Kernel, task: &Thread, first: Word, second: Word) -> usize {
    let op = WakeOp::new(first, second, Update::Add(1));
    k.wake_op(task, op.wake_first(1).wake_second_if(Condition::Eq(0), 1)).unwrap()
}

#[test]
fn against_a_wait_on_each_word() {
    let (woken, late) = (Ok(()), Err(Mismatch));
    let outcomes = [(woken, woken, 2), (woken, late, 1), (late, woken, 1), (late, late, 0)];
    Search::preempting(3).on(Layout::BOTH).expect(&outcomes, |k| {
        let [first, second, waker] = &k.tasks([0; 3]);
        let signal = || {
            k.memory().store(A, 1);
            bump(k, waker, X, Y)
        };
        k.race((|| k.wait(first, X.holds(0), None), || k.wait(second, Y.holds(0), None), signal))
    });
}

/// The update is atomic, and the condition is about the value that it replaced.
#[test]
fn against_a_store_and_an_eviction() {
    Search::FULL.expect(&[(1, 1, 5), (0, 0, 6)], |k| {
        let [waiter, waker] = &k.tasks([0; 2]);
        let (evict, wait) = (k.memory().evictor(B), k.sleeper(waiter, Y));
        let (woken, replaced, ()) =
            k.race((|| bump(k, waker, X, Y), || k.memory().store(B, 5), evict));
        assert_eq!(wait.settle().is_ok(), woken == 1);
        (woken, replaced, k.memory().load(B))
    });
}

#[test]
fn in_opposite_directions() {
    Search::FULL.on(Layout::BOTH).expect(&[(2, 0), (0, 2)], |k| {
        let [on_x, on_y, first, second] = &k.tasks([0; 4]);
        let (on_x, on_y) = (k.sleeper(on_x, X), k.sleeper(on_y, Y));
        let woken = k.race((|| bump(k, first, X, Y), || bump(k, second, Y, X)));
        assert_eq!([on_x.settle(), on_y.settle()], [Ok(()); 2]);
        assert_eq!([A, B].map(|addr| k.memory().load(addr)), [1; 2]);
        woken
    });
}
