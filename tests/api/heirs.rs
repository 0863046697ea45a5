//! PI locks whose owner exits.

use kfutex::hosted::{Object, Protection};
use kfutex::{Error, Task, UserAddr, Word};

use crate::stage::*;
use crate::support::abi::{OWNER_DIED, WAITERS};

fn inherited_by(heir: &Waiter) -> u32 {
    heir.task.tid() | OWNER_DIED | WAITERS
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
        for (lock, lockers @ [low, heir, _]) in locks.into_iter().zip(&lockers) {
            assert_eq!((heir.end(), s.get(lock)), (Ok(()), inherited_by(heir)));
            assert_eq!([low, heir].map(|one| one.task.blocked_on()), [Some(heir.task.id()), None]);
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
        let heir = s.locker(lock, 9);
        s.futexes.exec(&s.main);
        assert_eq!((heir.end(), s.get(lock)), (Ok(()), inherited_by(&heir)));
        let _locker = s.locker(s.held_by(&s.main), 5);
        assert_eq!(s.main.runs_at(), 5);
    }
}

#[test]
fn an_heir_writes_the_word_through_its_own_mapping() {
    for s in Stage::each() {
        let (object, other) = (Object::new(1), s.process(s.machine.space()));
        let [here, there] = [&s, &other].map(|s| s.space.map_object(&object));
        s.set(here, s.main.tid());
        let heir = other.lock_pi(&other.task(), Word::shared(there), None).asleep();
        s.space.unmap(here);
        other.space.evict(there);
        s.futexes.exit(&s.main);
        assert_eq!((heir.end(), other.get(there)), (Ok(()), inherited_by(&heir)));
    }
}

#[test]
fn an_heir_that_cannot_write_the_word_gets_a_fault_and_the_next_inherits() {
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

/// A lock whose owner has exited, its heir, who has yet to run, and the waiter behind that.
fn orphaned(s: &Stage) -> (UserAddr, Waiter, Waiter) {
    let owner = s.task();
    let lock = s.held_by(&owner);
    let heir = s.lock_pi(&s.task_at(5), Word::private(lock), at(1)).asleep();
    let next = s.locker(lock, 3);
    s.futexes.exit(&owner);
    (lock, heir, next)
}

#[test]
fn an_heir_that_has_yet_to_run_is_boosted_and_keeps_the_lock() {
    let s = Stage::new();
    let (lock, heir, next) = orphaned(&s);
    let urgent = s.locker(lock, 9);
    assert_eq!((heir.task.runs_at(), urgent.task.blocked_on()), (9, Some(heir.task.id())));
    s.advance(1);
    assert_eq!(
        (heir.interrupt(), s.get(lock), heir.task.runs_at()),
        (Ok(()), inherited_by(&heir), 9)
    );
    assert_eq!(s.pass_around(lock, &[next, urgent]), [1, 0]);
    assert_eq!(heir.task.runs_at(), 5);
}

#[test]
fn an_heir_that_has_yet_to_run_keeps_no_boost_whose_source_has_gone() {
    let s = Stage::new();
    let (lock, heir, _next) = orphaned(&s);
    drop(s.locker(lock, 9));
    assert_eq!(heir.task.runs_at(), 5);
    s.reprioritise(&heir.task, 1);
    assert_eq!(heir.task.runs_at(), 3);
}

#[test]
fn an_heir_that_is_dropped_passes_the_lock_on() {
    let s = Stage::new();
    let (lock, heir, next) = orphaned(&s);
    drop(heir);
    assert_eq!((next.end(), s.get(lock)), (Ok(()), inherited_by(&next)));
}

#[test]
fn a_locker_at_every_step_of_an_heirs_claim_gets_in_line() {
    at_every_step(|step| {
        let s = Stage::new();
        let (lock, heir, next) = orphaned(&s);
        let (claimed, urgent) = step.race(|| heir.end(), || s.locker(lock, 9));
        assert_eq!((claimed, s.get(lock), heir.task.runs_at()), (Ok(()), inherited_by(&heir), 9));
        assert_eq!(s.pass_around(lock, &[next, urgent]), [1, 0]);
    });
}

#[test]
fn a_signal_at_every_step_of_the_exit_leaves_exactly_one_heir() {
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
