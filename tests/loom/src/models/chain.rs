//! Priorities on their way along a chain of owners, while the chain changes.

use crate::explore::Search;
use crate::kernel::{A, B, C, Layout};

/// The two halves of a chain are joined in either order, or at once.
#[test]
fn two_halves_join() {
    Search::preempting(4).on(Layout::BOTH).expect(&[[9, 9, 9]], |k| {
        let [end, middle, start] = &k.tasks([1, 3, 9]);
        k.hold(end, A);
        k.hold(middle, B);
        let _waits = k.race((|| k.locker(middle, A), || k.locker(start, B)));
        [end, middle, start].map(|task| task.runs_at())
    });
}

/// One task owns both locks. One chain to it shrinks while the other grows and is raised.
#[test]
fn two_to_one_owner_change_at_once() {
    Search::preempting(2).on(Layout::BOTH).expect(&[6], |k| {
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
fn both_links_break() {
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

/// A Linux PI lock at `A` and a Zircon futex at `B` are links of one chain.
#[test]
fn links_of_both_abis_join() {
    Search::preempting(4).expect(&[9], |k| {
        let [end, middle, start] = &k.tasks([1, 3, 9]);
        k.hold(middle, A);
        let _waits = k.race((|| k.zircon_sleeper(middle, B, Some(end)), || k.locker(start, A)));
        end.runs_at()
    });
}

/// The walk may miss an edge that is joining its queue. The joiner then does the walk's work.
#[test]
fn a_walk_against_a_join() {
    Search::preempting(4).on(Layout::BOTH).expect(&[9], |k| {
        let [owner, locker] = &k.tasks([1, 3]);
        k.hold(owner, A);
        let _wait = k.race((|| k.locker(locker, A), || k.set_priority(locker, 9)));
        owner.runs_at()
    });
}

/// The walk may miss an edge that is changing buckets. The requeue then does the walk's work.
#[test]
fn a_walk_against_a_zircon_requeue() {
    Search::FULL.on(Layout::BOTH).expect(&[[1, 9]], |k| {
        let [moved, old, new] = &k.tasks([3, 1, 2]);
        let _wait = k.zircon_sleeper(moved, A, Some(old));
        k.race((|| k.zircon_move_all(old, new), || k.set_priority(moved, 9)));
        [old.runs_at(), new.runs_at()]
    });
}

#[test]
fn a_walk_against_a_requeue_pi() {
    Search::FULL.on(Layout::BOTH).expect(&[(Ok((0, 1)), 9)], |k| {
        let [moved, owner] = &k.tasks([3, 1]);
        k.hold(owner, B);
        let _wait = k.condvar_sleeper(moved);
        let (served, ()) = k.race((|| k.requeue_all_pi(owner, 0), || k.set_priority(moved, 9)));
        (served, owner.runs_at())
    });
}

/// A change of priority starts no walk from a task that is not flagged as waiting. So either the
/// change sees the flag, or the task sees the change.
#[test]
fn the_end_of_a_boost_against_the_start_of_a_wait() {
    Search::preempting(4).expect(&[(Ok((0, 1)), 3)], |k| {
        let [waiter, owner, booster] = &k.tasks([3, 1, 9]);
        k.hold(owner, B);
        k.hold(waiter, C);
        let boost = k.locker(booster, C);
        let _wait = k.race((|| k.condvar_sleeper(waiter), || drop(boost)));
        (k.requeue_all_pi(owner, 0), owner.runs_at())
    });
}

#[test]
fn the_end_of_a_boost_against_a_requeue_pi() {
    Search::preempting(4).expect(&[(Ok((0, 1)), 3)], |k| {
        let [moved, owner, booster] = &k.tasks([3, 1, 9]);
        k.hold(owner, B);
        k.hold(moved, C);
        let (_wait, boost) = (k.condvar_sleeper(moved), k.locker(booster, C));
        let (served, ()) = k.race((|| k.requeue_all_pi(owner, 0), || drop(boost)));
        (served, owner.runs_at())
    });
}

/// The edge must outlive the walk's visit.
#[test]
fn a_walk_against_a_drop() {
    Search::FULL.expect(&[1], |k| {
        let [owner, locker] = &k.tasks([1, 3]);
        k.hold(owner, A);
        let wait = k.locker(locker, A);
        k.race((|| drop(wait), || k.set_priority(locker, 9)));
        owner.runs_at()
    });
}

/// A locker does not count on another's walk, whose task may have lost the CPU. By the time that
/// it sleeps, its priority has reached the end of the chain.
#[test]
fn a_boost_overtakes_a_stalled_walk() {
    Search::preempting(3).expect(&[9], |k| {
        let [end, near, far, first, second] = &k.tasks([1, 2, 3, 4, 9]);
        for (task, addr) in [(end, A), (near, B), (far, C)] {
            k.hold(task, addr);
        }
        let _waits = (k.locker(near, A), k.locker(far, B), k.locker(first, C));
        let lock = || (k.locker(second, C), end.runs_at());
        let ((), (_wait, reached)) = k.race((|| k.set_priority(first, 9), lock));
        reached
    });
}
