//! Checks of the clocks, and of parking with a deadline.

use core::time::Duration;

use super::harness::Harness;
use super::probe::{
    A_WHILE, CLOCKS, Check, Counter, HOUR, MOMENT, Probe, Step, ensure, nanos, need,
};
use super::sleeper::Sleeper;
use crate::{Clock, Deadline, Nanos, Task};

pub(super) const fn checks<H: Harness>() -> [Check<H>; 7] {
    [
        Check {
            name: "clock-rate",
            rule: "Both clocks count nanoseconds.",
            fix: "Convert from ticks in Task::now, with a product that cannot overflow.",
            body: clock_rate,
        },
        Check {
            name: "clock-monotonic",
            rule: "The monotonic clock never runs backwards, from one task to another either.",
            fix: "Read a counter that all the CPUs agree on.",
            body: clock_monotonic,
        },
        Check {
            name: "deadline",
            rule: "A park ends at its deadline, on the deadline's clock.",
            fix: "Treat Deadline::time as absolute, and as a reading of Deadline::clock.",
            body: |probe| CLOCKS.iter().try_for_each(|&c| sleep_to(probe, probe.after(c, A_WHILE))),
        },
        Check {
            name: "timer-before-park",
            rule: "A park ends if its deadline passes before the task is asleep, or has passed.",
            fix: "Subtract with saturation, and let a timer that fires early act as an unpark.",
            body: timer_before_park,
        },
        Check {
            name: "early-timer",
            rule: "A park with a far deadline sleeps, so that a timed wait does not spin.",
            fix: "Use the deadline's own clock, and saturate when converting it to ticks.",
            body: early_timer,
        },
        Check {
            name: "set-realtime",
            rule: "Setting the time of day moves the realtime clock, and not the monotonic one.",
            fix: "Read the clock that Task::now is asked for.",
            body: set_realtime,
        },
        Check {
            name: "deadline-follows-realtime",
            rule: "A park ends when the realtime clock is set past its deadline.",
            fix: "Keep realtime deadlines unconverted, or unpark their tasks when the clock is set.",
            body: deadline_follows_realtime,
        },
    ]
}

fn sleep_to<H: Harness>(probe: &Probe<H>, deadline: Deadline) -> Step {
    probe.blocking(|sleeper| {
        while !probe.has_passed(deadline) {
            probe.go_on()?;
            sleeper.park_once(Some(deadline));
        }
        Ok(())
    })
}

fn clock_rate<H: Harness>(probe: &Probe<H>) -> Step {
    let before = CLOCKS.map(|clock| probe.task.now(clock));
    probe.harness().sleep(2 * A_WHILE);
    for (clock, before) in CLOCKS.into_iter().zip(before) {
        // Half is allowed for, since a clock may move in coarse steps.
        let moved = probe.task.now(clock).0.saturating_sub(before.0);
        ensure!(moved >= nanos(A_WHILE), "{clock:?} advanced by {moved} in {:?}", 2 * A_WHILE);
    }
    Ok(())
}

fn clock_monotonic<H: Harness>(probe: &Probe<H>) -> Step {
    let now = |probe: &Probe<H>| probe.task.now(Clock::Monotonic).0;
    for _ in 0..8 {
        let readings =
            [now(probe), probe.join(probe.spawn(move |peer| Ok(now(peer))))?, now(probe)];
        ensure!(readings.is_sorted(), "two tasks in turn read {readings:?}");
    }
    Ok(())
}

fn timer_before_park<H: Harness>(probe: &Probe<H>) -> Step {
    probe.blocking(|sleeper| {
        for clock in CLOCKS {
            sleeper.park_once(Some(Deadline::new(clock, Nanos(0))));
            // From no time at all to half a millisecond, so that some fall due on the way to sleep.
            for delay in [0].into_iter().chain((8..20).map(|power| 1 << power)) {
                sleeper.park_once(Some(probe.after(clock, Duration::from_nanos(delay))));
            }
        }
        Ok(())
    })
}

/// Whether a park with `deadline` nearly always lasts until an unpark. It counts, and does not
/// time, so a busy machine gets the same answer.
fn sleeps<H: Harness>(
    probe: &Probe<H>,
    sleeper: &Sleeper<'_, H>,
    deadline: Option<Deadline>,
) -> Step<bool> {
    let (unparks, done) = (Counter::default(), Counter::default());
    let other = probe.spawn({
        let (waker, unparks, done) = (sleeper.waker.clone(), unparks.clone(), done.clone());
        move |peer| {
            peer.until(|| {
                peer.harness().sleep(MOMENT);
                unparks.bump();
                waker.wake_by_ref();
                done.is_raised()
            })
        }
    });
    let (mut prompted, mut unprompted) = (0, 0);
    while prompted < 8 && unprompted < 64 {
        let before = unparks.get();
        sleeper.park_once(deadline);
        *(if unparks.get() == before { &mut unprompted } else { &mut prompted }) += 1;
    }
    done.bump();
    probe.join(other).map(|()| prompted == 8)
}

fn early_timer<H: Harness>(probe: &Probe<H>) -> Step {
    let sleeps = |deadline| probe.blocking(|sleeper| sleeps(probe, sleeper, deadline));
    need(sleeps(None)?, "a park that sleeps")?;
    for clock in CLOCKS {
        for deadline in [probe.after(clock, HOUR), Deadline::new(clock, Nanos(u64::MAX))] {
            ensure!(sleeps(Some(deadline))?, "parks until {deadline:?} return at once");
        }
    }
    Ok(())
}

/// Runs `body` with the realtime clock two hours fast.
fn with_realtime_ahead<H: Harness>(probe: &Probe<H>, body: impl FnOnce() -> Step) -> Step {
    let start = probe.task.now(Clock::Realtime).0;
    let ahead = start.saturating_add(nanos(2 * HOUR));
    need(probe.harness().set_realtime(Nanos(ahead)), "Harness::set_realtime")?;
    let result = body();
    let elapsed = probe.task.now(Clock::Realtime).0.saturating_sub(ahead);
    probe.harness().set_realtime(Nanos(start.saturating_add(elapsed)));
    result
}

fn set_realtime<H: Harness>(probe: &Probe<H>) -> Step {
    let [monotonic, realtime] = CLOCKS.map(|clock| probe.after(clock, HOUR));
    with_realtime_ahead(probe, || {
        ensure!(probe.has_passed(realtime), "the realtime clock did not move");
        ensure!(!probe.has_passed(monotonic), "the monotonic clock moved");
        Ok(())
    })
}

fn deadline_follows_realtime<H: Harness>(probe: &Probe<H>) -> Step {
    // Nothing could end the park below in a kernel that cannot set its clock.
    with_realtime_ahead(probe, || Ok(()))?;
    let deadline = probe.after(Clock::Realtime, HOUR);
    let sleeper = probe.spawn(move |peer| sleep_to(peer, deadline));
    probe.harness().sleep(A_WHILE);
    with_realtime_ahead(probe, || probe.join(sleeper))
}
