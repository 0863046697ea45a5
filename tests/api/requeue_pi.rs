//! Condition variables over PI locks.

use kfutex::hosted::{Object, Protection};
use kfutex::{Error, Task, Word};

use crate::stage::*;
use crate::support::abi::{OWNER_DIED, WAITERS};

#[test]
fn a_signal_gives_a_free_lock_to_the_most_urgent_waiter() {
    for s in Stage::each() {
        let ([condition], lock) = (s.words(), s.page());
        assert_eq!((s.requeue_pi(condition, lock, 9), s.get(lock)), (Ok((0, 0)), 0));
        let waiters = [3, 7].map(|priority| s.condition_waiter(condition, lock, priority));
        s.space.evict(lock);
        assert_eq!(s.requeue_pi(condition, lock, 0), Ok((1, 0)));
        assert_eq!((ended(&waiters), waiters[1].end()), (vec![1], Ok(())));
        assert_eq!(s.get(lock), waiters[1].task.tid());
    }
}

#[test]
fn a_broadcast_on_a_free_lock_wakes_one_and_lines_the_rest_up_behind_it() {
    for s in Stage::each() {
        let ([condition], lock) = (s.words(), s.page());
        let waiters = [3, 7, 5, 3].map(|priority| s.condition_waiter(condition, lock, priority));
        assert_eq!(s.requeue_pi(condition, lock, usize::MAX), Ok((1, 3)));
        assert_eq!(s.get(lock), waiters[1].task.tid() | WAITERS);
        assert_eq!(waiters[0].task.blocked_on(), Some(waiters[1].task.id()));
        assert_eq!(s.pass_around(lock, &waiters), [2, 0, 3]);
    }
}

#[test]
fn waiters_moved_to_a_held_lock_boost_its_owner_and_merge_with_its_lockers() {
    for s in Stage::each() {
        let ([condition], lock) = (s.words(), s.held_by(&s.main));
        let mut waiters = Vec::from([3, 7, 1].map(|at| s.condition_waiter(condition, lock, at)));
        assert_eq!((s.get(lock), s.main.runs_at()), (s.main.tid(), 0));
        assert_eq!((s.requeue_pi(condition, lock, 0), s.main.runs_at()), (Ok((0, 1)), 7));
        assert_eq!(s.get(lock), s.main.tid() | WAITERS);
        waiters.push(s.locker(lock, 3));
        assert_eq!(s.requeue_pi(condition, lock, 9), Ok((0, 2)));
        assert_eq!(s.pass_around(lock, &waiters), [1, 3, 0, 2]);
    }
}

#[test]
fn a_boosted_waiter_moves_up_on_the_condition() {
    for s in Stage::each() {
        let ([condition], lock) = (s.words(), s.page());
        let waiters = [5, 1].map(|priority| s.condition_waiter(condition, lock, priority));
        let _booster = s.locker(s.held_by(&waiters[1].task), 9);
        assert_eq!((s.requeue_pi(condition, lock, 0), ended(&waiters)), (Ok((1, 0)), vec![1]));
    }
}

#[test]
fn a_deadline_or_a_signal_ends_the_wait_before_or_after_the_requeue() {
    for (is_requeued, on_signal) in [(false, Error::Interrupted), (true, Error::Busy)] {
        for s in Stage::each() {
            let ([condition], lock) = (s.words(), s.held_by(&s.main));
            let timed =
                s.wait_requeue_pi(&s.task_at(9), condition.holds(0), Word::private(lock), at(1));
            let signalled = s.condition_waiter(condition, lock, 5);
            if is_requeued {
                assert_eq!(s.requeue_pi(condition, lock, 1), Ok((0, 2)));
            }
            s.advance(1);
            assert_eq!(
                (timed.end(), signalled.interrupt()),
                (Err(Error::TimedOut), Err(on_signal))
            );
            assert_eq!((s.get(lock) & !WAITERS, s.main.runs_at()), (s.main.tid(), 0));
        }
    }
}

#[test]
fn a_signal_at_every_step_of_the_requeue_succeeds_only_with_the_lock() {
    for (is_held, requeue_leads) in [(false, false), (false, true), (true, false), (true, true)] {
        at_every_step(|step| {
            let s = Stage::new();
            let ([condition], lock) =
                (s.words(), if is_held { s.held_by(&s.main) } else { s.page() });
            let waiter = s.condition_waiter(condition, lock, 5);
            let (requeue, leave) = (|| s.requeue_pi(condition, lock, 0), || _ = waiter.interrupt());
            let counts = if requeue_leads {
                step.race(requeue, leave).0
            } else {
                step.race(leave, requeue).1
            };
            let expected = match counts.unwrap() {
                (1, 0) => Ok(()),
                (0, 1) => Err(Error::Busy),
                _ => Err(Error::Interrupted),
            };
            assert_eq!((waiter.end(), s.main.runs_at()), (expected, 0));
            assert_eq!(s.get(lock) == waiter.task.tid(), expected.is_ok());
        });
    }
}

