//! Threads that die in the middle of a robust lock or unlock.

use std::panic::{AssertUnwindSafe, catch_unwind};

use kfutex::{Task, UserAddr, Word};

use crate::stage::*;
use crate::support::abi::{OWNER_DIED, WAITERS};

/// Sets `WAITERS` in a robust lock, and puts two tasks to sleep on it.
fn contend(s: &Stage, lock: UserAddr) -> [Waiter; 2] {
    s.set(lock, s.get(lock) | WAITERS);
    [(); 2].map(|()| s.sleeper(Word::shared(lock).holds(s.get(lock).into())))
}

#[test]
fn a_lock_listed_only_as_pending_is_recovered_and_one_listed_both_ways_is_handled_once() {
    for s in Stage::each() {
        for listed in [0, 1] {
            let owner = s.task();
            let list = s.robust_list(&owner, listed);
            list.set_pending(list.entry(0));
            s.set(list.lock(0), owner.tid());
            let waiters = contend(&s, list.lock(0));
            s.futexes.exit(&owner);
            assert_eq!((s.get(list.lock(0)), ended(&waiters)), (OWNER_DIED | WAITERS, vec![0]));
        }
    }
}

#[test]
fn an_owner_that_stores_zero_and_dies_before_its_wake_still_wakes_one() {
    for s in Stage::each() {
        let list = s.robust_list(&s.main, 1);
        let waiters = contend(&s, list.lock(0));
        list.set_pending(list.entry(0));
        list.point(list.head, list.head);
        s.set(list.lock(0), 0);
        s.futexes.exit(&s.main);
        assert_eq!((s.get(list.lock(0)), ended(&waiters)), (0, vec![0]));
    }
}

#[test]
fn a_woken_waiter_that_dies_after_the_lock_is_stolen_passes_its_wake_on() {
    for s in Stage::each() {
        let list = s.robust_list(&s.main, 1);
        let lock = list.lock(0);
        let [doomed, other] = contend(&s, lock);
        s.robust_list(&doomed.task, 0).set_pending(list.entry(0));

        s.set(lock, 0);
        assert_eq!((s.wake(Word::shared(lock), 1), doomed.end()), (1, Ok(())));
        let thief = s.task();
        s.set(lock, thief.tid());
        assert!(other.is_asleep());
        s.futexes.exit(&doomed.task);
        assert_eq!((other.end(), s.get(lock)), (Ok(()), thief.tid()));
    }
}

#[test]
fn an_unreadable_or_misaligned_entry_ends_the_walk_and_the_exit_completes() {
    let misaligned = |list: &RobustList| list.entry(1).offset(2);
    for bad in [|_: &_| UNMAPPED, |_: &_| KERNEL, |_: &_| UserAddr(0), misaligned] {
        let s = Stage::new();
        let (list, tid) = (s.robust_list(&s.main, 3), s.held_by(&s.main));
        kfutex::Task::state(&s.main).set_clear_child_tid(tid);
        list.point(list.entry(0), bad(&list));
        s.futexes.exit(&s.main);
        let locks = [0, 1, 2].map(|index| s.get(list.lock(index)));
        assert_eq!((locks, s.get(tid)), ([OWNER_DIED, s.main.tid(), s.main.tid()], 0));
    }
}

#[test]
fn an_entry_may_be_freed_at_every_step_after_its_lock_is_released() {
    let freed = at_every_step(|step| {
        let s = Stage::new();
        let list = s.robust_list(&s.main, 2);
        let free =
            || (s.get(list.lock(0)) == OWNER_DIED).then(|| list.point(list.entry(0), KERNEL));
        let ((), freed) = step.preempt(|| s.futexes.exit(&s.main), free);
        assert_eq!(s.get(list.lock(1)), OWNER_DIED);
        freed.is_some()
    });
    assert!(freed.iter().filter(|freed| **freed).count() > 1);
}

#[test]
fn an_exit_that_is_made_again_after_a_panic_does_all_that_was_left() {
    let panics = (0..).take_while(|&fuse| {
        let s = Stage::new();
        let (owner, tid) = (s.task(), s.page());
        let list = s.robust_list(&owner, 3);
        s.set(tid, 1);
        owner.state().set_clear_child_tid(tid);
        let joiner = s.sleeper(Word::shared(tid).holds(1));
        let mut hooks = 0..;
        let burn = |_| assert_ne!(hooks.next(), Some(fuse), "the planned panic");
        let exit = AssertUnwindSafe(|| observe(burn, || s.futexes.exit(&owner)));
        let has_panicked = catch_unwind(exit).is_err();
        s.futexes.exit(&owner);
        assert_eq!([0, 1, 2].map(|at| s.get(list.lock(at))), [OWNER_DIED; 3], "hook {fuse}");
        assert_eq!((s.get(tid), joiner.end()), (0, Ok(())), "hook {fuse}");
        has_panicked
    });
    assert!(panics.count() > 10);
}
