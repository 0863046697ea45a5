//! The rules under "Assigning Ownership".

use kfutex::zircon::{Owner, Status};

use crate::stage::*;

/// Names `owner` in each call that can, on futexes that have a waiter and an owner. The calls must
/// all fail with `status`, and change nothing.
#[track_caller]
fn assert_refused(current: i32, owner: impl Fn(&[Actor; 2]) -> Owner<'_, Actor>, status: Status) {
    for s in Stage::each() {
        let (words, holder) = (s.pages(), s.task());
        let waiters = words.map(|word| s.zx_sleeper(3, word, Some(&holder)));
        let bystander_and_waiter = [s.task(), waiters[1].task.clone()];
        assert_eq!(s.zx_assign(words, current, owner(&bystander_and_waiter)), [status; 3]);
        assert_eq!(words.map(|word| s.zx_owner(word)), [holder.tid(); 2]);
        assert_eq!((ended(&waiters), holder.runs_at()), (vec![], 3));
        s.zx_wake(words[0], 9);
        assert_eq!(ended(&waiters), [0]);
    }
}

#[test]
fn each_wait_assigns_the_owner_and_an_invalid_handle_assigns_none() {
    for s in Stage::each() {
        let (word, first, second) = (s.page(), s.task(), s.task());
        let mut waiters = Vec::new();
        for owner in [Some(&first), Some(&first), Some(&second), None, Some(&first)] {
            waiters.push(s.zx_sleeper(4, word, owner));
            assert_eq!(s.zx_owner(word), owner.map_or(0, Actor::tid));
            for task in [&first, &second] {
                assert_eq!(task.runs_at(), if task.tid() == s.zx_owner(word) { 4 } else { 0 });
            }
            let owner = owner.map(kfutex::Task::id);
            assert!(waiters.iter().all(|waiter| waiter.task.blocked_on() == owner));
        }
    }
}

#[test]
fn a_requeue_assigns_the_owner_of_the_requeue_futex_not_of_the_wake_futex() {
    for s in Stage::each() {
        let (words, owner) = (s.pages(), s.task());
        let _waiters = [5, 7, 3].map(|priority| s.zx_sleeper(priority, words[0], None));
        s.zx_requeue(words, 1, 1, Some(&owner));
        assert_eq!((words.map(|word| s.zx_owner(word)), owner.runs_at()), ([0, owner.tid()], 5));
    }
}

#[test]
fn a_bad_handle_fails_the_call() {
    assert_refused(0, |_| Owner::BadHandle, Status::BAD_HANDLE);
}

#[test]
fn a_handle_to_something_else_than_a_thread_fails_the_call() {
    assert_refused(0, |_| Owner::WrongType, Status::WRONG_TYPE);
}

#[test]
fn a_thread_that_has_not_been_started_may_not_own_a_futex() {
    assert_refused(0, |_| Owner::NotStarted, Status::INVALID_ARGS);
}

#[test]
fn a_thread_of_another_process_may_not_own_a_futex_and_is_never_boosted() {
    for s in Stage::each() {
        let (words, holder, stranger) = (s.pages(), s.task(), Actor::new(s.space.fork().thread()));
        let waiters = words.map(|word| s.zx_sleeper(9, word, Some(&holder)));
        let hooks = trace(|| {
            assert_eq!(s.zx_assign(words, 0, Owner::Thread(&stranger)), [Status::INVALID_ARGS; 3]);
            assert_eq!(s.zx_assign(words, 1, Owner::Thread(&stranger)), [Status::BAD_STATE; 3]);
        });
        assert!(!hooks.iter().any(|hook| matches!(hook, Hook::Priority(..))));
        assert_eq!(
            (words.map(|word| s.zx_owner(word)), ended(&waiters)),
            ([holder.tid(); 2], vec![])
        );
    }
}

#[test]
fn a_futex_whose_owner_exits_is_owned_by_no_one() {
    for s in Stage::each() {
        let (words, owner) = (s.pages::<3>(), s.task());
        let waiters = words.map(|word| s.zx_sleeper(5, word, Some(&owner)));
        s.futexes.exit(&owner);
        assert_eq!((words.map(|word| s.zx_owner(word)), owner.runs_at()), ([0; 3], 0));
        assert!(
            waiters.iter().all(|waiter| waiter.is_asleep() && waiter.task.blocked_on().is_none())
        );
    }
}

#[test]
fn naming_a_thread_that_has_exited_is_as_naming_none() {
    for s in Stage::each() {
        let ([from, to], gone, alive) = (s.pages(), s.task(), s.task());
        s.futexes.exit(&gone);
        let _before = [from, to].map(|word| s.zx_sleeper(5, word, Some(&alive)));
        let _after = s.zx_sleeper(5, from, Some(&gone));
        assert_eq!(s.zx_owner(from), 0);
        s.zx_requeue([from, to], 0, 1, Some(&gone));
        assert_eq!((s.zx_owner(to), gone.runs_at(), alive.runs_at()), (0, 0, 0));
    }
}

