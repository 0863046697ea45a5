//! Checks of what ends a wait from outside: signals, and the wakers of async waits.

use core::pin::pin;

use super::harness::Harness;
use super::probe::{A_WHILE, CLOCKS, Check, Counter, HOUR, Probe, Step, ensure, need};
use super::sleeper::poll;
use crate::{Clock, Task};

pub(super) const fn checks<H: Harness>() -> [Check<H>; 5] {
    [
        Check {
            name: "signal-pending",
            rule: "signal_pending is true from a signal on, and not before.",
            fix: "Test the task's unblocked signals, and leave them pending.",
            body: signal_pending,
        },
        Check {
            name: "signal",
            rule: "A signal ends the park of a sleeping task.",
            fix: "Sleep interruptibly in park, and wake the task after marking the signal.",
            body: signal,
        },
        Check {
            name: "signal-before-park",
            rule: "A signal between prepare_park and park ends that park.",
            fix: "Have a signal do what unpark does, whether or not the task is asleep yet.",
            body: signal_before_park,
        },
        Check {
            name: "async-deadline",
            rule: "An async sleep wakes the latest waker at the latest deadline.",
            fix: "Use the deadline's clock. In wake_on_interrupt, replace the timer and the waker.",
            body: async_deadline,
        },
        Check {
            name: "async-signal",
            rule: "A signal wakes the waker of an async sleep.",
            fix: "Wake it, deadline or not. If a signal polls the whole task, deselect this check.",
            body: async_signal,
        },
    ]
}

fn send<H: Harness>(probe: &Probe<H>, task: &H::Task) -> Step {
    need(probe.harness().signal(task), "Harness::signal")
}

fn signal_pending<H: Harness>(probe: &Probe<H>) -> Step {
    let is_pending = || probe.with_parker(|parker| Ok(parker.signal_pending()));
    ensure!(!is_pending()?, "a new task has a signal pending");
    send(probe, &probe.task)?;
    ensure!(is_pending()?, "a signal is not seen");
    ensure!(is_pending()?, "asking takes the signal away");
    Ok(())
}

fn signal<H: Harness>(probe: &Probe<H>) -> Step {
    // Nothing could end the park below in a kernel without signals.
    probe.join(probe.spawn(|peer| send(peer, &peer.task)))?;
    probe.blocking(|sleeper| {
        let task = probe.task.clone();
        let sender = probe.spawn(move |peer| {
            peer.harness().sleep(A_WHILE);
            send(peer, &task)
        });
        sleeper.park_until(|| sleeper.parker.signal_pending())?;
        probe.join(sender)
    })
}

fn signal_before_park<H: Harness>(probe: &Probe<H>) -> Step {
    probe.blocking(|sleeper| {
        sleeper.parker.prepare_park();
        send(probe, &probe.task).inspect_err(|_| sleeper.parker.cancel_park())?;
        sleeper.parker.park(None);
        Ok(())
    })
}

/// Starts a sleep with a far deadline, and drops it. Skips the check if that sleep ends at once, as
/// it does with the default hooks.
fn need_own_hook<H: Harness>(probe: &Probe<H>) -> Step {
    let (far, wakes) = (probe.after(Clock::Monotonic, HOUR), Counter::default());
    let is_pending = poll(pin!(probe.task.park_async(Some(far))), &wakes).is_pending();
    need(is_pending && !wakes.is_raised(), "Task::park_async or Task::wake_on_interrupt")
}

fn async_deadline<H: Harness>(probe: &Probe<H>) -> Step {
    for clock in CLOCKS {
        need_own_hook(probe)?;
        let deadline = probe.after(clock, A_WHILE);
        loop {
            let (mut sleep, wakes) =
                (pin!(probe.task.park_async(Some(deadline))), Counter::default());
            if poll(sleep.as_mut(), &wakes).is_pending() {
                probe.until(|| wakes.is_raised())?;
            }
            if probe.has_passed(deadline) {
                break;
            }
            probe.go_on()?;
        }
    }
    Ok(())
}

fn async_signal<H: Harness>(probe: &Probe<H>) -> Step {
    need_own_hook(probe)?;
    let (mut sleep, wakes) = (pin!(probe.task.park_async(None)), Counter::default());
    let has_ended = poll(sleep.as_mut(), &wakes).is_ready();
    send(probe, &probe.task)?;
    probe.until(|| has_ended || wakes.is_raised())
}
