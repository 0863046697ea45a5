//! Wakes of more waiters than one batch holds, where the rest wait under a ticket.

use kfutex::Error::{Interrupted, TimedOut};
use kfutex::zircon::{self, Status};
use kfutex::{Requeue, Result};

use super::{X, Y};
use crate::explore::Search;
use crate::kernel::{A, Kernel, PAST, Thread};

/// Enough that a wake comes back for a second batch.
const CROWD: usize = 9;

/// Queues a crowd on `X`. The closure that it returns counts those who were woken.
fn gather<'a>(k: &'a Kernel, task: &'a Thread) -> impl FnOnce() -> usize {
    let crowd: Vec<_> = (0..CROWD).map(|_| k.sleeper(task, X)).collect();
    || crowd.into_iter().map(|wait| wait.settle()).filter(Result::is_ok).count()
}

#[test]
fn against_a_cancelled_future() {
    Search::FULL.expect(&[((Ok(()), CROWD + 1), CROWD), ((Err(Interrupted), CROWD), CROWD)], |k| {
        let [crowd, last, waker] = &k.tasks([0; 3]);
        let (woken, last) = (gather(k, crowd), k.sleeper(last, X));
        (k.race((|| last.cancel(), || k.wake(waker, X, usize::MAX).unwrap())), woken())
    });
}

#[test]
fn against_a_timeout() {
    Search::FULL.expect(&[((Ok(()), CROWD + 1), CROWD), ((Err(TimedOut), CROWD), CROWD)], |k| {
        let [crowd, last, waker] = &k.tasks([0; 3]);
        let woken = gather(k, crowd);
        let wake_all = || k.wake(waker, X, usize::MAX).unwrap();
        (k.race((|| k.wait(last, X.holds(0), PAST), wake_all)), woken())
    });
}

#[test]
fn against_a_new_waker() {
    Search::FULL.expect(&[(true, Ok(())), (false, Ok(()))], |k| {
        let [crowd, last, waker] = &k.tasks([0; 3]);
        let (woken, mut last) = (gather(k, crowd), k.sleeper(last, X));
        let (polled, _) = k.race((|| last.poll(), || k.wake(waker, X, usize::MAX)));
        assert_eq!(woken(), CROWD);
        (polled.is_ready(), last.settle_after(polled))
    });
}

/// Each wake has a ticket of its own, and takes nobody whom the other has counted.
#[test]
fn against_another_large_wake() {
    let (more, rest) = (CROWD + 1, CROWD - 1);
    Search::preempting(4).expect(&[((more, rest), 2 * CROWD), ((rest, more), 2 * CROWD)], |k| {
        let [crowd, first, second] = &k.tasks([0; 3]);
        let (front, back) = (gather(k, crowd), gather(k, crowd));
        let wake = |task| k.wake(task, X, CROWD + 1).unwrap();
        (k.race((|| wake(first), || wake(second))), front() + back())
    });
}

/// The wake chooses all its waiters in one step, so the requeue moves all of them or none.
#[test]
fn against_a_requeue() {
    Search::FULL.expect(&[((CROWD, 0), CROWD), ((0, CROWD), CROWD)], |k| {
        let [crowd, waker, mover] = &k.tasks([0; 3]);
        let woken = gather(k, crowd);
        let move_all =
            || k.requeue(mover, Requeue::new(X, Y).move_up_to(usize::MAX)).unwrap().moved;
        let (taken, moved) = k.race((|| k.wake(waker, X, usize::MAX).unwrap(), move_all));
        assert_eq!(k.wake(waker, Y, usize::MAX), Ok(moved));
        ((taken, moved), woken())
    });
}

/// The last waiter is still on the graph's roster while it is under the ticket.
#[test]
fn of_zircon_waiters_against_a_boost_and_a_signal() {
    Search::preempting(2).expect(&[Status::OK, Status::INTERNAL_INTR_RETRY], |k| {
        let ([owner, last], crowd) = (&k.tasks([0, 1]), &k.tasks([2; 5]));
        let crowd = crowd.each_ref().map(|task| k.zircon_sleeper(task, A, Some(owner)));
        let wait = k.zircon_sleeper(last, A, Some(owner));
        let wake_all = || zircon::wake(k, owner, A, u32::MAX);
        let (status, _, ()) = k.race((|| wait.interrupt(), wake_all, || k.set_priority(last, 2)));
        assert_eq!(crowd.map(|wait| wait.settle()), [Status::OK; 5]);
        status
    });
}
