//! Wakes that race with timeouts, signals, cancels and drops. The two sides keep count.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use kfutex::{Condition, Error, Requeue, Task, Update, UserAddr, WakeOp, Word};

use crate::rig::{Player, ROUNDS, Rig, THREADS};

const WAKERS: usize = 2;
const WORDS: [Word; 3] =
    [Word::private(UserAddr(4)), Word::private(UserAddr(8)), Word::shared(UserAddr(12))];

/// Wakes in some way, and returns how many. The words stay zero.
fn wake_some(me: &Player<'_>) -> usize {
    let (futexes, task) = (me.futexes(), &me.task);
    let (first, second, count) = (me.pick(&WORDS), me.pick(&WORDS), me.pick(&[1, 2, usize::MAX]));
    match me.roll(8) {
        0 => futexes.wake(task, first, count).unwrap(),
        1 => {
            let op = WakeOp::new(first, second, Update::Set(0)).wake_first(count);
            futexes.wake_op(task, op.wake_second_if(Condition::Eq(0), 1)).unwrap()
        }
        2 => {
            me.rig.workers[me.roll(THREADS)].signal();
            0
        }
        dice => {
            let op = Requeue::new(first, second).wake((dice == 3).into()).move_up_to(count);
            futexes.requeue(task, op.if_holds(0)).unwrap().woken
        }
    }
}

/// Repeats `wait`, which returns the fewest and most wakes that it can have taken, against wakers.
fn balance(wait: impl Fn(&Player<'_>) -> (usize, usize) + Sync) {
    for rig in Rig::both() {
        let waiting = AtomicUsize::new(THREADS - WAKERS);
        let counts = rig.run(|me| {
            let (mut fewest, mut counted, mut most) = (0, 0, 0);
            if me.index < WAKERS {
                while waiting.load(Relaxed) > 0 {
                    counted += wake_some(me);
                    me.dawdle();
                    me.task.park(Some(me.soon()));
                }
            } else {
                let _leaves = Leaves(&waiting);
                while fewest < ROUNDS / 4 {
                    let taken = wait(me);
                    (fewest, most) = (fewest + taken.0, most + taken.1);
                    me.task.clear_signal();
                }
            }
            [fewest, counted, most]
        });
        let sums = [0, 1, 2].map(|column| counts.iter().map(|row| row[column]).sum::<usize>());
        assert!(sums.is_sorted(), "fewest taken, counted, most taken: {sums:?}");
    }
}

/// Lets the wakers stop, after a failure too.
struct Leaves<'a>(&'a AtomicUsize);

impl Drop for Leaves<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

fn wakes_behind<V>(result: Result<V, Error>, words: usize) -> (usize, usize) {
    match result {
        Ok(_) => (1, words),
        Err(Error::TimedOut | Error::Interrupted) => (0, 0),
        Err(error) => panic!("{error:?}"),
    }
}

#[test]
fn a_wake_that_races_a_timeout_or_signal_is_counted_on_both_sides_or_neither() {
    balance(|me| {
        wakes_behind(me.futexes().wait(&me.task, me.pick(&WORDS).holds(0), Some(me.soon())), 1)
    });
}

#[test]
fn a_cancel_gives_a_true_account() {
    balance(|me| {
        let wait = me.futexes().wait_async(&me.task, me.pick(&WORDS).holds(0), None);
        wakes_behind(me.cancel_soon(wait), 1)
    });
}

#[test]
fn a_waitv_that_fails_has_taken_no_wake() {
    balance(|me| {
        let watches = &WORDS.map(|word| word.holds(0))[me.roll(2)..];
        wakes_behind(me.futexes().waitv(&me.task, watches, Some(me.soon())), watches.len())
    });
}

#[test]
fn a_dropped_future_is_never_touched_again() {
    balance(|me| {
        let watches = &WORDS.map(|word| word.holds(0))[me.roll(3)..];
        let mut wait = Box::pin(me.futexes().waitv_async(&me.task, watches, None));
        match me.poll_briefly(wait.as_mut()) {
            Poll::Ready(result) => wakes_behind(result, watches.len()),
            Poll::Pending => (0, watches.len()),
        }
    });
}
