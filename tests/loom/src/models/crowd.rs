//! Work on more waiters than one hold of a lock takes. Under loom a batch is two.
//!
//! A wake must be one step to every observer. So a rival first looks whether it has begun, by
//! polling the waiter at the front, and from then on must find all of it done.

use kfutex::Error::{Interrupted, TimedOut};
use kfutex::zircon::{self, Status};
use kfutex::{Requeue, Result, Task};

use super::{X, Y};
use crate::explore::Search;
use crate::job::Job;
use crate::kernel::{A, Kernel, Layout, PAST, Thread};

/// With one more at the front, a wake needs three batches.
const CROWD: usize = 4;

/// Queues a crowd on `X`. The closure that it returns counts those who were woken.
fn gather<'a>(k: &'a Kernel, task: &'a Thread) -> impl FnOnce() -> usize {
    let crowd: Vec<_> = (0..CROWD).map(|_| k.sleeper(task, X)).collect();
    || crowd.into_iter().map(|wait| wait.settle()).filter(Result::is_ok).count()
}

/// Races a wake of a whole crowd against `rival`, which `prepare` makes once the crowd is queued.
/// Returns whether the wake was seen to have begun, the rival's result, and how many more than the
/// crowd the wake counted.
fn against<R: Send, F: FnOnce() -> R + Send>(
    k: &Kernel,
    prepare: impl FnOnce() -> F,
) -> (bool, R, usize) {
    let [crowd, waker] = &k.tasks([0; 2]);
    let (mut front, woken, rival) = (k.sleeper(crowd, X), gather(k, crowd), prepare());
    let ((polled, result), counted) =
        k.race((|| (front.poll(), rival()), || k.wake(waker, X, usize::MAX).unwrap()));
    assert_eq!((front.settle_after(polled), woken()), (Ok(()), CROWD));
    (polled.is_ready(), result, counted - CROWD - 1)
}

/// The newcomer is the most urgent, so it would be the next to be chosen.
#[test]
fn against_an_arrival() {
    let outcomes = [(false, Ok(()), 1), (false, Err(Interrupted), 0), (true, Err(Interrupted), 0)];
    Search::FULL.expect(&outcomes, |k| {
        let [new] = &k.tasks([9]);
        let mut wait = Job::new(new, k.wait_async(new, X.holds(0), None));
        let (has_begun, polled, extra) = against(k, || || wait.poll());
        (has_begun, wait.settle_after(polled), extra)
    });
}

#[test]
fn against_a_cancelled_future() {
    let outcomes = [(false, Err(Interrupted), 0), (false, Ok(()), 1), (true, Ok(()), 1)];
    Search::preempting(4).expect(&outcomes, |k| {
        let [last] = &k.tasks([0]);
        against(k, || {
            let wait = k.sleeper(last, X);
            || wait.cancel()
        })
    });
}

#[test]
fn against_a_timeout() {
    let outcomes = [(false, Ok(()), 1), (false, Err(TimedOut), 0), (true, Err(TimedOut), 0)];
    Search::preempting(4).expect(&outcomes, |k| {
        let [last] = &k.tasks([0]);
        against(k, || || k.wait(last, X.holds(0), PAST))
    });
}

