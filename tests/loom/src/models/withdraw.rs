//! Another task withdraws one that was killed where it waits, or just before.

use std::fmt::Debug;
use std::task::Poll;

use kfutex::Error::{Interrupted, NoSuchTask};
use kfutex::Result;
use kfutex::zircon::{self, Status};

use super::{X, Y};
use crate::explore::Search;
use crate::job::Job;
use crate::kernel::{A, B, Kernel, Layout, Thread};

/// The wake is spent on the dead task only if it comes first.
#[test]
fn against_wake() {
    let outcomes = [(Ok(()), Err(Interrupted)), (Err(Interrupted), Ok(()))];
    Search::FULL.expect(&outcomes, |k| {
        let [dead, live, waker] = &k.tasks([0; 3]);
        let (first, second) = (k.sleeper(dead, X), k.sleeper(live, X));
        assert_eq!(k.race((|| k.withdraw(dead), || k.post(waker, A))).1, 1);
        (first.finish(), second.settle())
    });
}

/// The dead task is the last of a wake that takes three batches.
#[test]
fn against_a_large_wake() {
    let outcomes = [(false, Err(Interrupted), 4), (false, Ok(()), 5), (true, Ok(()), 5)];
    Search::FULL.expect(&outcomes, |k| {
        let [dead, live, waker] = &k.tasks([0; 3]);
        let (mut crowd, last) = ([(); 4].map(|()| k.sleeper(live, X)), k.sleeper(dead, X));
        let look_and_withdraw = || (crowd[0].poll().is_ready(), k.withdraw(dead)).0;
        let (has_begun, woken) =
            k.race((look_and_withdraw, || k.wake(waker, X, usize::MAX).unwrap()));
        (has_begun, last.finish(), woken)
    });
}

#[test]
fn against_requeue() {
    Search::FULL.on(Layout::BOTH).expect(&[0, 1], |k| {
        let [dead, mover] = &k.tasks([0; 2]);
        let wait = k.sleeper(dead, X);
        let ((), moved) = k.race((|| k.withdraw(dead), || k.move_all(mover, X, Y)));
        assert_eq!((k.waiters(), wait.finish()), (0, Err(Interrupted)));
        moved
    });
}

#[test]
fn against_the_drop_of_its_future() {
    Search::FULL.expect(&[0], |k| {
        let [dead] = &k.tasks([0]);
        let wait = k.sleeper(dead, X);
        k.race((|| k.withdraw(dead), || drop(wait)));
        k.waiters()
    });
}

/// The withdrawal follows a forgotten future into the table of a process, which ends meanwhile.
#[test]
fn against_the_drop_of_its_table() {
    Search::FULL.expect(&[((), ())], |k| {
        let ([dead], process) = (&k.tasks([0]), k.process());
        std::mem::forget(Job::asleep(dead, process.wait_async(dead, X.holds(0), None)));
        k.race((|| k.withdraw(dead), || drop(process)))
    });
}

/// The forgotten future leaves the table while the withdrawal is on its way there.
#[test]
fn against_a_wake_and_the_drop_of_its_table() {
    Search::FULL.expect(&[Ok(0), Ok(1)], |k| {
        let ([dead, waker], process) = (&k.tasks([0; 2]), k.process());
        std::mem::forget(Job::asleep(dead, process.wait_async(dead, X.holds(0), None)));
        k.race((|| k.withdraw(dead), move || process.wake(waker, X, 1))).1
    });
}

/// Races the first poll of `wait` against the withdrawal. Either must take it out of its queues.
fn against_first_poll<V: Debug + Send>(
    k: &Kernel,
    dead: &Thread,
    wait: impl Future<Output = Result<V>> + Send,
) -> bool {
    let mut wait = Job::new(dead, wait);
    let ((), polled) = k.race((|| k.withdraw(dead), || wait.poll()));
    assert!(k.is_idle(), "the dead task is still queued");
    let has_ended = polled.is_ready();
    let ended = if let Poll::Ready(ended) = polled { ended } else { wait.finish() };
    assert_eq!(ended.err(), Some(Interrupted));
    has_ended
}

#[test]
fn against_the_first_poll_of_a_wait() {
    Search::FULL.expect(&[true, false], |k| {
        let [dead] = &k.tasks([0]);
        against_first_poll(k, dead, k.wait_async(dead, X.holds(0), None))
    });
}

#[test]
fn against_the_first_poll_of_a_waitv() {
    Search::preempting(3).expect(&[true, false], |k| {
        let [dead] = &k.tasks([0]);
        against_first_poll(k, dead, k.waitv_async(dead, &[X.holds(0), Y.holds(0)], None))
    });
}

#[test]
fn against_the_first_poll_of_a_lock() {
    Search::preempting(4).expect(&[true, false], |k| {
        let [dead, owner] = &k.tasks([9, 1]);
        k.hold(owner, A);
        against_first_poll(k, dead, k.lock_pi_async(dead, X, None))
    });
}

