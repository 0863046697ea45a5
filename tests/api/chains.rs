//! Owners that wait for other owners.

use kfutex::{Error, Task, UserAddr, Word};

use crate::stage::*;

/// Tasks that each hold a lock, and wait for that of the one before.
struct Chain {
    tasks: Vec<Actor>,
    locks: Vec<UserAddr>,
    links: Vec<Waiter>,
}

impl Chain {
    fn new(s: &Stage, length: usize) -> Self {
        let tasks: Vec<_> = (0..length).map(|_| s.task()).collect();
        let locks: Vec<_> = tasks.iter().map(|task| s.held_by(task)).collect();
        // From the far end, so that no link walks the others.
        let link = |at: usize| s.lock_pi(&tasks[at], Word::private(locks[at - 1]), None).asleep();
        let mut links: Vec<_> = (1..length).rev().map(link).collect();
        links.reverse();
        Self { tasks, locks, links }
    }

    fn priorities(&self) -> Vec<u16> {
        self.tasks.iter().map(Actor::runs_at).collect()
    }
}

#[test]
fn a_boost_follows_the_chain_and_ends_where_it_breaks() {
    for s in Stage::each() {
        let chain = Chain::new(&s, 4);
        let _urgent = s.locker(chain.locks[3], 9);
        assert_eq!(chain.priorities(), [9; 4]);
        assert_eq!(chain.links[1].interrupt(), Err(Error::Interrupted));
        assert_eq!(chain.priorities(), [0, 0, 9, 9]);
        s.unlock_pi(&chain.tasks[2], chain.locks[2]).unwrap();
        assert_eq!(chain.priorities(), [0, 0, 0, 9]);
    }
}

#[test]
fn a_change_of_base_priority_travels_down_the_chain() {
    for s in Stage::each() {
        let chain = Chain::new(&s, 4);
        for (task, priority, expected) in [
            (2, 5, [5, 5, 5, 0]),
            (3, 7, [7; 4]),
            (2, 1, [7; 4]),
            (0, 8, [8, 7, 7, 7]),
            (3, 0, [8, 1, 1, 0]),
            (0, 0, [1, 1, 1, 0]),
        ] {
            s.reprioritise(&chain.tasks[task], priority);
            assert_eq!(chain.priorities(), expected);
        }
    }
}

#[test]
fn a_boosted_waiter_moves_up_in_its_queue_and_back_down() {
    for s in Stage::each() {
        let lock = s.held_by(&s.main);
        let lockers = [4, 3, 2, 1].map(|priority| s.locker(lock, priority));
        let [_stays, leaves] =
            [(2, 8), (3, 9)].map(|(at, to)| s.locker(s.held_by(&lockers[at].task), to));
        drop(leaves);
        assert_eq!(s.pass_around(lock, &lockers), [2, 0, 1, 3]);
    }
}

#[test]
fn closing_a_cycle_is_a_deadlock_and_boosts_nobody() {
    for s in Stage::each() {
        for length in 1..=4 {
            let chain = Chain::new(&s, length);
            s.reprioritise(&chain.tasks[0], 9);
            let closing = s.lock_pi(&chain.tasks[0], Word::private(chain.locks[length - 1]), None);
            assert_eq!((closing.end(), chain.tasks[0].blocked_on()), (Err(Error::Deadlock), None));
            assert!(chain.priorities()[1..].iter().all(|priority| *priority == 0));
        }
    }
}

#[test]
fn of_two_tasks_that_close_a_cycle_at_once_exactly_one_is_refused() {
    at_every_step(|step| {
        let s = Stage::new();
        let [a, b] = [s.task_at(1), s.task_at(2)];
        let [of_a, of_b] = [&a, &b].map(|task| Word::private(s.held_by(task)));
        let (a, b) = step.race(|| s.lock_pi(&a, of_b, None), || s.lock_pi(&b, of_a, None));
        let mut results = [a.result(), b.result()];
        results.sort_by_key(Option::is_some);
        assert_eq!(results, [None, Some(Err(Error::Deadlock))]);
    });
}

#[test]
fn a_chain_may_be_as_long_as_the_limit_which_is_1024_by_default() {
    for (builder, limit) in [(Stage::builder(), 1024), (Stage::builder().chain_limit(3), 3)] {
        let s = Stage::with(builder);
        let chain = Chain::new(&s, limit);
        let last = s.locker(chain.locks[limit - 1], 5);
        let beyond = s.lock_pi(&s.task_at(9), Word::private(s.held_by(&last.task)), None);
        assert_eq!((beyond.end(), chain.priorities()), (Err(Error::Deadlock), vec![5; limit]));
        drop(last);
        assert_eq!(chain.priorities(), vec![0; limit]);
    }
}

#[test]
fn the_hooks_see_each_change_once_and_in_order() {
    let s = Stage::new();
    let lock = s.held_by(&s.main);
    let hooks = trace(|| {
        let [_low, _same, _middle, high] = [3, 3, 5, 7].map(|priority| s.locker(lock, priority));
        drop(high);
        s.unlock_pi(&s.main, lock).unwrap();
    });
    let changes = hooks.into_iter().filter(|hook| matches!(hook, Hook::Priority(..)));
    assert_eq!(Vec::from_iter(changes), [3, 5, 7, 5, 0].map(|to| Hook::Priority(s.main.id(), to)));
}

#[test]
fn two_changes_at_every_step_of_each_other_leave_the_right_one_reported_last() {
    for (first, second) in [(0, 1), (1, 0), (0, 2), (2, 0), (1, 2), (2, 1)] {
        at_every_step(|step| {
            let s = Stage::new();
            let chain = Chain::new(&s, 2);
            let leaver = s.locker(chain.locks[1], 9);
            let act = |part| match part {
                0 => leaver.interrupt().err().and(None),
                1 => Some(s.locker(chain.locks[1], 5)),
                _ => {
                    s.reprioritise(&chain.tasks[1], 7);
                    None
                }
            };
            let _lockers = step.race(|| act(first), || act(second));
            assert_eq!(chain.priorities(), [[5, 7, 9][first + second - 1]; 2]);
        });
    }
}

#[test]
fn the_unlocker_is_lowered_only_after_the_unpark() {
    let s = Stage::playing(Form::Blocking);
    let lock = s.held_by(&s.main);
    let [next, behind] = [9, 5].map(|priority| s.locker(lock, priority));
    let mut hooks = trace(|| s.unlock_pi(&s.main, lock).unwrap());
    hooks.retain(|hook| matches!(hook, Hook::Unpark(_) | Hook::Priority(..)));
    assert_eq!(hooks, [Hook::Unpark(next.task.id()), Hook::Priority(s.main.id(), 0)]);
    assert_eq!(behind.task.blocked_on(), Some(next.task.id()));
}

#[test]
fn a_plain_wait_and_wake_take_their_buckets_lock_and_no_other() {
    let s = Stage::new();
    let ([word], _locker) = (s.words(), s.locker(s.held_by(&s.main), 5));
    let mut hooks = trace(|| {
        let waiter = s.wait_here(word.holds(0), None);
        assert_eq!((s.wake(word, 1), waiter.end()), (1, Ok(())));
    });
    hooks.retain(|hook| matches!(hook, Hook::Lock(_)));
    assert_eq!(hooks, [Hook::Lock(s.bucket_of(word)); 2]);
}
