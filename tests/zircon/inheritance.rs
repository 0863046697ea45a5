//! What an owner's priority is.

use kfutex::zircon::Status;
use kfutex::{Error, Task, Word};

use crate::stage::*;

#[test]
fn an_owner_runs_at_the_highest_of_its_base_and_all_waiters_of_all_its_futexes() {
    for s in Stage::each() {
        let ([x, y], owner) = (s.pages(), s.task_at(3));
        let [_below, _on_x, on_y] =
            [(1, x), (5, x), (7, y)].map(|(at, word)| s.zx_sleeper(at, word, Some(&owner)));
        let timed = s.zx_wait(&s.task_at(9), x, 0, Some(&owner), 10).asleep();
        assert_eq!(owner.runs_at(), 9);
        s.advance(10);
        assert_eq!((timed.end(), owner.runs_at()), (Status::TIMED_OUT, 7));
        s.reprioritise(&on_y.task, 4);
        assert_eq!(owner.runs_at(), 5);
        s.zx_wake(x, 0);
        assert_eq!(owner.runs_at(), 4);
        drop(on_y);
        assert_eq!(owner.runs_at(), 3);
    }
}

#[test]
fn a_boosted_waiter_moves_up_even_where_there_is_no_owner() {
    for s in Stage::each() {
        let [word, other] = s.pages();
        let waiters = [3, 2, 1].map(|priority| s.zx_sleeper(priority, word, None));
        let _booster = s.zx_sleeper(9, other, Some(&waiters[2].task));
        assert_eq!(order(&waiters, || s.zx_wake(word, 1)), [2, 0, 1]);
    }
}

#[test]
fn a_link_that_closes_a_cycle_names_its_owner_but_lends_nothing_and_is_never_reported() {
    for length in [2, 3, 6] {
        let s = Stage::new();
        let ring: Vec<_> = (1..=length).map(|priority| s.task_at(priority)).collect();
        let (first, last, word) = (&ring[0], ring.last().unwrap(), s.page());
        let link = |pair: &[Actor]| s.zx_block(&pair[0], s.page(), Some(&pair[1]));
        let _links: Vec<_> = ring.windows(2).map(link).collect();
        let hooks = trace(|| {
            let _closing = s.zx_block(last, word, Some(first));
            assert_eq!(s.zx_owner(word), first.tid());
            assert!(ring.iter().map(Actor::runs_at).eq(1..=length));

            let outsider = s.zx_sleeper(50, s.page(), Some(&ring[1]));
            assert!(first.runs_at() == 1 && ring[1..].iter().all(|task| task.runs_at() == 50));
            drop(outsider);
            assert!(ring.iter().map(Actor::runs_at).eq(1..=length));
        });
        assert!(!hooks.contains(&Hook::BlockedOn(last.id(), Some(first.id()))));
    }
}

#[test]
fn a_futex_that_a_requeue_puts_on_a_cycle_lends_nothing_until_its_owner_is_named_off_it() {
    for s in Stage::each() {
        let ([x, y], a, b) = (s.pages(), s.task_at(1), s.task_at(2));
        let [link, _closing] = [s.zx_block(&a, x, Some(&b)), s.zx_block(&b, y, None)];
        let urgent = s.zx_sleeper(9, y, None);
        let name_a = || s.zx_requeue([s.page(), y], 0, 0, Some(&a));
        name_a();
        assert_eq!((s.zx_owner(y), a.runs_at(), b.runs_at()), (a.tid(), 1, 2));
        assert_eq!(
            [&a, &b, &urgent.task].map(|task| task.blocked_on()),
            [Some(b.id()), None, None]
        );
        drop(link);
        name_a();
        assert_eq!((a.runs_at(), b.blocked_on()), (9, Some(a.id())));
    }
}

#[test]
fn of_two_links_that_close_a_cycle_at_once_exactly_one_is_reported() {
    at_every_step(|step| {
        let s = Stage::new();
        let ([x, y], a, b) = (s.pages(), s.task_at(1), s.task_at(2));
        let _links = step.race(|| s.zx_block(&a, x, Some(&b)), || s.zx_block(&b, y, Some(&a)));
        assert_eq!([s.zx_owner(x), s.zx_owner(y)], [b.tid(), a.tid()]);
        let found = (a.blocked_on(), b.blocked_on(), a.runs_at());
        assert!([(Some(b.id()), None, 1), (None, Some(a.id()), 2)].contains(&found), "{found:?}");
    });
}

#[test]
fn a_chain_beyond_the_limit_is_accepted_and_only_the_raise_stops() {
    let s = Stage::with(Stage::builder().chain_limit(3));
    let chain = [(); 5].map(|()| s.task());
    let _links: Vec<_> =
        chain.windows(2).map(|pair| s.zx_block(&pair[0], s.page(), Some(&pair[1]))).collect();
    let urgent = s.zx_sleeper(9, s.page(), Some(&chain[0]));
    assert_eq!(chain.each_ref().map(Actor::runs_at), [9, 9, 9, 0, 0]);
    drop(urgent);
    assert_eq!(chain.each_ref().map(Actor::runs_at), [0; 5]);
}

#[test]
fn a_chain_runs_through_both_abis() {
    for s in Stage::each() {
        let [a, b, c] = [(); 3].map(|()| s.task());
        let (held_by_a, held_by_b) = (s.held_by(&a), s.held_by(&b));
        let _links = (
            s.zx_block(&b, s.page(), Some(&c)),
            s.lock_pi(&a, Word::private(held_by_b), None).asleep(),
            s.zx_sleeper(9, s.page(), Some(&a)),
        );
        assert_eq!([&a, &b, &c].map(Actor::runs_at), [9; 3]);
        assert_eq!(s.lock_pi(&c, Word::private(held_by_a), None).end(), Err(Error::Deadlock));
    }
}

#[test]
fn a_waker_is_lowered_only_after_it_has_unparked_everyone() {
    let s = Stage::playing(Form::Blocking);
    let word = s.page();
    let _waiters = [5; 9].map(|priority| s.zx_sleeper(priority, word, Some(&s.main)));
    let mut at_unpark = Vec::new();
    let look = |hook| at_unpark.extend(matches!(hook, Hook::Unpark(_)).then(|| s.main.runs_at()));
    observe(look, || s.zx_wake(word, u32::MAX));
    assert_eq!((at_unpark, s.main.runs_at()), (vec![5; 9], 0));
}