/// This wait takes no owner lock, so only its wait list orders it with the mark.
#[test]
fn against_the_first_poll_of_a_wait_for_a_requeue() {
    Search::preempting(4).expect(&[true, false], |k| {
        let [dead] = &k.tasks([0]);
        against_first_poll(k, dead, k.wait_requeue_pi_async(dead, X.holds(0), Y, None))
    });
}

/// A lock that the dead task takes from its pending owner goes back to that one, with `OWNER_DIED`.
/// A poll that sees the mark takes nothing.
#[test]
fn against_a_first_poll_that_steals() {
    Search::preempting(3).expect(&[Ok(true), Ok(false)], |k| {
        let [dead, next] = &k.tasks([9, 3]);
        let wait = k.pending_owner(next);
        let mut steal = Job::new(dead, k.lock_pi_async(dead, X, None));
        let _ = k.race((|| k.withdraw(dead), || steal.poll()));
        k.pass_on(next, A, wait.finish())
    });
}

#[test]
fn against_a_try_lock_that_steals() {
    Search::preempting(3).expect(&[Ok(true)], |k| {
        let [dead, next] = &k.tasks([9, 3]);
        let wait = k.pending_owner(next);
        assert_eq!(k.race((|| k.withdraw(dead), || k.try_lock_pi(dead, X))).1, Ok(()));
        k.pass_on(next, A, wait.finish())
    });
}

/// The first poll can queue the dead task for a moment, and a wake make it the owner meanwhile.
#[test]
fn and_wake_single_owner_against_a_first_poll() {
    Search::preempting(3).expect(&[Status::OK, Status::INTERNAL_INTR_RETRY], |k| {
        let [dead, live, waker] = &k.tasks([9, 3, 1]);
        let wait = k.zircon_sleeper(live, A, None);
        let late = zircon::wait_async(k, dead, A, 0, zircon::Owner::None, zircon::TIME_INFINITE);
        let mut late = Job::new(dead, late);
        let withdraw_and_wake = || {
            k.withdraw(dead);
            zircon::wake_single_owner(k, waker, A)
        };
        let _ = k.race((|| late.poll(), withdraw_and_wake));
        assert_eq!(live.blocked_on(), None, "the dead task owns the futex");
        wait.settle()
    });
}

/// The next waiter gets the lock, with `OWNER_DIED` if the dead task was handed it first.
#[test]
fn against_unlock() {
    Search::preempting(4).on(Layout::BOTH).expect(&[Ok(true), Ok(false)], |k| {
        let [dead, owner, next] = &k.tasks([9, 1, 3]);
        k.hold(owner, A);
        let (first, second) = (k.locker(dead, A), k.locker(next, A));
        k.race((|| k.withdraw(dead), || k.unlock(owner, A)));
        assert_eq!(first.finish(), Err(Interrupted));
        k.pass_on(next, A, second.settle())
    });
}

#[test]
fn against_taking_the_lock_that_it_was_handed() {
    Search::preempting(4).expect(&[Ok(true)], |k| {
        let [dead, owner, next] = &k.tasks([9, 1, 3]);
        k.hold(owner, A);
        let (first, second) = (k.locker(dead, A), k.locker(next, A));
        k.unlock(owner, A);
        let _ = k.race((|| k.withdraw(dead), || first.finish()));
        k.pass_on(next, A, second.settle())
    });
}

/// The lock is free, so the requeue takes it for its first waiter.
#[test]
fn against_requeue_pi() {
    Search::preempting(4).expect(&[(Ok((1, 1)), Ok(true)), (Ok((1, 0)), Ok(false))], |k| {
        let [dead, next, mover] = &k.tasks([9, 3, 0]);
        let (_first, second) = (k.condvar_sleeper(dead), k.condvar_sleeper(next));
        let ((), served) = k.race((|| k.withdraw(dead), || k.requeue_all_pi(mover, 0)));
        (served, k.pass_on(next, B, second.settle()))
    });
}

#[test]
fn against_a_zircon_requeue() {
    Search::preempting(4).expect(&[(0, [1, 2])], |k| {
        let [dead, old, new] = &k.tasks([9, 1, 2]);
        let _wait = k.zircon_sleeper(dead, A, Some(old));
        k.race((|| k.withdraw(dead), || k.zircon_move_all(old, new)));
        (k.waiters(), [old.runs_at(), new.runs_at()])
    });
}

/// No robust list is walked, so a locker that comes late finds the owner gone.
#[test]
fn of_an_owner_against_lock() {
    Search::preempting(4).expect(&[Ok(true), Err(NoSuchTask)], |k| {
        let [dead, locker] = &k.tasks([1, 9]);
        k.hold(dead, A);
        k.race((|| k.withdraw(dead), || k.pass_on(locker, A, k.lock(locker, A, None)))).1
    });
}
