//! A kernel that kills a task by never polling it again.

use kfutex::{Error, Requeue, Task, Word};

use crate::kernel::*;
use crate::stage::{Actor, Hook, at_every_step, trace};
use crate::support::Job;
use crate::support::abi::{OWNER_DIED, WAITERS};

/// Withdraws `dead`, which must neither touch user memory nor sleep.
fn withdraw(rig: &Rig, dead: &Async) {
    use Hook::*;
    let hooks = trace(|| rig.futexes.withdraw(dead));
    assert!(!hooks.iter().any(|hook| matches!(
        hook,
        Load(..) | Exchange(..) | FaultIn | Backing | Find | Park(_) | Reschedule
    )));
}

#[test]
fn a_withdrawn_wait_lends_nothing_and_takes_no_wake_and_can_be_polled_or_dropped_later() {
    for (wait, is_polled) in WAITS.into_iter().flat_map(|wait| [(wait, false), (wait, true)]) {
        let rig = Rig::new();
        let (it, dead, living) = (rig.prepare(wait), rig.task_at(9), rig.task_at(0));
        let mut theirs = rig.asleep(&dead, it);
        withdraw(&rig, &dead);
        assert!(rig.futexes.is_idle(), "{wait:?}");
        assert_eq!((rig.main.runs_at(), dead.blocked_on()), (0, None));

        let mut ours = rig.asleep(&living, it);
        withdraw(&rig, &dead);
        if is_polled {
            assert_eq!(theirs.poll_unprompted(), Some(wait.fails(Error::Interrupted)), "{wait:?}");
        }
        let hooks = trace(|| drop(theirs));
        assert!(!hooks.iter().any(|hook| matches!(hook, Hook::Load(..) | Hook::Exchange(..))));
        rig.satisfy(it);
        assert_eq!(ours.poll(), Some(0), "{wait:?}");
    }
}

#[test]
fn a_withdrawal_at_every_step_of_the_first_poll_leaves_nothing_queued() {
    for wait in WAITS {
        at_every_step(|step| {
            let rig = Rig::new();
            let (it, dead) = (rig.prepare(wait), rig.task_at(9));
            let mut job = rig.start(&dead, it);
            let (result, ()) = step.preempt(|| job.poll(), || rig.futexes.withdraw(&dead));
            assert!(rig.futexes.is_idle() && rig.main.runs_at() == 0, "{wait:?}");
            assert_eq!(
                result.or_else(|| job.poll_unprompted()),
                Some(wait.fails(Error::Interrupted))
            );
        });
    }
}

#[test]
fn every_wait_of_the_task_is_found_wherever_it_has_been_requeued() {
    let rig = Rig::new();
    let (dead, [elsewhere]) = (rig.task_at(9), rig.words());
    let [plain, many, condition] =
        [Wait::Plain, Wait::Five, Wait::Requeue].map(|wait| rig.prepare(wait));
    let _jobs = [plain, many, condition].map(|it| rig.asleep(&dead, it));
    let requeue = Requeue::new(Word::shared(many.lock), elsewhere).move_up_to(2);
    assert_eq!(rig.futexes.requeue(&rig.main, requeue).unwrap().moved, 2);
    rig.set(condition.lock, rig.main.tid());
    rig.satisfy(condition);
    assert_eq!((rig.futexes.waiters(), rig.main.runs_at()), (7, 9));
    withdraw(&rig, &dead);
    assert!(rig.futexes.is_idle() && rig.main.runs_at() == 0);
}

#[test]
fn a_wake_that_had_counted_the_task_stays_spent() {
    let rig = Rig::new();
    let (it, tasks) = (rig.prepare(Wait::Plain), [rig.task_at(9), rig.task_at(0)]);
    let [_theirs, mut ours] = tasks.each_ref().map(|task| rig.asleep(task, it));
    rig.satisfy(it);
    withdraw(&rig, &tasks[0]);
    assert_eq!((ours.poll_unprompted(), rig.futexes.waiters()), (None, 1));
}

#[test]
fn a_withdrawal_between_the_batches_of_a_wake_takes_no_wake_from_the_living() {
    at_every_step(|step| {
        let rig = Rig::new();
        let (it, tasks) = (rig.prepare(Wait::Plain), [(); 36].map(|()| rig.task_at(0)));
        let mut jobs = tasks.each_ref().map(|task| rig.asleep(task, it));
        let wake = || rig.futexes.wake(&rig.main, Word::shared(it.word), 34);
        assert_eq!(step.preempt(wake, || rig.futexes.withdraw(&tasks[33])).0, Ok(34));
        let results = jobs.each_mut().map(Job::poll_unprompted);
        assert_eq!(results.iter().filter(|result| **result == Some(0)).count(), 34);
        assert_eq!(results[35], None);
    });
}

