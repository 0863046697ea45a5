//! The walk of a robust list.

use kfutex::hosted::{Object, Protection};
use kfutex::{Size, Task, UserAddr, Width, Word};

use crate::stage::*;
use crate::support::abi::{OWNER_DIED, WAITERS};

/// Which of the first locks of the list are marked as left by a dead owner.
fn released<const N: usize>(s: &Stage, list: &RobustList) -> [bool; N] {
    std::array::from_fn(|index| s.get(list.lock(index)) & !WAITERS == OWNER_DIED)
}

#[test]
fn both_widths_of_list_on_one_task_are_walked_with_offsets_of_either_sign() {
    for s in Stage::each() {
        for offset in [-32, -4, 8, 28] {
            let owner = s.task();
            let lists = [Width::Bits32, Width::Bits64].map(|width| {
                let list = s.robust_list_of(&owner, 2, width, offset);
                list.set_pending(list.entry(2));
                s.set(list.lock(2), owner.tid() | WAITERS);
                let watch = Word::shared(list.lock(2)).holds(s.get(list.lock(2)).into());
                (list, s.sleeper(watch))
            });
            s.futexes.exit(&owner);
            for (list, waiter) in &lists {
                assert_eq!((released(&s, list), waiter.end()), ([true; 3], Ok(())));
            }
        }
    }
}

#[test]
fn only_the_tasks_own_locks_are_marked_and_only_contended_ones_woken() {
    let s = Stage::new();
    let (list, me) = (s.robust_list(&s.main, 5), s.main.tid());
    let values = [77 | WAITERS, 0, me, me | WAITERS, me | OWNER_DIED];
    let waiters = [0, 1, 2, 3, 4].map(|index| {
        s.set(list.lock(index), values[index]);
        s.sleeper(Word::shared(list.lock(index)).holds(values[index].into()))
    });
    s.futexes.exit(&s.main);
    let after = [77 | WAITERS, 0, OWNER_DIED, OWNER_DIED | WAITERS, OWNER_DIED];
    assert_eq!(([0, 1, 2, 3, 4].map(|at| s.get(list.lock(at))), ended(&waiters)), (after, vec![3]));
}

#[test]
fn a_waiter_that_arrives_at_every_step_of_the_walk_is_not_lost() {
    at_every_step(|step| {
        let s = Stage::new();
        let lock = s.robust_list(&s.main, 1).lock(0);
        let contend = || {
            let seen = s.space.update(lock, Size::U32, |old| old | u64::from(WAITERS)).unwrap();
            let watch = Word::shared(lock).holds(seen | u64::from(WAITERS));
            (seen != OWNER_DIED.into()).then(|| s.sleeper(watch))
        };
        let ((), waiter) = step.preempt(|| s.futexes.exit(&s.main), contend);
        assert!(waiter.is_none_or(|waiter| waiter.end().is_ok()));
        assert_eq!(s.get(lock), OWNER_DIED | WAITERS);
    });
}

#[test]
fn a_waiter_in_another_process_is_woken() {
    for s in Stage::each() {
        let (object, other) = (Object::new(1), s.process(s.machine.space()));
        let [here, there] = [&s, &other].map(|s| s.space.map_object(&object).offset(16));
        s.robust_list(&s.main, 0).set_pending(UserAddr(here.0 - 16));
        s.set(here, s.main.tid() | WAITERS);
        let waiter = other.sleeper(Word::shared(there).holds(s.get(here).into()));
        s.futexes.exit(&s.main);
        assert_eq!((waiter.end(), other.get(there)), (Ok(()), OWNER_DIED | WAITERS));
    }
}

#[test]
fn the_walk_stops_at_the_limit_and_still_handles_the_pending_entry() {
    let s = Stage::with(Stage::builder().robust_limit(2));
    let list = s.robust_list(&s.main, 4);
    list.set_pending(list.entry(3));
    s.futexes.exit(&s.main);
    assert_eq!(released(&s, &list), [true, true, false, true]);
}

#[test]
fn a_cycle_of_any_shape_ends_soon_after_every_lock_on_it_is_released() {
    let s = Stage::new();
    for (length, back_to) in (1..=9).flat_map(|length| (0..length).map(move |to| (length, to))) {
        let owner = s.task();
        let list = s.robust_list(&owner, length);
        list.point(list.entry(length - 1), list.entry(back_to));
        let hooks = trace(|| s.futexes.exit(&owner));
        assert!((0..length).all(|index| s.get(list.lock(index)) == OWNER_DIED));
        assert!(hooks.iter().filter(|hook| **hook == Hook::Reschedule).count() <= 3 * length);
    }
}

#[test]
fn an_absent_list_is_faulted_in_and_a_read_only_one_is_left() {
    for (protection, is_released) in [(Protection::ReadWrite, true), (Protection::ReadOnly, false)]
    {
        let s = Stage::new();
        let list = s.robust_list(&s.main, 2);
        s.space.evict(list.head);
        s.space.protect(list.head, protection);
        s.futexes.exit(&s.main);
        assert_eq!(released(&s, &list), [is_released; 2]);
    }
}

#[test]
fn a_bad_head_of_one_width_does_not_spoil_the_other() {
    let s = Stage::new();
    for head in [UNMAPPED, KERNEL, UserAddr(usize::MAX), UserAddr(1)] {
        let owner = s.task();
        let list = s.robust_list_of(&owner, 1, Width::Bits32, 8);
        owner.state().set_robust_list(Width::Bits64, head);
        s.futexes.exit(&owner);
        assert_eq!(released(&s, &list), [true]);
    }
}

#[test]
fn exec_releases_the_locks_and_forgets_the_lists_and_the_tid_word() {
    let s = Stage::new();
    let (list, tid) = (s.robust_list(&s.main, 1), s.held_by(&s.main));
    s.main.state().set_clear_child_tid(tid);
    s.futexes.exec(&s.main);
    assert_eq!((released(&s, &list), s.get(tid)), ([true], 0));
    assert_eq!(s.main.state().robust_list(Width::NATIVE), UserAddr(0));

    [list.lock(0), tid].into_iter().for_each(|word| s.set(word, s.main.tid()));
    s.futexes.exit(&s.main);
    assert_eq!([s.get(list.lock(0)), s.get(tid)], [s.main.tid(); 2]);
}

#[test]
fn a_pending_entry_with_waiters_set_wakes_one_only_if_no_owner_will() {
    for (owner, result) in [(77, Err(kfutex::Error::Interrupted)), (0, Ok(()))] {
        let s = Stage::new();
        let (list, value) = (s.robust_list(&s.main, 1), owner | WAITERS);
        list.set_pending(list.entry(0));
        s.set(list.lock(0), value);
        let waiter = s.sleeper(Word::shared(list.lock(0)).holds(value.into()));
        s.futexes.exit(&s.main);
        assert_eq!((s.get(list.lock(0)), waiter.interrupt()), (value, result));
    }
}