/// A wake of three passes on to the fourth waiter only if the third has left uncounted.
#[test]
fn of_some_against_a_cancelled_future() {
    let outcomes =
        [(Ok(()), [true, true, false, false]), (Err(Interrupted), [true, true, true, false])];
    Search::FULL.expect(&outcomes, |k| {
        let [crowd, waker] = &k.tasks([0; 2]);
        let [first, second, third, fourth, fifth] = [(); 5].map(|()| k.sleeper(crowd, X));
        let (cancelled, counted) = k.race((|| third.cancel(), || k.wake(waker, X, 3)));
        assert_eq!(counted, Ok(3));
        let mut rest = [first, second, fourth, fifth];
        (cancelled, rest.each_mut().map(|wait| wait.poll().is_ready()))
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

/// Races a wake of `N`, which is few enough for a short cut, against that of a crowd of `N` more.
fn against_a_wake_of<const N: usize>(k: &Kernel) -> (bool, usize, usize) {
    let [more, waker] = &k.tasks([0; 2]);
    let waits = [(); N].map(|()| k.sleeper(more, X));
    let result = against(k, || || k.wake(waker, X, N).unwrap());
    assert_eq!(waits.map(|wait| wait.settle()), [Ok(()); N]);
    result
}

#[test]
fn against_a_wake_of_one() {
    Search::FULL.expect(&[(false, 1, 0), (false, 0, 1), (true, 0, 1)], against_a_wake_of::<1>);
}

#[test]
fn against_a_wake_of_two() {
    Search::FULL.expect(&[(false, 2, 0), (false, 0, 2), (true, 0, 2)], against_a_wake_of::<2>);
}

/// Neither wake spends itself on a waiter that the other has chosen.
#[test]
fn against_another_large_wake() {
    let (more, rest) = (CROWD + 1, CROWD - 1);
    Search::FULL.expect(&[((more, rest), 2 * CROWD), ((rest, more), 2 * CROWD)], |k| {
        let [crowd, first, second] = &k.tasks([0; 3]);
        let (front, back) = (gather(k, crowd), gather(k, crowd));
        let wake = |task| k.wake(task, X, CROWD + 1).unwrap();
        (k.race((|| wake(first), || wake(second))), front() + back())
    });
}

/// The requeue moves all of the crowd or none.
#[test]
fn against_a_requeue_of_it() {
    Search::FULL.on(Layout::BOTH).expect(&[((CROWD, 0), CROWD), ((0, CROWD), CROWD)], |k| {
        let [crowd, waker, mover] = &k.tasks([0; 3]);
        let woken = gather(k, crowd);
        let (taken, moved) =
            k.race((|| k.wake(waker, X, usize::MAX).unwrap(), || k.move_all(mover, X, Y)));
        assert_eq!(k.wake(waker, Y, usize::MAX), Ok(moved));
        ((taken, moved), woken())
    });
}

#[test]
fn against_a_requeue_to_it() {
    let outcomes = [(false, Ok(()), 1), (false, Err(Interrupted), 0), (true, Err(Interrupted), 0)];
    Search::FULL.on(Layout::BOTH).expect(&outcomes, |k| {
        let [moved, mover] = &k.tasks([9, 0]);
        let wait = k.sleeper(moved, Y);
        let (has_begun, (), extra) = against(k, || || assert_eq!(k.move_all(mover, Y, X), 1));
        (has_begun, wait.settle(), extra)
    });
}

/// A requeue chooses all that it wakes in one hold, and keeps some of them in a backlog.
#[test]
fn that_a_requeue_wakes_against_a_cancelled_future() {
    Search::FULL.expect(&[(Ok(()), (CROWD + 1, 0)), (Err(Interrupted), (CROWD, 0))], |k| {
        let [crowd, last, mover] = &k.tasks([0; 3]);
        let (woken, last) = (gather(k, crowd), k.sleeper(last, X));
        let op = Requeue::new(X, Y).wake(CROWD + 1).move_up_to(1);
        let (cancelled, done) = k.race((|| last.cancel(), || k.requeue(mover, op).unwrap()));
        assert_eq!(woken(), CROWD);
        (cancelled, (done.woken, done.moved))
    });
}

/// The last waiter is still on its wait list while the wake has it in its backlog.
#[test]
fn of_zircon_waiters_against_a_boost_and_a_signal() {
    Search::preempting(2).expect(&[Status::OK, Status::INTERNAL_INTR_RETRY], |k| {
        let ([owner, last], crowd) = (&k.tasks([0, 1]), &k.tasks([2; 2]));
        let crowd = crowd.each_ref().map(|task| k.zircon_sleeper(task, A, Some(owner)));
        let wait = k.zircon_sleeper(last, A, Some(owner));
        let wake_all = || zircon::wake(k, owner, A, u32::MAX);
        let (status, _, ()) = k.race((|| wait.interrupt(), wake_all, || k.set_priority(last, 2)));
        assert_eq!(crowd.map(|wait| wait.settle()), [Status::OK; 2]);
        status
    });
}

#[test]
fn of_zircon_waiters_against_an_arrival() {
    let (woken, left) = (Status::OK, Status::INTERNAL_INTR_RETRY);
    Search::preempting(3).expect(&[(false, woken), (false, left), (true, left)], |k| {
        let ([waker, new], crowd) = (&k.tasks([0, 9]), &k.tasks([2; 3]));
        let [mut front, _second, _third] =
            crowd.each_ref().map(|task| k.zircon_sleeper(task, A, None));
        let nobody = zircon::Owner::None;
        let mut wait =
            Job::new(new, zircon::wait_async(k, new, A, 0, nobody, zircon::TIME_INFINITE));
        let arrive = || (front.poll().is_ready(), wait.poll());
        let ((has_begun, polled), _) = k.race((arrive, || zircon::wake(k, waker, A, u32::MAX)));
        (has_begun, wait.settle_after(polled))
    });
}

/// The newcomer's ownership must not land on a waiter that the wake has yet to choose.
#[test]
fn of_zircon_waiters_against_a_new_owner() {
    Search::preempting(3).expect(&[(0, Status::OK), (1, Status::INTERNAL_INTR_RETRY)], |k| {
        let ([owner, new], crowd) = (&k.tasks([0, 1]), &k.tasks([2; 3]));
        let crowd = crowd.each_ref().map(|task| k.zircon_sleeper(task, A, None));
        let named = zircon::Owner::Thread(owner);
        let mut wait =
            Job::new(new, zircon::wait_async(k, new, A, 0, named, zircon::TIME_INFINITE));
        let (polled, _) = k.race((|| wait.poll(), || zircon::wake(k, owner, A, u32::MAX)));
        assert_eq!(crowd.map(|wait| wait.settle()), [Status::OK; 3]);
        (owner.runs_at(), wait.settle_after(polled))
    });
}

/// The last waiter may jump ahead of the batch that has been reported.
#[test]
fn reports_of_a_new_owner_against_a_raise() {
    Search::preempting(3).expect(&[[true; 3]], |k| {
        let ([old, new], crowd) = (&k.tasks([0; 2]), &k.tasks([2; 3]));
        let _waits = crowd.each_ref().map(|task| k.zircon_sleeper(task, A, Some(old)));
        k.race((|| k.zircon_move_all(old, new), || k.set_priority(&crowd[2], 9)));
        crowd.each_ref().map(|task| task.blocked_on() == Some(new.id()))
    });
}
