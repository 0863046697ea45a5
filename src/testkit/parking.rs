//! Checks of parking without a deadline. Most fail by hanging, which the watchdog reports.

use alloc::sync::Arc;
use core::task::Waker;

use spin::mutex::SpinMutex;

use super::harness::Harness;
use super::probe::{A_WHILE, Check, Counter, Probe, Step, Stop};
use super::sleeper::Sleeper;
use crate::{Clock, Task};

const STROKES: u32 = 200;

pub(super) const fn checks<H: Harness>() -> [Check<H>; 6] {
    [
        Check {
            name: "unpark",
            rule: "An unpark ends the park of a sleeping task.",
            fix: "Make the handle's task runnable, and interrupt its CPU if that is idle.",
            body: unpark,
        },
        Check {
            name: "unpark-before-park",
            rule: "An unpark between prepare_park and park ends that park.",
            fix: "Have unpark leave a token that park consumes, or clear a mark that prepare_park set.",
            body: unpark_before_park,
        },
        Check {
            name: "unpark-racing-park",
            rule: "An unpark at any step of a park ends it.",
            fix: "Test the token and go to sleep under one lock, which unpark takes too.",
            body: unpark_racing_park,
        },
        Check {
            name: "late-unpark",
            rule: "An unpark of a task that is running, or has exited, is harmless.",
            fix: "Queue the task only if it is parked, and never wait for it to park.",
            body: late_unpark,
        },
        Check {
            name: "prepare-park",
            rule: "A task keeps running after prepare_park, through preemption too.",
            fix: "Leave a preempted task on the run queue, whatever its mark says.",
            body: prepare_park,
        },
        Check {
            name: "cancel-park",
            rule: "After cancel_park, a task is an ordinary running task.",
            fix: "Take back the mark that prepare_park set.",
            body: cancel_park,
        },
    ]
}

fn unpark<H: Harness>(probe: &Probe<H>) -> Step {
    probe.blocking(|sleeper| {
        let woken = Counter::default();
        let other = probe.spawn({
            let (woken, waker) = (woken.clone(), sleeper.waker.clone());
            move |peer| {
                peer.harness().sleep(A_WHILE);
                woken.bump();
                waker.wake();
                Ok(())
            }
        });
        sleeper.park_until(|| woken.is_raised())?;
        probe.join(other)
    })
}

fn unpark_before_park<H: Harness>(probe: &Probe<H>) -> Step {
    probe.blocking(|sleeper| {
        // The task unparks itself, since it may not sleep here to wait for another. It does so more
        // than once, in case a new task starts with a token.
        for _ in 0..3 {
            sleeper.parker.prepare_park();
            sleeper.waker.wake_by_ref();
            sleeper.parker.park(None);
        }
        Ok(())
    })
}

fn unpark_racing_park<H: Harness>(probe: &Probe<H>) -> Step {
    probe.blocking(|server| {
        let (introduction, strokes) = (Arc::new(SpinMutex::<_>::new(None)), Counter::default());
        let receiver = probe.spawn({
            let (introduction, strokes) = (Arc::clone(&introduction), strokes.clone());
            let server = server.waker.clone();
            move |peer| {
                peer.blocking(|receiver| {
                    *introduction.lock() = Some(receiver.waker.clone());
                    strokes.bump();
                    rally(receiver, &server, &strokes, 2)
                })
            }
        });
        probe.until(|| strokes.is_raised())?;
        let other = introduction.lock().take().ok_or(Stop::Dismissed)?;
        rally(server, &other, &strokes, 1)?;
        probe.join(receiver)
    })
}

/// Takes every second stroke from `first` on, and parks while it is the turn of `other`.
fn rally<H: Harness>(own: &Sleeper<'_, H>, other: &Waker, strokes: &Counter, first: u32) -> Step {
    for stroke in (first..=STROKES).step_by(2) {
        own.park_until(|| strokes.get() == stroke)?;
        // The delay varies, to meet the other at different steps of its park.
        (0..stroke).for_each(|_| core::hint::spin_loop());
        strokes.bump();
        other.wake_by_ref();
    }
    Ok(())
}

fn late_unpark<H: Harness>(probe: &Probe<H>) -> Step {
    let after_its_call = |probe: &Probe<H>| probe.blocking(|sleeper| Ok(sleeper.waker.clone()));
    let running = after_its_call(probe)?;
    let exited = probe.join(probe.spawn(move |peer| {
        running.wake_by_ref();
        running.wake();
        after_its_call(peer)
    }))?;
    probe.harness().sleep(A_WHILE);
    exited.wake();
    Ok(())
}

/// Keeps the CPU for a while, so that a preemptive scheduler takes it away.
fn stay_busy<H: Harness>(probe: &Probe<H>) -> Step {
    let end = probe.after(Clock::Monotonic, A_WHILE);
    // The bound is for a clock that moves only when tasks sleep.
    (0..1_000_000).take_while(|_| !probe.has_passed(end)).try_for_each(|_| probe.go_on())
}

fn prepare_park<H: Harness>(probe: &Probe<H>) -> Step {
    probe.blocking(|sleeper| {
        let rival = probe.spawn(stay_busy);
        sleeper.parker.prepare_park();
        let result = stay_busy(probe);
        sleeper.parker.cancel_park();
        result.and_then(|()| probe.join(rival))
    })
}

fn cancel_park<H: Harness>(probe: &Probe<H>) -> Step {
    probe.blocking(|sleeper| {
        sleeper.parker.prepare_park();
        sleeper.parker.cancel_park();
        probe.task.reschedule();
        probe.harness().sleep(A_WHILE);
        Ok(())
    })
}