#[test]
fn a_thread_that_exits_at_every_step_of_being_named_ends_up_owning_nothing() {
    for wait_leads in [true, false] {
        at_every_step(|step| {
            let s = Stage::new();
            let (word, owner) = (s.page(), s.task());
            let (wait, exit) = (|| s.zx_sleeper(5, word, Some(&owner)), || s.futexes.exit(&owner));
            let waiter = if wait_leads { step.race(wait, exit).0 } else { step.race(exit, wait).1 };
            assert_eq!((s.zx_owner(word), owner.runs_at(), waiter.task.blocked_on()), (0, 0, None));
        });
    }
}

#[test]
fn a_requeue_that_succeeds_always_sets_the_owner_even_if_it_moves_nobody() {
    for s in Stage::each() {
        let (words, old, new) = (s.pages(), s.task(), s.task());
        let _waiter = s.zx_sleeper(5, words[1], Some(&old));
        s.zx_requeue(words, 0, 0, Some(&new));
        assert_eq!((s.zx_owner(words[1]), old.runs_at(), new.runs_at()), (new.tid(), 0, 5));
        s.zx_requeue_single_owner(words, 0, None);
        assert_eq!((s.zx_owner(words[1]), new.runs_at()), (0, 0));
    }
}

#[test]
fn a_mismatch_is_bad_state_and_leaves_the_owner_unchanged() {
    assert_refused(1, |_| Owner::None, Status::BAD_STATE);
    assert_refused(1, |[bystander, _]| Owner::Thread(bystander), Status::BAD_STATE);
}

#[test]
fn a_mismatch_is_bad_state_whatever_the_handle() {
    assert_refused(1, |_| Owner::BadHandle, Status::BAD_STATE);
    assert_refused(1, |_| Owner::WrongType, Status::BAD_STATE);
    assert_refused(1, |_| Owner::NotStarted, Status::BAD_STATE);
    assert_refused(1, |[_, waiter]| Owner::Thread(waiter), Status::BAD_STATE);
}

#[test]
fn a_waiter_of_a_futex_may_not_be_named_its_owner() {
    assert_refused(0, |[_, waiter]| Owner::Thread(waiter), Status::INVALID_ARGS);
}

#[test]
fn a_waiter_of_the_wake_futex_may_not_be_named_owner_of_the_requeue_futex() {
    let s = Stage::new();
    let words = s.pages();
    let waiter = s.zx_sleeper(0, words[0], None);
    let statuses = s.zx_assign(words, 0, Owner::Thread(&waiter.task));
    assert_eq!(statuses, [Status::TIMED_OUT, Status::INVALID_ARGS, Status::INVALID_ARGS]);
    assert!(waiter.is_asleep());
}

#[test]
fn a_thread_may_name_itself_in_a_requeue_but_not_in_a_wait() {
    for s in Stage::each() {
        let statuses = s.zx_assign(s.pages(), 0, Owner::Thread(&s.main));
        assert_eq!(statuses, [Status::INVALID_ARGS, Status::OK, Status::OK]);
    }
}

#[test]
fn an_owner_that_waits_on_its_futex_stops_being_the_owner() {
    for s in Stage::each() {
        let (word, owner) = (s.page(), s.task());
        let _waiters = [s.zx_sleeper(5, word, Some(&owner)), s.zx_block(&owner, word, None)];
        assert_eq!((s.zx_owner(word), owner.runs_at()), (0, 0));
    }
}

#[test]
fn a_thread_that_starts_to_wait_at_every_step_of_being_named_is_never_owner_and_waiter() {
    for namer_leads in [true, false] {
        at_every_step(|step| {
            let s = Stage::new();
            let (word, owner) = (s.page(), s.task());
            let name = || s.zx_wait(&s.task_at(5), word, 0, Some(&owner), i64::MAX);
            let wait = || s.zx_block(&owner, word, None);
            let (namer, _waiter) = if namer_leads {
                step.race(name, wait)
            } else {
                let (waiter, namer) = step.race(wait, name);
                (namer, waiter)
            };
            assert!(matches!(namer.result(), None | Some(Status::INVALID_ARGS)));
            assert_eq!((s.zx_owner(word), owner.runs_at()), (0, 0));
        });
    }
}

#[test]
fn a_futex_without_waiters_has_no_state_and_so_no_owner() {
    for s in Stage::each() {
        let (words, owner) = (s.pages(), s.task());
        let statuses = s.zx_assign(words, 0, Owner::Thread(&owner));
        assert_eq!(statuses, [Status::TIMED_OUT, Status::OK, Status::OK]);
        assert!(s.zx_owner(words[1]) == 0 && s.futexes.is_idle());

        let waiter = s.zx_sleeper(5, words[1], Some(&owner));
        assert_eq!(waiter.interrupt(), Status::INTERNAL_INTR_RETRY);
        assert_eq!((s.zx_owner(words[1]), owner.runs_at()), (0, 0));
    }
}