#[test]
fn the_locks_of_an_owner_are_passed_on_and_its_zircon_futexes_lose_their_owner() {
    let rig = Rig::new();
    let ([lock, named], tasks) = (
        [Wait::Lock, Wait::Zircon].map(|wait| rig.prepare(wait)),
        [5, 7].map(|at| rig.task_at(at)),
    );
    let (mut locker, mut waiter) = (rig.asleep(&tasks[0], lock), rig.asleep(&tasks[1], named));
    withdraw(&rig, &rig.main);
    assert_eq!(
        (locker.poll(), rig.get(lock.word)),
        (Some(0), tasks[0].tid() | WAITERS | OWNER_DIED)
    );
    assert_eq!(
        (waiter.poll_unprompted(), tasks[1].blocked_on(), rig.main.runs_at()),
        (None, None, 0)
    );

    let uncontended = Word::shared(rig.prepare(Wait::Lock).word);
    assert_eq!(rig.futexes.lock_pi(&tasks[0], uncontended, None), Err(Error::NoSuchTask));
}

#[test]
fn a_lock_goes_to_the_living_at_every_step_of_its_unlock_to_a_task_that_is_withdrawn() {
    for unlock_leads in [true, false] {
        at_every_step(|step| {
            let rig = Rig::new();
            let (it, [dead, living]) = (rig.prepare(Wait::Lock), [9, 5].map(|at| rig.task_at(at)));
            let [mut theirs, mut ours] = [&dead, &living].map(|task| rig.asleep(task, it));
            let (unlock, kill) = (|| rig.satisfy(it), || rig.futexes.withdraw(&dead));
            if unlock_leads {
                step.preempt(unlock, kill)
            } else {
                step.preempt(kill, unlock)
            };
            assert_eq!(
                (ours.poll(), rig.get(it.word) & !OWNER_DIED),
                (Some(0), living.tid() | WAITERS)
            );
            assert_eq!(theirs.poll_unprompted(), Some(it.wait.fails(Error::Interrupted)));
        });
    }
}

#[test]
fn a_sibling_can_then_exit_for_the_task_to_release_its_robust_locks() {
    let rig = Rig::new();
    let (dead, joined) = (rig.task_at(0), rig.prepare(Wait::Plain));
    let list = rig.robust_list(&Actor::new(dead.thread().clone()), 1);
    dead.state().set_clear_child_tid(joined.word);
    let (_theirs, mut joiner) = (rig.asleep(&dead, joined), rig.asleep(&rig.main, joined));
    withdraw(&rig, &dead);
    assert_eq!((rig.get(list.lock(0)), joiner.poll()), (dead.tid(), None));
    rig.futexes.exit(&dead);
    assert_eq!((rig.get(list.lock(0)), joiner.poll()), (OWNER_DIED, Some(0)));
}

/// A kernel that withdraws sends no signal, and the task may be inside a poll on another CPU.
#[test]
fn no_rival_keeps_a_withdrawn_task_in_a_call() {
    for wait in WAITS {
        let rig = Rig::new();
        let (it, dead) = (rig.prepare(wait), rig.task_at(9));
        let mut evictions = 0;
        let evict = |hook| {
            if hook == Hook::Load(it.word, kfutex::Size::U32) {
                rig.space.evict(it.word);
                evictions += 1;
                assert!(evictions < 1000, "{wait:?} does not end");
            } else if hook == Hook::FaultIn && evictions == 200 {
                rig.futexes.withdraw(&dead);
            }
        };
        let result = crate::stage::observe(evict, || rig.start(&dead, it).finish());
        assert_eq!(result, wait.fails(Error::Interrupted));
    }
}

#[test]
fn a_withdrawn_task_takes_no_lock_that_it_could_have_had_at_once() {
    let rig = Rig::new();
    let (it, dead) = (rig.prepare(Wait::Lock), rig.task_at(9));
    rig.set(it.word, 0);
    withdraw(&rig, &dead);
    assert_eq!(
        (rig.start(&dead, it).finish(), rig.get(it.word)),
        (it.wait.fails(Error::Interrupted), 0)
    );
}
