//! The rules under "Transferring Ownership".

use kfutex::zircon::{self, Owner, Status};
use kfutex::{Task, UserAddr};

use crate::stage::*;

/// Gives the futex to `main`, with waiters of priorities 2, 6 and 4.
fn contend(s: &Stage, word: UserAddr) -> [Sleeper<Status>; 3] {
    [2, 6, 4].map(|priority| s.zx_sleeper(priority, word, Some(&s.main)))
}

#[test]
fn wake_single_owner_releases_exactly_one_waiter_and_makes_it_the_owner() {
    for s in Stage::each() {
        let word = s.page();
        let waiters @ [low, high, _] = &contend(&s, word);
        s.zx_wake_single_owner(word);
        assert_eq!((ended(waiters), high.end()), (vec![1], Status::OK));
        assert_eq!((s.zx_owner(word), s.main.runs_at()), (high.task.tid(), 0));
        assert_eq!([low, high].map(|one| one.task.blocked_on()), [Some(high.task.id()), None]);
        s.reprioritise(&high.task, 1);
        assert_eq!(high.task.runs_at(), 4);
    }
}

#[test]
fn requeue_single_owner_transfers_the_wake_futex_not_the_requeue_futex() {
    for s in Stage::each() {
        let (words, named) = (s.pages(), s.task());
        let waiters = contend(&s, words[0]);
        s.zx_requeue_single_owner(words, 1, Some(&named));
        assert_eq!(ended(&waiters), [1]);
        assert_eq!(words.map(|word| s.zx_owner(word)), [waiters[1].task.tid(), named.tid()]);
        assert_eq!((s.main.runs_at(), named.runs_at()), (0, 4));
    }
}

#[test]
fn a_transfer_that_leaves_no_waiters_leaves_no_owner() {
    for s in Stage::each() {
        let words @ [from, to] = s.pages();
        let waiters = contend(&s, from);
        s.zx_requeue_single_owner(words, 9, None);
        assert_eq!(s.zx_owner(from), 0);
        assert_eq!(order(&waiters, || s.zx_wake_single_owner(to)), [2, 0]);
        assert_eq!(s.zx_owner(to), 0);
    }
}

#[test]
fn with_no_waiters_there_is_no_owner_and_that_remains_unchanged() {
    let s = Stage::new();
    let words = s.pages();
    s.zx_wake_single_owner(words[0]);
    s.zx_requeue_single_owner(words, 1, None);
    assert_eq!(s.zx_owner(words[0]), 0);
}

#[test]
fn a_requeue_that_fails_on_a_mismatch_leaves_the_owner_unchanged() {
    for s in Stage::each() {
        let [from, to] = s.pages();
        let waiters = contend(&s, from);
        let status = zircon::requeue_single_owner(&s.futexes, &s.main, from, 1, to, 1, Owner::None);
        assert_eq!((status, ended(&waiters)), (Status::BAD_STATE, vec![]));
        assert_eq!((s.zx_owner(from), s.main.runs_at()), (s.main.tid(), 6));
    }
}

#[test]
fn a_plain_wake_or_requeue_sets_the_owner_to_nothing_whatever_its_count() {
    let requeue = |s: &Stage, word, count| s.zx_requeue([word, s.page()], count, 0, None);
    for s in Stage::each() {
        for release in [Stage::zx_wake, requeue] {
            for (count, woken) in [(0, &[][..]), (2, &[1, 2]), (u32::MAX, &[0, 1, 2])] {
                let word = s.page();
                let waiters = contend(&s, word);
                release(&s, word, count);
                assert_eq!((s.zx_owner(word), s.main.runs_at(), &*ended(&waiters)), (0, 0, woken));
                assert!(waiters.iter().all(|waiter| waiter.task.blocked_on().is_none()));
            }
        }
    }
}
