//! Walks along chains of owners, and owners of many locks.

use kfutex::hosted::PAGE_SIZE;
use kfutex::{Error, UserAddr, Word};

use crate::meter::*;
use crate::stage::*;

/// A lock for each of `owners`, which it holds.
fn locks_of<'a>(s: &Stage, owners: impl ExactSizeIterator<Item = &'a Actor>) -> Vec<UserAddr> {
    let base = s.space.map((4 * owners.len()).div_ceil(PAGE_SIZE));
    let give = |(index, owner): (usize, &Actor)| {
        s.set(base.offset(4 * index), owner.tid());
        base.offset(4 * index)
    };
    owners.enumerate().map(give).collect()
}

/// Each link is made by a task that has waiters, to an owner that waits for nobody. So the chain
/// escapes the limit, as it does on Linux.
#[test]
fn a_chain_grown_at_the_owners_end_is_walked_in_short_holds() {
    assert_bounded([FEW, MANY], |length, meter| {
        let s = &Stage::new();
        let tasks: Vec<_> = (0..=length).map(|index| s.task_at((index == 0).into())).collect();
        let locks = locks_of(s, tasks.iter());
        let link = |at: usize| s.lock_pi(&tasks[at], Word::private(locks[at + 1]), None).asleep();
        let links: Vec<_> = (0..length).map(link).collect();
        assert_eq!(tasks[length].runs_at(), 1);

        let left = meter.measure("de-boost through a chain", || links[0].interrupt());
        assert_eq!((left, tasks[length].runs_at()), (Err(Error::Interrupted), 0));
        meter.measure("boost as far as the limit", || s.reprioritise(&tasks[1], 9));
        assert_eq!(
            tasks[2..].iter().filter(|task| task.runs_at() == 9).count(),
            1024.min(length - 1)
        );
    });
}

#[test]
fn a_lock_behind_a_chain_is_checked_and_boosts_it_in_short_holds() {
    assert_bounded([FEW, 1000], |length, meter| {
        let s = &Stage::new();
        let tasks: Vec<_> = (0..length).map(|_| s.task()).collect();
        let locks = locks_of(s, tasks.iter());
        let link = |at: usize| s.lock_pi(&tasks[at - 1], Word::private(locks[at]), None).asleep();
        let (_links, last) = (Vec::from_iter((1..length).map(link)), &tasks[length - 1]);

        let _urgent = meter.measure("lock_pi behind a chain", || s.locker(locks[0], 9));
        assert_eq!(last.runs_at(), 9);
        let close = || s.lock_pi(last, Word::private(locks[0]), None).end();
        assert_eq!(meter.measure("lock_pi that would close a cycle", close), Err(Error::Deadlock));
        let close = || s.zx_block(last, s.page(), Some(&tasks[0]));
        let _closing = meter.measure("Zircon wait that closes a cycle", close);
        assert_eq!(last.blocked_on(), None);
    });
}

#[test]
fn an_owner_of_many_locks_exits_in_short_holds() {
    assert_bounded([FEW, MANY / 10], |count, meter| {
        let s = &Stage::with(Stage::builder().buckets(1));
        let locks = locks_of(s, std::iter::repeat_n(&s.main, count));
        let lockers: Vec<_> = locks.iter().map(|lock| s.locker(*lock, 1)).collect();
        meter.measure("exit of an owner of many locks", || s.futexes.exit(&s.main));
        assert_eq!(ended(&lockers).len(), count);
    });
}

/// Whenever the walk is about to lock the bucket of the task that it follows, a second thread moves
/// that task to another bucket.
#[test]
fn a_rivals_requeues_cannot_keep_a_walk_chasing_and_the_boost_still_arrives() {
    assert_bounded([FEW, MANY], |rounds, meter| {
        let s = &Stage::new();
        let bucket_of = |word| {
            trace(|| _ = s.zx_owner(word)).into_iter().find(|hook| matches!(hook, Hook::Lock(_)))
        };
        let mut pages = std::iter::repeat_with(|| s.page());
        let first = pages.next().unwrap();
        let mut words = [first, pages.find(|page| bucket_of(*page) != bucket_of(first)).unwrap()];
        let own = pages
            .find(|page| words.iter().all(|word| bucket_of(*word) != bucket_of(*page)))
            .unwrap();
        let mut buckets = words.map(bucket_of);
        let waiters = [5, 0].map(|priority| s.zx_sleeper(priority, first, None));

        let mut requeues = 0;
        let rival = |hook| {
            if Some(hook) == buckets[0] && requeues < rounds {
                std::thread::scope(|scope| _ = scope.spawn(|| s.zx_requeue(words, 0, 2, None)));
                words.reverse();
                buckets.reverse();
                requeues += 1;
            }
        };
        let boost = || s.zx_sleeper(9, own, Some(&waiters[1].task));
        let _urgent = meter.measure_against("boost against a rival's requeues", rival, boost);
        assert!((1..10).contains(&requeues), "the walk chased through {requeues} requeues");
        assert_eq!(order(&waiters, || s.zx_wake(words[0], 1)), [1, 0]);
    });
}
