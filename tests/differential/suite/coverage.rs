//! What a run reached, and what it must reach to be worth anything.

use std::collections::{BTreeMap, BTreeSet};

use kfutex::Task;

use super::bench::{Bench, Feature};
use super::layout::THREADS;
use super::round::Round;
use super::rules::Omission;
use super::settle::State;
use super::step::{Abi, Entry, Op, Step};
use crate::support::abi::*;

/// Each subject, what the host needs for it, and the events that must be seen.
///
/// `0`, `positive` and the errnos are a call's results, `woken` is its success after a sleep, and
/// `restarted` is a sleep that went on after a signal. The events of
/// `exit` are the calls that it woke.
const REQUIRED: &[(&str, &[Feature], &str)] = {
    use Feature::*;
    &[
        ("WAIT", &[], "woken restarted EAGAIN EFAULT EINTR EINVAL ETIMEDOUT"),
        ("WAIT", &[WaitClockCheck], "ENOSYS"),
        ("WAIT_BITSET", &[], "woken restarted EAGAIN EFAULT EINTR EINVAL ETIMEDOUT"),
        ("WAKE", &[], "0 positive EFAULT EINVAL ENOSYS"),
        ("WAKE_BITSET", &[], "0 positive EFAULT EINVAL ENOSYS"),
        ("REQUEUE", &[], "0 positive EFAULT EINVAL ENOSYS"),
        ("CMP_REQUEUE", &[], "0 positive EAGAIN EFAULT EINVAL ENOSYS"),
        ("WAKE_OP", &[], "0 positive EFAULT EINVAL ENOSYS"),
        ("unknown", &[], "ENOSYS"),
        ("LOCK_PI", &[Pi], "0 woken restarted EDEADLK EFAULT EINVAL ENOSYS ESRCH ETIMEDOUT"),
        ("LOCK_PI", &[Pi, PrivateOwnerCheck], "EPERM"),
        ("LOCK_PI2", &[Pi], "0 woken restarted EDEADLK EFAULT EINVAL ESRCH ETIMEDOUT"),
        ("TRYLOCK_PI", &[Pi], "0 EAGAIN EDEADLK EFAULT EINVAL ENOSYS ESRCH"),
        ("UNLOCK_PI", &[Pi], "0 EFAULT EINVAL ENOSYS EPERM"),
        ("WAIT_REQUEUE_PI", &[Pi], "woken restarted EAGAIN EFAULT EINVAL ETIMEDOUT"),
        ("CMP_REQUEUE_PI", &[Pi], "0 positive EAGAIN EDEADLK EFAULT EINVAL ENOSYS ESRCH"),
        ("futex_waitv", &[Waitv], "woken positive restarted EAGAIN EFAULT EINTR EINVAL ETIMEDOUT"),
        ("futex_wait", &[Futex2], "woken restarted EAGAIN EFAULT EINTR EINVAL ETIMEDOUT"),
        ("futex_wake", &[Futex2], "0 positive EFAULT EINVAL"),
        ("futex_requeue", &[Futex2], "0 positive EAGAIN EFAULT EINVAL"),
        ("NUMA", &[Numa], "woken positive EFAULT EINVAL"),
        ("MPOL", &[Numa], "woken positive"),
        ("set_robust_list", &[], "0 EINVAL"),
        ("get_robust_list", &[], "0 EFAULT ESRCH"),
        ("set_tid_address", &[], "positive"),
        ("i386", &[Compat], "0 positive woken restarted EAGAIN EFAULT EINTR EINVAL ETIMEDOUT"),
        ("i386 time32", &[Compat], "woken restarted EINTR EINVAL ETIMEDOUT"),
        ("exit", &[], "WAIT"),
        ("exit", &[Pi], "LOCK_PI WAIT_REQUEUE_PI"),
        ("priority", &[RealTime, Pi], "inherited"),
    ]
};

#[derive(Default)]
pub struct Coverage {
    pub calls: usize,
    pub steps: usize,
    pub omitted: BTreeMap<Omission, usize>,
    seen: BTreeSet<(&'static str, &'static str)>,
    /// The subjects of each thread's last call.
    subjects: [Vec<&'static str>; THREADS],
}

impl Coverage {
    pub fn record(&mut self, step: &Step, states: &[State; THREADS], round: &Round<'_>) {
        self.steps += 1;
        let mut caller = None;
        match *step {
            Step::Call(ref call) => {
                self.calls += 1;
                self.subjects[call.thread] = subjects(&call.op, call.abi);
                caller = Some(call.thread);
            }
            Step::Signal { thread, .. } if states[thread] == State::Asleep => {
                self.note(thread, "restarted");
            }
            _ => {}
        }
        for (thread, state) in states.iter().enumerate() {
            let State::Returned(result) = *state else { continue };
            self.note(thread, name(result));
            if result >= 0 && caller != Some(thread) {
                self.note(thread, "woken");
                if let Step::Exit { .. } = step {
                    self.seen.insert(("exit", self.subjects[thread][0]));
                }
            }
        }
        if round.library.threads.iter().any(|it| it.effective_priority() > it.priority()) {
            self.seen.insert(("priority", "inherited"));
        }
    }

    fn note(&mut self, thread: usize, event: &'static str) {
        for subject in &self.subjects[thread] {
            self.seen.insert((subject, event));
        }
    }

    /// The events that this host allows, and that have not been seen.
    pub fn unreached(&self, bench: &Bench) -> Vec<(&'static str, &'static str)> {
        let rows =
            REQUIRED.iter().filter(|(_, needs, _)| needs.iter().all(|&need| bench.has(need)));
        let events =
            rows.flat_map(|&(subject, _, events)| events.split(' ').map(move |it| (subject, it)));
        events.filter(|event| !self.seen.contains(event)).collect()
    }
}

fn subjects(op: &Op, abi: Abi) -> Vec<&'static str> {
    let flags = match op {
        Op::Wait { entry: Entry { flags, .. }, .. }
        | Op::Wake { entry: Entry { flags, .. }, .. } => *flags,
        _ => 0,
    };
    let subjects = [
        (op.name(), true),
        ("NUMA", flags & NUMA != 0),
        ("MPOL", flags & MPOL != 0),
        ("i386", abi != Abi::Native),
        ("i386 time32", abi == Abi::CompatTime32 && matches!(op, Op::Futex { .. })),
    ];
    subjects.into_iter().filter_map(|(subject, applies)| applies.then_some(subject)).collect()
}

fn name(result: isize) -> &'static str {
    match -result {
        ..0 => "positive",
        0 => "0",
        EPERM => "EPERM",
        ESRCH => "ESRCH",
        EINTR => "EINTR",
        EAGAIN => "EAGAIN",
        EFAULT => "EFAULT",
        EINVAL => "EINVAL",
        EDEADLK => "EDEADLK",
        ENOSYS => "ENOSYS",
        ETIMEDOUT => "ETIMEDOUT",
        _ => "another errno",
    }
}
