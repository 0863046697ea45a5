//! PI locks whose owners exit and whose waiters give up.

use kfutex::{Error, UserAddr, Word};

use crate::stage::*;
use crate::support::abi::{OWNER_DIED, WAITERS};

/// A task, and the robust PI lock that it holds.
fn robust_owner(s: &Stage) -> (Actor, UserAddr) {
    let owner = s.task();
    let list = s.robust_list(&owner, 1);
    list.mark_pi(0);
    (owner, list.lock(0))
}

#[test]
fn lock_pi_at_every_step_of_a_robust_owners_exit_gets_the_lock_with_owner_died() {
    for (form, locker_leads) in FORMS.into_iter().flat_map(|form| [(form, true), (form, false)]) {
        at_every_step(|step| {
            let s = &Stage::playing(form);
            let (owner, lock) = robust_owner(s);
            // The handle goes with the exit, after which the id is not found.
            let (take, exit) = (|| s.lock_here(lock, None), move || s.futexes.exit(&owner));
            let locker =
                if locker_leads { step.race(take, exit).0 } else { step.race(exit, take).1 };
            assert_eq!((locker.end(), s.get(lock) & !WAITERS), (Ok(()), s.main.tid() | OWNER_DIED));
        });
    }
}

#[test]
fn a_second_locker_at_every_step_of_a_robust_owners_exit_gets_the_lock_in_its_turn() {
    for priority in [1, 9] {
        at_every_step(|step| {
            let s = Stage::new();
            let (owner, lock) = robust_owner(&s);
            let first = s.locker(lock, 5);
            let take = || s.lock_pi(&s.task_at(priority), Word::private(lock), None);
            let ((), second) = step.race(|| s.futexes.exit(&owner), take);
            // The first has not run yet, so the more urgent of the two wins at every step.
            assert_eq!(first.is_asleep(), priority > 5);
            let (winner, loser) = if first.is_asleep() { (second, first) } else { (first, second) };
            assert_eq!((winner.end(), loser.result()), (Ok(()), None));
            assert_eq!(s.get(lock), winner.task.tid() | OWNER_DIED | WAITERS);
            assert_eq!(winner.task.runs_at(), priority.max(5));
            assert_eq!((s.unlock_pi(&winner.task, lock), loser.end()), (Ok(()), Ok(())));
        });
    }
}

#[test]
fn on_one_cpu_an_urgent_locker_that_preempts_an_exiting_owner_blocks_and_the_exit_completes() {
    let blocked = at_every_step(|step| {
        let s = Stage::playing(Form::Blocking);
        let (owner, lock) = robust_owner(&s);
        // The exit goes on only once the locker has parked or returned.
        let take = || {
            let locker = s.lock_pi(&s.task_at(9), Word::private(lock), None);
            assert_eq!(owner.runs_at(), if locker.is_asleep() { 9 } else { 0 });
            (locker.is_asleep(), locker)
        };
        let ((), (blocked, locker)) = step.preempt(|| s.futexes.exit(&owner), take);
        assert_eq!(
            (locker.end(), s.get(lock) & !WAITERS),
            (Ok(()), locker.task.tid() | OWNER_DIED)
        );
        blocked
    });
    assert!(blocked.contains(&true) && blocked.contains(&false));
}

#[test]
fn when_a_timeout_races_the_unlock_and_a_third_locker_an_error_never_leaves_its_caller_owner() {
    let mut results = Vec::new();
    for turns in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        results.extend(at_every_step(|step| {
            let s = Stage::new();
            let (lock, third) = (s.held_by(&s.main), std::sync::OnceLock::new());
            let timed = s.lock_pi(&s.task_at(9), Word::private(lock), at(1)).asleep();
            s.advance(1);
            let act = |part| match part {
                0 => _ = timed.end(),
                1 => s.unlock_pi(&s.main, lock).unwrap(),
                _ => _ = third.set(s.lock_pi(&s.task_at(5), Word::private(lock), None)),
            };
            step.race(|| act(turns[0]), || [turns[1], turns[2]].map(act));

            let third = third.get().unwrap();
            if timed.end().is_ok() {
                assert_eq!((s.get(lock), third.result()), (timed.task.tid() | WAITERS, None));
                s.unlock_pi(&timed.task, lock).unwrap();
            }
            assert_eq!((third.end(), s.get(lock) & !WAITERS), (Ok(()), third.task.tid()));
            assert_eq!([&s.main, &third.task].map(Actor::runs_at), [0, 5]);
            timed.end()
        }));
    }
    assert!(results.iter().all(|result| matches!(result, Ok(()) | Err(Error::TimedOut))));
    assert!(results.contains(&Ok(())) && results.contains(&Err(Error::TimedOut)));
}

#[test]
fn a_requeue_lends_its_waiters_priority_along_the_chain_before_it_can_be_preempted() {
    for zircon_wakes in [None, Some(0), Some(1), Some(2)] {
        let s = Stage::new();
        let (owner, last, urgent) = (s.task(), s.task(), s.task_at(90));
        let (source, target) = (s.page(), s.held_by(&owner));
        let (watch, lock) = (Word::private(source).holds(0), Word::private(target));
        let _owner = s.lock_pi(&owner, Word::private(s.held_by(&last)), None).asleep();
        let woken = 0..zircon_wakes.unwrap_or(0);
        let zircons = woken.map(|_| s.zx_sleeper(99, source, None));
        let _zircons: Vec<_> =
            zircons.chain(zircon_wakes.map(|_| s.zx_block(&urgent, source, None))).collect();
        let _linux =
            zircon_wakes.is_none().then(|| s.wait_requeue_pi(&urgent, watch, lock, None).asleep());

        let mut lent = Vec::new();
        let note = |hook| {
            if hook == Hook::EnablePreemption {
                lent.push([&owner, &last].map(|task| task.effective_priority().0));
            }
        };
        observe(note, || match zircon_wakes {
            Some(wakes) => s.zx_requeue([source, target], wakes, 1, Some(&owner)),
            None => _ = s.futexes.requeue_pi(&s.main, watch, lock, 0).unwrap(),
        });
        assert_eq!(lent, [[90, 90]], "{zircon_wakes:?}");
    }
}

#[test]
fn a_task_whose_own_requeue_closes_a_cycle_has_its_wait_woken() {
    let mut refusals = 0;
    at_every_step(|step| {
        let s = Stage::new();
        let (owner, watch) = (s.task(), Word::private(s.page()).holds(0));
        let [theirs, mine] = [&owner, &s.main].map(|task| Word::private(s.held_by(task)));
        let waiter = s.wait_requeue_pi(&s.main, watch, theirs, None).asleep();
        let requeue = || s.futexes.requeue_pi(&s.main, watch, theirs, 0);
        let (requeued, locker) = step.race(requeue, || s.lock_pi(&owner, mine, None));
        if requeued.is_ok() && s.futexes.waiters() == 1 && locker.is_asleep() {
            refusals += 1;
            assert_eq!(waiter.end(), Err(Error::Deadlock));
        }
    });
    assert_ne!(refusals, 0);
}
