//! Checks of what ends a wait from outside: signals, and the wakers of async waits.

use alloc::sync::Arc;
use alloc::task::Wake;
use core::task::Waker;

use super::harness::Harness;
use super::probe::{A_WHILE, CLOCKS, Check, Counter, HOUR, Probe, Step, ensure, need};
use crate::{Clock, Deadline, Task};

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
            rule: "wake_on_interrupt wakes the latest waker at the latest deadline.",
            fix: "Replace the task's timer and waker on each call, and use the deadline's clock.",
            body: async_deadline,
        },
        Check {
            name: "async-signal",
            rule: "A signal wakes the waker that wake_on_interrupt was given.",
            fix: "Keep the waker with the task, deadline or not, and wake it on a signal.",
            body: async_signal,
        },
    ]
}

fn send<H: Harness>(probe: &Probe<H>, task: &H::Task) -> Step {
    need(probe.harness().signal(task), "Harness::signal")
}

fn signal_pending<H: Harness>(probe: &Probe<H>) -> Step {
    ensure!(!probe.task.signal_pending(), "a new task has a signal pending");
    send(probe, &probe.task)?;
    ensure!(probe.task.signal_pending(), "a signal is not seen");
    ensure!(probe.task.signal_pending(), "asking takes the signal away");
    Ok(())
}

fn signal<H: Harness>(probe: &Probe<H>) -> Step {
    // Nothing could end the park below in a kernel without signals.
    probe.join(probe.spawn(|peer| send(peer, &peer.task)))?;
    let sleeper = probe.task.clone();
    let sender = probe.spawn(move |peer| {
        peer.harness().sleep(A_WHILE);
        send(peer, &sleeper)
    });
    probe.park_until(|| probe.task.signal_pending())?;
    probe.join(sender)
}

fn signal_before_park<H: Harness>(probe: &Probe<H>) -> Step {
    probe.task.prepare_park();
    send(probe, &probe.task).inspect_err(|_| probe.task.cancel_park())?;
    probe.task.park(None);
    Ok(())
}

impl Wake for Counter {
    fn wake(self: Arc<Self>) {
        self.bump();
    }
}

/// Arranges a wake as a poll would, and returns the count of wakes.
fn arrange<H: Harness>(probe: &Probe<H>, deadline: Option<Deadline>) -> Counter {
    let wakes = Counter::default();
    probe.task.wake_on_interrupt(deadline, &Waker::from(Arc::new(wakes.clone())));
    wakes
}

/// Leaves a far deadline arranged. Skips the check if that wakes at once, as the default hook does.
fn need_own_hook<H: Harness>(probe: &Probe<H>) -> Step {
    let wakes = arrange(probe, Some(probe.after(Clock::Monotonic, HOUR)));
    need(!wakes.is_raised(), "Task::wake_on_interrupt")
}

fn async_deadline<H: Harness>(probe: &Probe<H>) -> Step {
    for clock in CLOCKS {
        need_own_hook(probe)?;
        let deadline = probe.after(clock, A_WHILE);
        loop {
            let wakes = arrange(probe, Some(deadline));
            probe.until(|| wakes.is_raised())?;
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
    let wakes = arrange(probe, None);
    send(probe, &probe.task)?;
    probe.until(|| wakes.is_raised())
}