#[test]
fn a_requeued_waiter_inherits_from_an_owner_that_exits() {
    for s in Stage::each() {
        let ([condition], lock) = (s.words(), s.held_by(&s.main));
        let waiter = s.condition_waiter(condition, lock, 5);
        s.requeue_pi(condition, lock, 0).unwrap();
        s.futexes.exit(&s.main);
        assert_eq!((waiter.end(), s.get(lock)), (Ok(()), waiter.task.tid() | OWNER_DIED | WAITERS));
    }
}

#[test]
fn both_calls_compare_the_condition() {
    for s in Stage::each() {
        let ([condition], lock) = (s.words(), s.page());
        let (stale, waiter) = (condition.holds(1), s.condition_waiter(condition, lock, 0));
        let lock = Word::private(lock);
        assert_eq!(s.wait_requeue_pi(&s.main, stale, lock, None).end(), Err(Error::Mismatch));
        assert_eq!(s.futexes.requeue_pi(&s.main, stale, lock, 1), Err(Error::Mismatch));
        assert!(waiter.is_asleep());
    }
}

#[test]
fn the_condition_and_the_lock_must_be_two_futexes() {
    for s in Stage::each() {
        let object = Object::new(1);
        let [word, alias] = [(); 2].map(|()| Word::shared(s.space.map_object(&object)));
        for lock in [word, alias] {
            assert_eq!(
                s.wait_requeue_pi(&s.main, word.holds(0), lock, None).end(),
                Err(Error::Invalid)
            );
            assert_eq!(s.futexes.requeue_pi(&s.main, word.holds(0), lock, 1), Err(Error::Invalid));
        }
    }
}

#[test]
fn only_a_requeue_to_its_own_lock_serves_a_waiter() {
    for s in Stage::each() {
        let ([condition, other], [lock, wrong]) = (s.words(), s.pages());
        let waiters = [s.condition_waiter(condition, lock, 0), s.sleeper(other.holds(0))];
        assert_eq!(s.futexes.wake(&s.main, condition, 1), Err(Error::Invalid));
        assert_eq!(s.move_all(condition, Word::private(lock)), Err(Error::Invalid));
        assert_eq!(s.requeue_pi(condition, wrong, 1), Err(Error::Invalid));
        assert_eq!(s.requeue_pi(other, lock, 1), Err(Error::Invalid));
        assert_eq!((ended(&waiters), s.get(lock), s.get(wrong)), (vec![], 0, 0));
    }
}

#[test]
fn a_lock_that_cannot_be_had_leaves_the_waiter_on_the_condition() {
    for s in Stage::each() {
        let ([condition], lock) = (s.words(), s.page());
        let waiter = s.condition_waiter(condition, lock, 5);
        let blocked = s.locker(s.held_by(&waiter.task), 0);
        for (owner, error) in [
            (9999, Error::NoSuchTask),
            (waiter.task.tid(), Error::Deadlock),
            (blocked.task.tid(), Error::Deadlock),
        ] {
            s.set(lock, owner);
            assert_eq!((s.requeue_pi(condition, lock, 1), blocked.task.runs_at()), (Err(error), 0));
        }
        s.set(lock, 0);
        s.space.protect(lock, Protection::ReadOnly);
        assert_eq!(s.requeue_pi(condition, lock, 1), Err(Error::Fault));
        s.space.protect(lock, Protection::ReadWrite);
        assert_eq!((s.requeue_pi(condition, lock, 1), waiter.end()), (Ok((1, 0)), Ok(())));
    }
}

#[test]
fn a_broadcast_that_fails_midway_keeps_those_it_has_served() {
    for s in Stage::each() {
        let ([condition], lock) = (s.words(), s.page());
        let [first, owner] = [7, 3].map(|priority| s.condition_waiter(condition, lock, priority));
        s.set(lock, owner.task.tid());
        assert_eq!(
            (s.requeue_pi(condition, lock, 9), owner.task.runs_at()),
            (Err(Error::Deadlock), 7)
        );
        assert_eq!(owner.interrupt(), Err(Error::Interrupted));
        assert_eq!((s.unlock_pi(&owner.task, lock), first.end()), (Ok(()), Ok(())));
    }
}

#[test]
fn a_value_wider_than_the_word_is_invalid() {
    let s = Stage::new();
    let [condition, lock] = s.words();
    assert_eq!(
        s.futexes.requeue_pi(&s.main, condition.holds(1 << 32), lock, 0),
        Err(Error::Invalid)
    );
}
