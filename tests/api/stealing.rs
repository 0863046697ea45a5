//! A PI lock between its unlock and the moment that its next owner runs.
//!
//! The waiters are futures, so they run only when the test asks for their results.

use kfutex::{Error, Task, UserAddr, Word};

use crate::stage::*;
use crate::support::abi::WAITERS;

/// A lock that `main` has unlocked, its pending owner at priority 5, and the waiter behind that.
fn handed_over(s: &Stage) -> (UserAddr, [Waiter; 2]) {
    let lock = s.held_by(&s.main);
    let top = s.lock_pi(&s.task_at(5), Word::private(lock), at(1)).asleep();
    let next = s.locker(lock, 5);
    s.unlock_pi(&s.main, lock).unwrap();
    assert_eq!(s.get(lock), top.task.tid() | WAITERS);
    (lock, [top, next])
}

#[test]
fn an_urgent_task_that_unlocks_and_locks_again_never_waits_for_a_lesser_one() {
    let s = Stage::new();
    s.reprioritise(&s.main, 5);
    let lock = s.held_by(&s.main);
    let lesser = s.locker(lock, 1);
    for _ in 0..3 {
        s.unlock_pi(&s.main, lock).unwrap();
        // The blocking call, which would hang if it had to wait.
        assert_eq!(s.futexes.lock_pi(&s.main, Word::private(lock), PAST), Ok(()));
        assert_eq!((s.get(lock), lesser.result()), (s.main.tid() | WAITERS, None));
        assert_eq!((lesser.task.runs_at(), lesser.task.blocked_on()), (1, Some(s.main.id())));
    }
    assert_eq!((s.unlock_pi(&s.main, lock), lesser.end()), (Ok(()), Ok(())));
}

#[test]
fn a_lock_a_try_and_a_requeue_steal_only_for_a_more_urgent_task() {
    for (way, priority) in (0..3).flat_map(|way| [4, 5, 6].map(|priority| (way, priority))) {
        let s = Stage::new();
        let ((lock, lockers), [condition]) = (handed_over(&s), s.words());
        let (task, word) = (s.task_at(priority), Word::private(lock));
        let steals = match way {
            0 => s.lock_pi(&task, word, None).result().is_some(),
            1 => s.futexes.try_lock_pi(&task, word).is_ok(),
            _ => {
                let waiter = s.wait_requeue_pi(&task, condition.holds(0), word, None).asleep();
                s.requeue_pi(condition, lock, 0).unwrap();
                waiter.result().is_some()
            }
        };
        assert_eq!(steals, priority > 5);
        let owner = if steals { &task } else { &lockers[0].task };
        assert_eq!(
            (s.get(lock), lockers[1].task.blocked_on()),
            (owner.tid() | WAITERS, Some(owner.id()))
        );
        // One that is robbed keeps its place.
        assert_eq!(s.pass_around(lock, &lockers), if steals { &[0, 1][..] } else { &[1] });
    }
}

#[test]
fn an_inherited_priority_counts_on_both_sides() {
    let s = Stage::new();
    let ((lock, [top, _next]), thief) = (handed_over(&s), s.task());
    let steal = || s.futexes.try_lock_pi(&thief, Word::private(lock));
    let [_of_thief, of_top] =
        [(&thief, 7), (&top.task, 7)].map(|(task, to)| s.locker(s.held_by(task), to));
    assert_eq!(steal(), Err(Error::Busy));
    drop(of_top);
    assert_eq!((steal(), top.result()), (Ok(()), None));
}

#[test]
fn a_deadline_or_a_signal_ends_the_wait_of_a_robbed_task_but_not_of_a_pending_owner() {
    for is_robbed in [false, true] {
        for error in [Error::TimedOut, Error::Interrupted] {
            let s = Stage::new();
            let ((lock, [top, _next]), thief) = (handed_over(&s), s.task_at(9));
            if is_robbed {
                s.futexes.try_lock_pi(&thief, Word::private(lock)).unwrap();
            }
            if error == Error::TimedOut {
                s.advance(1)
            } else {
                top.task.signal()
            }
            let (result, owner) =
                if is_robbed { (Err(error), &thief) } else { (Ok(()), &top.task) };
            assert_eq!((top.end(), s.get(lock)), (result, owner.tid() | WAITERS));
        }
    }
}

#[test]
fn a_pending_owner_that_unlocks_before_its_future_is_polled_had_the_lock() {
    let s = Stage::new();
    let (lock, [top, next]) = handed_over(&s);
    assert_eq!(s.unlock_pi(&top.task, lock), Ok(()));
    assert_eq!((top.end(), next.end(), s.get(lock)), (Ok(()), Ok(()), next.task.tid() | WAITERS));
}

#[test]
fn a_thief_at_every_step_of_the_pending_owners_run_leaves_exactly_one_owner() {
    for thief_leads in [true, false] {
        let steals = at_every_step(|step| {
            let s = Stage::new();
            let ((lock, [top, next]), thief) = (handed_over(&s), s.task_at(9));
            let (steal, run) =
                (|| s.futexes.try_lock_pi(&thief, Word::private(lock)), || top.result());
            let stolen =
                if thief_leads { step.race(steal, run).0 } else { step.race(run, steal).1 };
            assert_eq!(top.result(), stolen.is_err().then_some(Ok(())));
            let owner = if stolen.is_ok() { &thief } else { &top.task };
            assert_eq!(
                (s.get(lock), next.task.blocked_on()),
                (owner.tid() | WAITERS, Some(owner.id()))
            );
            s.pass_around(lock, &[top, next]);
            stolen.is_ok()
        });
        assert!(steals.contains(&true) && steals.contains(&false));
    }
}

#[test]
fn a_blocked_thread_that_is_robbed_parks_again_and_is_unparked_again() {
    let s = Stage::playing(Form::Blocking);
    let (addr, lesser) = (s.held_by(&s.main), s.task_at(1));
    s.reprioritise(&s.main, 5);
    let lock = Word::private(addr);
    let mut parks = 0;
    let owner_runs = |hook| {
        if matches!(hook, Hook::Park(_)) {
            parks += 1;
            s.unlock_pi(&s.main, addr).unwrap();
            if parks < 3 {
                s.futexes.try_lock_pi(&s.main, lock).unwrap();
            }
        }
    };
    assert_eq!(observe(owner_runs, || s.futexes.lock_pi(&lesser, lock, None)), Ok(()));
    assert_eq!((parks, s.get(addr)), (3, lesser.tid() | WAITERS));
}
