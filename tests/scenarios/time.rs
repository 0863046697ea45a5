//! Deadlines and signals.

use kfutex::linux::{Delivery, Outcome, Restart};
use kfutex::{Clock, Error, Nanos};

use crate::stage::*;
use crate::support::abi::*;

#[test]
fn a_deadline_in_the_past_is_etimedout_on_a_match_and_eagain_otherwise() {
    for s in Stage::each() {
        s.advance(9 * SECOND);
        let wait = |value| s.sys(futex([s.page().0, WAIT_BITSET, value, s.timespec(1, 0), 0, 1]));
        assert_eq!([wait(0), wait(1)], [-ETIMEDOUT, -EAGAIN]);
    }
}

#[test]
fn a_huge_timeout_saturates() {
    for s in Stage::each() {
        let word = s.page().0;
        s.advance(9 * SECOND);
        // The second is the fewest whose nanoseconds overflow 64 bits.
        for seconds in [i64::MAX, 18_446_744_074] {
            for op in [WAIT, WAIT_BITSET] {
                let timeout = s.timespec(seconds, 999_999_999);
                let waiter = s.asleep_in(futex([word, op, 0, timeout, 0, 1]));
                s.advance(1_000_000_000 * SECOND);
                assert!(waiter.is_asleep());
                assert_eq!((s.sys(futex([word, WAKE, 1])), waiter.end().raw()), (1, 0));
            }
        }
    }
}

#[test]
fn a_timer_or_a_signal_at_every_step_before_the_park_ends_the_wait() {
    for form in FORMS {
        for error in [Error::TimedOut, Error::Interrupted] {
            at_every_step(|step| {
                let s = Stage::playing(form);
                let [word] = s.words();
                let fire = || if error == Error::TimedOut { s.advance(1) } else { s.main.signal() };
                let (waiter, ()) = step.race(|| s.wait_here(word.holds(0), at(1)), fire);
                assert_eq!(waiter.end(), Err(error));
            });
        }
    }
}

#[test]
fn with_the_clocks_far_apart_each_kind_of_timeout_ends_on_time() {
    for s in Stage::each() {
        for (monotonic, realtime) in [(100, 2_000_000_000), (2_000_000_000, 100)] {
            s.machine.set_clock(Clock::Monotonic, Nanos(monotonic * SECOND));
            s.machine.set_clock(Clock::Realtime, Nanos(realtime * SECOND));
            let timeouts = [
                (WAIT, 1),
                (WAIT_BITSET, monotonic + 2),
                (WAIT_BITSET | CLOCK_REALTIME, realtime + 3),
            ];
            let waiters = timeouts.map(|(op, seconds)| {
                s.asleep_in(futex([s.page().0, op, 0, s.timespec(seconds as i64, 0), 0, 1]))
            });
            for waiter in &waiters {
                s.advance(SECOND - 1);
                assert!(waiter.is_asleep());
                s.advance(1);
                assert_eq!(waiter.end().raw(), -ETIMEDOUT);
            }
        }
    }
}

#[test]
fn an_interrupted_timed_wait_restarts_with_its_first_deadline() {
    for s in Stage::each() {
        let timeout = s.timespec(10, 0);
        let wait = futex([s.page().0, WAIT, 0, timeout]);
        let mut waiter = s.asleep_in(wait);
        s.space.unmap(kfutex::UserAddr(timeout));
        for _ in 0..3 {
            s.advance(3 * SECOND);
            let Outcome::Interrupted(rule @ Restart::IfUnhandled(deadline)) = waiter.interrupt()
            else {
                panic!("{:?}", waiter.end());
            };
            assert!(rule.applies(Delivery::Unhandled));
            waiter = s.asleep_in(wait.resume(deadline));
        }
        s.advance(SECOND);
        assert_eq!(waiter.end().raw(), -ETIMEDOUT);
    }
}
