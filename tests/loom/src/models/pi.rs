//! Linux's PI locks, and chains of them.

use kfutex::Error::{Busy, Deadlock, Interrupted, TimedOut};

use super::{X, Y};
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

/// The two halves of a chain are joined in either order, or at once.
#[test]
fn two_chains_join() {
    Search::FULL.on(Layout::BOTH).expect(&[[9, 9, 9]], |k| {
        let [end, middle, start] = &k.tasks([1, 3, 9]);
        k.hold(end, A);
        k.hold(middle, B);
        let _waits = k.race((|| k.locker(middle, A), || k.locker(start, B)));
        [end, middle, start].map(|task| task.runs_at())
    });
}

/// One task owns both locks. One chain to it shrinks while the other grows and is raised.
#[test]
fn two_chains_change_at_once() {
    Search::preempting(3).on(Layout::BOTH).expect(&[6], |k| {
        let [owner, leaving, coming] = &k.tasks([1, 9, 3]);
        k.hold(owner, A);
        k.hold(owner, B);
        let leaving = k.locker(leaving, A);
        let _waits =
            k.race((|| drop(leaving), || k.locker(coming, B), || k.set_priority(coming, 6)));
        owner.runs_at()
    });
}

#[test]
fn a_chain_breaks_at_both_links() {
    Search::FULL.expect(&[([1, 3], Ok(false))], |k| {
        let [end, middle, start] = &k.tasks([1, 3, 9]);
        k.hold(end, A);
        k.hold(middle, B);
        let (near, far) = (k.locker(middle, A), k.locker(start, B));
        assert_eq!(end.runs_at(), 9);
        k.race((|| k.unlock(end, A), || drop(far)));
        ([end.runs_at(), middle.runs_at()], k.pass_on(middle, A, near.settle()))
    });
}

/// Each asks for the other's lock. Exactly one is refused, and gives up its own.
#[test]
fn two_lockers_close_a_cycle() {
    Search::preempting(4).expect(&[(Err(Deadlock), Ok(false)), (Ok(false), Err(Deadlock))], |k| {
        let [left, right] = &k.tasks([1, 5]);
        k.hold(left, A);
        k.hold(right, B);
        let cross = |task, held, (addr, word)| {
            let ended = k.pass_on(task, addr, k.lock_pi(task, word, None));
            k.unlock(task, held);
            ended
        };
        k.race((|| cross(left, A, (B, Y)), || cross(right, B, (A, X))))
    });
}

#[test]
fn two_priorities_change_at_once() {
    Search::FULL.expect(&[[4, 2]], |k| {
        let [owner, locker] = &k.tasks([1, 9]);
        k.hold(owner, A);
        let _wait = k.locker(locker, A);
        k.race((|| k.set_priority(locker, 2), || k.set_priority(owner, 4)));
        [owner.runs_at(), locker.runs_at()]
    });
}
