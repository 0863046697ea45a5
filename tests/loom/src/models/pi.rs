//! One Linux PI lock as it changes hands.

use kfutex::Error::{Busy, Interrupted, TimedOut};

use super::X;
use crate::explore::Search;
use crate::kernel::{A, B, LATER, Layout, PAST, Plain};

/// However the lock changes hands, its next owner sees what the last one wrote.
#[test]
fn lock_against_unlock() {
    Search::preempting(4).parking_both_ways().expect(&[(7, 0)], |k| {
        let ([owner, locker], guarded) = (&k.tasks([1, 5]), Plain::default());
        k.hold(owner, A);
        let read = || {
            k.lock(locker, A, None).unwrap();
            let seen = guarded.with(|value| *value);
            k.pass_on(locker, A, Ok(())).unwrap();
            seen
        };
        let write = || {
            guarded.with(|value| *value = 7);
            k.unlock(owner, A);
        };
        (k.race((read, write)).0, k.memory().load(A))
    });
}

#[test]
fn lock_against_unlock_and_eviction() {
    Search::preempting(2).expect(&[(Ok(false), 0)], |k| {
        let ([owner, locker], evict) = (&k.tasks([1, 5]), k.memory().evictor(A));
        k.hold(owner, A);
        let lock = || k.pass_on(locker, A, k.lock(locker, A, None));
        (k.race((lock, || k.unlock(owner, A), evict)).0, k.memory().load(A))
    });
}

#[test]
fn unlock_against_timer() {
    Search::preempting(2).parking_both_ways().expect(&[(Ok(false), 0), (Err(TimedOut), 0)], |k| {
        let [owner, locker] = &k.tasks([1, 5]);
        k.hold(owner, A);
        let lock = || k.pass_on(locker, A, k.lock(locker, A, LATER));
        (k.race((lock, || k.unlock(owner, A), || locker.fire_timer())).0, k.memory().load(A))
    });
}

#[test]
fn unlock_against_timeout_against_a_third_locker() {
    Search::preempting(2).expect(&[(Ok(false), 0), (Err(TimedOut), 0)], |k| {
        let [owner, hasty, third] = &k.tasks([1, 5, 3]);
        k.hold(owner, A);
        let lock = |task, deadline| k.pass_on(task, A, k.lock(task, A, deadline));
        let (hasty, third, ()) =
            k.race((|| lock(hasty, PAST), || lock(third, None), || k.unlock(owner, A)));
        assert_eq!(third, Ok(false));
        (hasty, k.memory().load(A))
    });
}

/// Whoever gets the lock inherits from the waiter that is left.
#[test]
fn unlock_against_cancel_against_a_raise_behind_it() {
    Search::preempting(3).expect(&[(Ok(()), [1, 9, 9]), (Err(Interrupted), [1, 5, 9])], |k| {
        let [owner, first, second] = &k.tasks([1, 5, 3]);
        k.hold(owner, A);
        let (leaving, staying) = (k.locker(first, A), k.locker(second, A));
        let (left, (), ()) =
            k.race((|| leaving.cancel(), || k.unlock(owner, A), || k.set_priority(second, 9)));
        let priorities = [owner, first, second].map(|task| task.runs_at());
        let _ = k.pass_on(first, A, left);
        assert_eq!(k.pass_on(second, A, staying.settle()), Ok(false));
        (left, priorities)
    });
}

#[test]
fn try_lock_against_unlock() {
    Search::FULL.expect(&[(Ok(false), 0), (Err(Busy), 0)], |k| {
        let [owner, locker] = &k.tasks([1, 5]);
        k.hold(owner, A);
        let try_lock = || k.pass_on(locker, A, k.try_lock_pi(locker, X));
        (k.race((try_lock, || k.unlock(owner, A))).0, k.memory().load(A))
    });
}

/// With several owner locks the two hand-overs share none, but for that of the task in both.
#[test]
fn two_locks_go_to_and_from_one_task() {
    Search::preempting(3).on(Layout::BOTH).expect(&[([1, 3, 7], Ok(false), Ok(false))], |k| {
        let [giver, middle, taker, behind] = &k.tasks([1, 3, 7, 2]);
        k.hold(giver, A);
        k.hold(middle, B);
        let (near, far) = (k.locker(middle, A), k.locker(taker, B));
        let _behind = k.locker(behind, A);
        k.race((|| k.unlock(giver, A), || k.unlock(middle, B)));
        let priorities = [giver, middle, taker].map(|task| task.runs_at());
        (priorities, k.pass_on(middle, A, near.settle()), k.pass_on(taker, B, far.settle()))
    });
}
