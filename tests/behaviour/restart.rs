//! What a signal or a deadline does to each call that blocks.

use kfutex::linux::Syscall::{FutexWait, FutexWaitv};
use kfutex::linux::{Call, Delivery, Outcome, Restart};
use kfutex::{Clock, Nanos};

use crate::stage::*;
use crate::support::abi::*;
use crate::{ANY, MONOTONIC, REALTIME, WORD};

#[track_caller]
fn rule(s: &Stage, call: Call) -> Restart {
    match s.asleep_in(call).interrupt() {
        Outcome::Interrupted(rule) => rule,
        other => panic!("{other:?}"),
    }
}

#[test]
fn an_untimed_wait_restarts_unless_a_handler_forbids_it() {
    for s in Stage::each() {
        for op in [WAIT, WAIT_BITSET] {
            assert_eq!(rule(&s, futex([s.page().0, op, 0, 0, 0, ANY])), Restart::IfRestartable);
        }
    }
}

#[test]
fn a_timed_wait_restarts_only_if_no_handler_runs() {
    for s in Stage::each() {
        s.advance(SECOND);
        for (op, seconds) in [(WAIT, 6), (WAIT_BITSET, 5)] {
            let wait = futex([s.page().0, op, 0, s.timespec(5, 0), 0, ANY]);
            let rule = rule(&s, wait);
            assert_eq!(rule, Restart::IfUnhandled(at(seconds * SECOND).unwrap()));
            assert_eq!(rule.deadline(), at(seconds * SECOND));
        }
    }
}

#[test]
fn the_futex2_waits_restart_unless_a_handler_forbids_it_timed_or_not() {
    for s in Stage::each() {
        let word = s.page().0;
        for timeout in [0, s.timespec(5, 0)] {
            let one = call(FutexWait, [word, 0, ANY, WORD, timeout, MONOTONIC]);
            let many = call(FutexWaitv, [s.entries(&[(0, word, WORD)]), 1, 0, timeout, MONOTONIC]);
            assert_eq!([one, many].map(|call| rule(&s, call)), [Restart::IfRestartable; 2]);
        }
    }
}

#[test]
fn pi_waits_always_restart() {
    for s in Stage::each() {
        let (lock, condition) = (s.held_by(&s.main).0, s.page().0);
        for timeout in [0, s.timespec(2_000_000, 0)] {
            for (word, op) in [(lock, LOCK_PI), (lock, LOCK_PI2), (condition, WAIT_REQUEUE_PI)] {
                assert_eq!(rule(&s, futex([word, op, 0, timeout, lock])), Restart::Always, "{op}");
            }
        }
    }
}

#[test]
fn wait_requeue_pi_is_eagain_if_the_signal_comes_after_the_requeue() {
    for s in Stage::each() {
        let (lock, condition) = (s.held_by(&s.main).0, s.page().0);
        let waiter = s.asleep_in(futex([condition, WAIT_REQUEUE_PI, 0, 0, lock]));
        assert_eq!(s.sys(futex([condition, CMP_REQUEUE_PI, 1, 0, lock])), 1);
        assert_eq!(waiter.interrupt().raw(), -EAGAIN);
    }
}

#[test]
fn each_rule_applies_to_its_deliveries_and_is_eintr_otherwise() {
    let deliveries = [Delivery::Unhandled, Delivery::RestartingHandler, Delivery::Handler];
    for (rule, restarts) in [
        (Restart::Always, [true, true, true]),
        (Restart::IfRestartable, [true, true, false]),
        (Restart::IfUnhandled(PAST.unwrap()), [true, false, false]),
    ] {
        assert_eq!(deliveries.map(|delivery| rule.applies(delivery)), restarts);
        assert_eq!(Outcome::Interrupted(rule).raw(), -EINTR);
    }
}

#[test]
fn a_mismatch_a_passed_deadline_and_a_free_lock_win_over_a_pending_signal() {
    for s in Stage::each() {
        let word = s.page().0;
        s.main.signal();
        assert_eq!(s.sys(futex([word, WAIT, 1])), -EAGAIN);
        assert_eq!(s.sys(futex([word, WAIT, 0, s.timespec(0, 0)])), -ETIMEDOUT);
        assert_eq!(s.sys(futex([word, WAIT, 0])), -EINTR);
        assert_eq!(s.sys(futex([word, LOCK_PI])), 0);
    }
}

#[test]
fn each_absolute_timeout_is_on_its_own_clock() {
    for s in Stage::each() {
        let (word, lock, timeout) = (s.page().0, s.held_by(&s.main).0, s.timespec(5, 0));
        let entries = s.entries(&[(0, word, WORD)]);
        for (clock, flag, id, lock_op) in [
            (Clock::Monotonic, 0, MONOTONIC, LOCK_PI2),
            (Clock::Realtime, CLOCK_REALTIME, REALTIME, LOCK_PI2 | CLOCK_REALTIME),
            (Clock::Realtime, CLOCK_REALTIME, REALTIME, LOCK_PI),
        ] {
            s.machine.set_clock(Clock::Monotonic, Nanos(9 * SECOND));
            s.machine.set_clock(Clock::Realtime, Nanos(9 * SECOND));
            s.machine.set_clock(clock, Nanos(5 * SECOND - 1));
            let calls = [
                futex([word, WAIT_BITSET | flag, 0, timeout, 0, ANY]),
                futex([word, WAIT_REQUEUE_PI | flag, 0, timeout, lock]),
                futex([lock, lock_op, 0, timeout]),
                call(FutexWait, [word, 0, ANY, WORD, timeout, id]),
                call(FutexWaitv, [entries, 1, 0, timeout, id]),
            ];
            let waiters = calls.map(|call| s.asleep_in(call));
            s.machine.set_clock(clock, Nanos(5 * SECOND));
            assert_eq!(waiters.map(|waiter| waiter.end().raw()), [-ETIMEDOUT; 5]);
        }
    }
}
