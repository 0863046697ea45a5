//! A kernel whose timers are futures.

use std::task::Poll;

use kfutex::Error;

use crate::kernel::*;
use crate::stage::{Hook, at, trace};

/// Runs `test` on each wait, not yet polled. No sleep may outlive the wait.
fn each_wait(test: impl Fn(&Rig, &Async, Prepared, &mut Running<'_>)) {
    for wait in WAITS {
        let rig = Rig::new();
        let (it, task) = (rig.prepare(wait), rig.task_at(5));
        SLEEPS.take();
        test(&rig, &task, it, &mut rig.start(&task, it));
        assert_eq!(LIVE_SLEEPS.get(), 0);
    }
}

#[test]
fn one_sleep_is_given_the_deadline_lasts_through_every_poll_and_ends_with_the_wait() {
    each_wait(|rig, _, it, job| {
        let hooks = trace(|| (0..3).for_each(|_| assert_eq!(job.poll_unprompted(), None)));
        assert!(!hooks.iter().any(|hook| matches!(hook, Hook::WakeOnInterrupt | Hook::Park(_))));
        assert_eq!((SLEEPS.take(), LIVE_SLEEPS.get()), (vec![at(DEADLINE)], 1));
        rig.satisfy(it);
        assert_eq!((job.poll_unprompted(), LIVE_SLEEPS.get()), (Some(0), 0));
    });
}

#[test]
fn a_dropped_wait_drops_its_sleep() {
    each_wait(|_, _, _, job| assert_eq!((job.poll(), LIVE_SLEEPS.get()), (None, 1)));
}

#[test]
fn a_sleep_that_ends_early_is_started_again_but_not_within_one_poll() {
    ON_POLL.set(|_| Poll::Ready(()));
    each_wait(|rig, _, it, job| {
        for polls in 1..4 {
            assert_eq!(
                (job.poll(), SLEEPS.with_borrow(Vec::len), job.is_woken()),
                (None, polls, true)
            );
        }
        rig.advance(DEADLINE);
        assert_eq!(job.poll(), Some(it.wait.fails(Error::TimedOut)));
    });
}

#[test]
fn a_signal_that_comes_as_the_sleep_is_polled_is_seen_in_that_poll() {
    ON_POLL.set(|task| {
        task.signal();
        Poll::Pending
    });
    each_wait(|_, _, it, job| assert_eq!(job.poll(), Some(it.wait.fails(Error::Interrupted))));
}

#[test]
fn a_wait_whose_deadline_has_passed_starts_no_sleep() {
    each_wait(|rig, _, it, job| {
        rig.advance(DEADLINE);
        assert_eq!((job.poll(), SLEEPS.take()), (Some(it.wait.fails(Error::TimedOut)), vec![]));
    });
}
