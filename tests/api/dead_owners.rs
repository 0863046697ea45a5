//! PI locks whose owner exits.

use kfutex::hosted::{Object, Protection};
use kfutex::{Error, Task, UserAddr, Word};

use crate::stage::*;
use crate::support::abi::{OWNER_DIED, WAITERS};

fn inherited_by(top: &Waiter) -> u32 {
    top.task.tid() | OWNER_DIED | WAITERS
}

#[test]
fn the_most_urgent_waiter_inherits_each_lock_with_or_without_a_robust_list() {
    for s in Stage::each() {
        let owner = s.task();
        let list = s.robust_list(&owner, 1);
        list.mark_pi(0);
        let locks = [list.lock(0), s.held_by(&owner), s.held_by(&owner)];
        let lockers = locks.map(|lock| [3, 7, 5].map(|priority| s.locker(lock, priority)));
        s.futexes.exit(&owner);
        assert_eq!(owner.runs_at(), 0);
        for (lock, lockers @ [low, top, _]) in locks.into_iter().zip(&lockers) {
            assert_eq!((top.end(), s.get(lock)), (Ok(()), inherited_by(top)));
            assert_eq!([low, top].map(|one| one.task.blocked_on()), [Some(top.task.id()), None]);
            assert_eq!(s.pass_around(lock, lockers), [2, 0]);
            assert_eq!(s.get(lock), low.task.tid() | WAITERS);
        }
    }
}

#[test]
fn an_uncontended_lock_is_recovered_only_from_a_robust_list() {
    for s in Stage::each() {
        let owner = s.task();
        let (list, unlisted) = (s.robust_list(&owner, 1), s.held_by(&owner));
        list.mark_pi(0);
        s.futexes.exit(&owner);
        assert_eq!(s.lock_here(list.lock(0), None).end(), Ok(()));
        assert_eq!(s.get(list.lock(0)), s.main.tid() | OWNER_DIED);
        assert_eq!(s.lock_here(unlisted, None).end(), Err(Error::NoSuchTask));
    }
}

#[test]
fn exec_hands_the_locks_over_and_the_task_can_own_again() {
    for s in Stage::each() {
        let lock = s.held_by(&s.main);
        let top = s.locker(lock, 9);
        s.futexes.exec(&s.main);
        assert_eq!((top.end(), s.get(lock)), (Ok(()), inherited_by(&top)));
        let _locker = s.locker(s.held_by(&s.main), 5);
        assert_eq!(s.main.runs_at(), 5);
    }
}

#[test]
fn a_pending_owner_writes_the_word_through_its_own_mapping() {
    for s in Stage::each() {
        let (object, other) = (Object::new(1), s.process(s.machine.space()));
        let [here, there] = [&s, &other].map(|s| s.space.map_object(&object));
        s.set(here, s.main.tid());
        let top = other.lock_pi(&other.task(), Word::shared(there), None).asleep();
        s.space.unmap(here);
        other.space.evict(there);
        s.futexes.exit(&s.main);
        assert_eq!((top.end(), other.get(there)), (Ok(()), inherited_by(&top)));
    }
}

#[test]
fn a_pending_owner_that_cannot_write_the_word_gets_a_fault_and_the_next_inherits() {
    for s in Stage::each() {
        let lock = s.space.map_object(&Object::new(1));
        let other = s.process(s.space.fork());
        s.set(lock, s.main.tid());
        let [first, second] = [&other, &s].map(|s| s.lock_pi(&s.task(), Word::shared(lock), None));
        other.space.protect(lock, Protection::ReadOnly);
        s.futexes.exit(&s.main);
        assert_eq!((first.end(), second.end()), (Err(Error::Fault), Ok(())));
        assert_eq!(s.get(lock), inherited_by(&second));
    }
}

/// A lock whose owner has exited, its pending owner, who has yet to run, and the waiter behind that.
fn orphaned(s: &Stage) -> (UserAddr, Waiter, Waiter) {
    let owner = s.task();
    let lock = s.held_by(&owner);
    let top = s.lock_pi(&s.task_at(5), Word::private(lock), at(1)).asleep();
    let next = s.locker(lock, 3);
    s.futexes.exit(&owner);
    (lock, top, next)
}

#[test]
fn a_pending_owner_keeps_the_lock_from_its_equals_and_past_a_signal_and_its_deadline() {
    let s = Stage::new();
    let (lock, top, next) = orphaned(&s);
    let equal = s.locker(lock, 5);
    assert_eq!(equal.task.blocked_on(), Some(top.task.id()));
    s.advance(1);
    assert_eq!((top.interrupt(), s.get(lock)), (Ok(()), inherited_by(&top)));
    assert_eq!(s.pass_around(lock, &[next, equal]), [1, 0]);
}

#[test]
fn a_more_urgent_task_takes_the_lock_from_a_pending_owner_and_learns_of_the_death() {
    let s = Stage::new();
    let (lock, top, next) = orphaned(&s);
    let urgent = s.lock_pi(&s.task_at(9), Word::private(lock), None);
    assert_eq!((urgent.end(), s.get(lock)), (Ok(()), inherited_by(&urgent)));
    assert_eq!([&top, &next].map(|one| one.task.blocked_on()), [Some(urgent.task.id()); 2]);
    assert_eq!(s.pass_around(lock, &[next, top]), [1, 0]);
}

#[test]
fn a_pending_owner_is_boosted_and_keeps_no_boost_whose_source_has_gone() {
    let s = Stage::new();
    let (_, top, next) = orphaned(&s);
    let booster = s.locker(s.held_by(&next.task), 9);
    assert_eq!(top.task.runs_at(), 9);
    drop(booster);
    assert_eq!(top.task.runs_at(), 5);
    s.reprioritise(&top.task, 1);
    assert_eq!(top.task.runs_at(), 3);
}

#[test]
fn a_pending_owner_that_is_dropped_passes_the_lock_on() {
    let s = Stage::new();
    let (lock, top, next) = orphaned(&s);
    drop(top);
    assert_eq!((next.end(), s.get(lock)), (Ok(()), inherited_by(&next)));
}

#[test]
fn an_urgent_locker_at_every_step_of_a_pending_owners_claim_steals_or_gets_in_line() {
    let steals = at_every_step(|step| {
        let s = Stage::new();
        let (lock, top, next) = orphaned(&s);
        let take = || s.lock_pi(&s.task_at(9), Word::private(lock), None);
        let (_, urgent) = step.race(|| top.result(), take);
        let steals = top.is_asleep();
        let (winner, loser) = if steals { (urgent, top) } else { (top, urgent) };
        assert_eq!((winner.end(), s.get(lock)), (Ok(()), inherited_by(&winner)));
        assert_eq!(winner.task.runs_at(), 9);
        assert_eq!(s.pass_around(lock, &[next, loser]), [1, 0]);
        steals
    });
    assert!(steals.contains(&true) && steals.contains(&false));
}

#[test]
fn a_signal_at_every_step_of_the_exit_leaves_exactly_one_owner() {
    for exit_leads in [true, false] {
        at_every_step(|step| {
            let s = Stage::new();
            let lock = s.held_by(&s.main);
            let [first, second] = [5, 3].map(|priority| s.locker(lock, priority));
            let (exit, leave) = (|| s.futexes.exit(&s.main), || first.interrupt());
            let left = if exit_leads { step.race(exit, leave).1 } else { step.race(leave, exit).0 };
            assert_eq!(second.is_asleep(), left.is_ok());
            assert_eq!(s.get(lock), inherited_by(if left.is_ok() { &first } else { &second }));
        });
    }
}
