//! A waiter that gives up must take nothing with it, and leave nothing behind.

use kfutex::{Error, Requeue};

use crate::allocations::allocations;
use crate::stage::*;

#[test]
fn after_one_waiter_times_out_a_wake_finds_the_next() {
    for s in Stage::each() {
        let [word] = s.words();
        for round in 1..=10 {
            let first = s.wait(&s.task(), word.holds(0), at(round)).asleep();
            s.advance(1);
            assert_eq!(first.end(), Err(Error::TimedOut));
            let second = s.sleeper(word.holds(0));
            assert_eq!((s.wake(word, 1), second.end()), (1, Ok(())));
            assert!(s.futexes.is_idle());
        }
        let time_out = |_| assert!(s.futexes.wait(&s.main, word.holds(0), PAST).is_err());
        assert_eq!(allocations(|| (0..1000).for_each(time_out)), 0);
    }
}

#[test]
fn a_wake_that_races_a_timeout_or_a_signal_is_counted_only_if_the_wait_succeeds() {
    for form in FORMS {
        for (deadline, error) in [(PAST, Error::TimedOut), (None, Error::Interrupted)] {
            for waiter_leads in [true, false] {
                let counts = at_every_step(|step| {
                    let s = Stage::playing(form);
                    let [word] = s.words();
                    s.main.signal();
                    let wake = || s.wake(word, 1);
                    let (woken, result) = if waiter_leads {
                        let (wait, woken) =
                            step.race(|| s.wait_here(word.holds(0), deadline), wake);
                        (woken, wait.end())
                    } else {
                        let waiter = s.wait(&s.task(), word.holds(0), deadline.and(at(1))).asleep();
                        step.race(wake, || {
                            s.advance(1);
                            waiter.interrupt()
                        })
                    };
                    assert_eq!(result, if woken == 1 { Ok(()) } else { Err(error) });
                    woken
                });
                assert!(counts.contains(&0) && counts.contains(&1));
            }
        }
    }
}

#[test]
fn a_waiter_that_arrives_as_the_last_one_leaves_is_found() {
    for leaver_leads in [true, false] {
        at_every_step(|step| {
            let s = Stage::new();
            let [word] = s.words();
            let last = s.sleeper(word.holds(0));
            let leave = || assert_eq!(last.interrupt(), Err(Error::Interrupted));
            let arrive = || s.sleeper(word.holds(0));
            let newcomer =
                if leaver_leads { step.race(leave, arrive).1 } else { step.race(arrive, leave).0 };
            assert_eq!((s.wake(word, 9), newcomer.end()), (1, Ok(())));
        });
    }
}

#[test]
fn opposite_requeues_and_a_timeout_neither_deadlock_nor_leave_a_waiter() {
    for leader in 0..3 {
        at_every_step(|step| {
            let s = Stage::new();
            let [x, y] = s.words_apart();
            let waiter = s.wait(&s.task(), x.holds(0), at(1)).asleep();
            s.advance(1);
            let act = |part| match part % 3 {
                0 => _ = s.futexes.requeue(&s.main, Requeue::new(x, y).move_up_to(1)).unwrap(),
                1 => _ = s.futexes.requeue(&s.main, Requeue::new(y, x).move_up_to(1)).unwrap(),
                _ => assert_eq!(waiter.end(), Err(Error::TimedOut)),
            };
            step.race(|| act(leader), || [leader + 1, leader + 2].map(act));
            assert_eq!([s.wake(x, 1), s.wake(y, 1)], [0, 0]);
        });
    }
}
