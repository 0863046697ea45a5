//! A script for each deliberate difference that the random rounds leave out.
//!
//! Each must end as docs/compatibility.md says, and the rules must know to leave it out. That the
//! host differs is only reported, since a later Linux may come to agree.

use kfutex::Width;

use super::bench::{Bench, Feature, say};
use super::layout::{ANONYMOUS, CELL, LINK, Place};
use super::round::Round;
use super::rules::Omission;
use super::settle::State;
use super::step::{Abi, Fourth, List, Op, Request, Step, Value, Who};
use crate::support::abi::*;

const A: usize = ANONYMOUS;
const B: usize = A + CELL;
const C: usize = B + CELL;

fn call(thread: usize, op: Op) -> Step {
    Step::Call(Request { thread, abi: Abi::Native, op, noise: 0 })
}

/// A shared call with no timeout. A second word is `B`.
fn futex(thread: usize, op: usize, addr: usize) -> Step {
    let val = if op == CMP_REQUEUE_PI { Value::Is(1) } else { Value::Current };
    call(
        thread,
        Op::Futex { op, addr, val, fourth: Fourth::Count(0), addr2: B, val3: Value::Current },
    )
}

fn lock(thread: usize, addr: usize) -> Step {
    futex(thread, LOCK_PI, addr)
}

fn prioritize(thread: usize, priority: u16) -> Step {
    Step::Prioritize { thread, priority }
}

/// Runs `script`, whose sides agree up to the last step, and judges the library after that.
fn check(omission: Omission, needs: &[Feature], script: &[Step], judge: impl Fn(&Round<'_>)) {
    let Some(bench) = Bench::new() else { return };
    if !needs.iter().all(|&need| bench.has(need)) {
        return say(&format!("skipped: {omission:?}, which needs {needs:?}"));
    }
    let mut round = Round::new(&bench, 0, |_| {});
    let (last, first) = script.split_last().unwrap();
    let mut verdicts = Vec::new();
    for step in first {
        verdicts.push(round.rules().admit(step));
        round.take(step).unwrap();
    }
    verdicts.push(round.rules().admit(last));
    assert!(verdicts.contains(&Err(omission)), "{verdicts:?}");
    if round.take(last).and_then(|_| round.compare_priorities()).is_ok() {
        say(&format!("this host agrees with the library on {omission:?}"));
    }
    judge(&round);
}

fn priority(round: &Round<'_>, thread: usize) -> u16 {
    round.library.threads[thread].effective_priority().0
}

const BOOSTS: &[Feature] = &[Feature::Pi, Feature::RealTime];

#[test]
fn a_pending_entry_wakes_a_waiter_of_anothers_lock() {
    let (head, width, offset) = (Place::Aligned, Width::Bits64, -(LINK as i64));
    let script = [
        Step::Link(List {
            thread: 0,
            width,
            head,
            entries: vec![],
            end: None,
            offset,
            pending: A + LINK,
        }),
        call(0, Op::SetRobustList { head, length: 24 }),
        Step::Store { addr: A, value: Value::Id(Who::Thread(1), 0) },
        futex(2, WAIT, A),
        Step::Exit { thread: 0 },
    ];
    check(Omission::PendingWake, &[], &script, |round| {
        assert_eq!(round.ours[2], State::Returned(0));
    });
}

#[test]
fn a_requeue_pi_waiter_moves_with_its_priority() {
    let script = [
        futex(0, WAIT_REQUEUE_PI, A),
        futex(1, WAIT_REQUEUE_PI, A),
        prioritize(1, 1),
        futex(2, CMP_REQUEUE_PI, A),
    ];
    check(Omission::ShiftedWaiter, BOOSTS, &script, |round| {
        assert_eq!(round.ours[..2], [State::Asleep, State::Returned(0)]);
    });
}

#[test]
fn an_owner_cannot_lock_again_by_marking_itself_dead() {
    let dead = OWNER_DIED | WAITERS;
    for (op, errno) in [(LOCK_PI, EDEADLK), (TRYLOCK_PI, EAGAIN)] {
        let mark = Step::Store { addr: A, value: Value::Is(dead.into()) };
        let script = [lock(0, A), lock(1, A), mark, futex(0, op, A)];
        check(Omission::RelockAsDead, &[Feature::Pi], &script, |round| {
            assert_eq!((round.ours[0], round.library.word(A)), (State::Returned(-errno), dead));
        });
    }
}

#[test]
fn a_new_owner_that_lowers_itself_still_inherits() {
    let script = [
        prioritize(1, 3),
        prioritize(2, 2),
        lock(0, A),
        lock(1, A),
        lock(2, A),
        futex(0, UNLOCK_PI, A),
        prioritize(1, 0),
    ];
    check(Omission::LoweredNewOwner, BOOSTS, &script, |round| assert_eq!(priority(round, 1), 2));
}

#[test]
fn a_boost_is_taken_back_past_an_owner_of_two_locks() {
    let script = [
        lock(0, A),
        lock(1, B),
        lock(1, C),
        lock(1, A),
        lock(2, B),
        lock(3, C),
        prioritize(3, 3),
        prioritize(3, 0),
    ];
    check(Omission::StaleBoost, BOOSTS, &script, |round| assert_eq!(priority(round, 0), 0));
}

#[test]
fn a_refused_deadlock_costs_nobody_their_place() {
    let script = [
        lock(0, C),
        lock(3, A),
        lock(1, B),
        lock(3, C),
        lock(1, A),
        lock(2, A),
        prioritize(0, 1),
        lock(0, B),
        futex(0, UNLOCK_PI, C),
        futex(3, UNLOCK_PI, A),
    ];
    check(Omission::BoostedDeadlock, BOOSTS, &script, |round| {
        assert_eq!(round.ours[1..3], [State::Returned(0), State::Asleep]);
    });
}
