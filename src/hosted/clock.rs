//! Two settable clocks, and the alarms of async waits.

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, Once, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant, SystemTime};
use std::vec::Vec;

use super::parker::lock;
use crate::{Clock, Deadline, Nanos, TaskId};

pub(super) struct Clocks {
    state: Mutex<State>,
    changed: Condvar,
    timer: Once,
}

struct State {
    /// The readings of the monotonic and realtime clocks at `running_since`.
    readings: [u64; 2],
    running_since: Option<Instant>,
    alarms: BTreeMap<TaskId, (Option<Deadline>, Waker)>,
    is_closed: bool,
}

pub(super) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl State {
    fn now(&self, clock: Clock) -> Nanos {
        let elapsed = self.running_since.map_or(0, |since| nanos(since.elapsed()));
        Nanos(self.readings[clock as usize].saturating_add(elapsed))
    }

    fn time_to(&self, deadline: Option<Deadline>) -> Option<Duration> {
        let deadline = deadline?;
        let left = deadline.time().0.saturating_sub(self.now(deadline.clock()).0);
        (left == 0 || self.running_since.is_some()).then_some(Duration::from_nanos(left))
    }
}

impl Clocks {
    pub(super) fn new() -> Self {
        let today = SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos);
        let state = State {
            readings: [0, today],
            running_since: Some(Instant::now()),
            alarms: BTreeMap::new(),
            is_closed: false,
        };
        Self { state: Mutex::new(state), changed: Condvar::new(), timer: Once::new() }
    }

    pub(super) fn now(&self, clock: Clock) -> Nanos {
        lock(&self.state).now(clock)
    }

    /// How long the host must sleep for `deadline` to pass, unless sleeping will not bring it about.
    pub(super) fn time_to(&self, deadline: Option<Deadline>) -> Option<Duration> {
        deadline.and_then(|_| lock(&self.state).time_to(deadline))
    }

    /// Lets `edit` change the current readings, and stops the clocks if it returns `true`.
    pub(super) fn adjust(&self, edit: impl FnOnce(&mut [u64; 2]) -> bool) {
        let mut state = lock(&self.state);
        state.readings = [Clock::Monotonic, Clock::Realtime].map(|clock| state.now(clock).0);
        let stops = edit(&mut state.readings);
        state.running_since = state.running_since.filter(|_| !stops).map(|_| Instant::now());
        self.changed.notify_one();
        let due = take_due(&mut state);
        drop(state);
        due.into_iter().for_each(Waker::wake);
    }

    pub(super) fn set_alarm(
        self: &Arc<Self>,
        task: TaskId,
        deadline: Option<Deadline>,
        waker: &Waker,
    ) {
        let replaced = lock(&self.state).alarms.insert(task, (deadline, waker.clone()));
        drop(replaced);
        let left = self.time_to(deadline);
        if left == Some(Duration::ZERO) {
            // Not left to the timer thread, so that nothing happens by itself on a frozen machine.
            self.take_alarm(task).into_iter().for_each(Waker::wake);
        } else if left.is_some() {
            self.timer.call_once(|| {
                let clocks = Arc::clone(self);
                std::thread::spawn(move || clocks.ring_alarms());
            });
            self.changed.notify_one();
        }
    }

    pub(super) fn take_alarm(&self, task: TaskId) -> Option<Waker> {
        lock(&self.state).alarms.remove(&task).map(|(_, waker)| waker)
    }

    /// Ends the timer thread.
    pub(super) fn close(&self) {
        lock(&self.state).is_closed = true;
        self.changed.notify_one();
    }

    fn ring_alarms(&self) {
        let mut state = lock(&self.state);
        while !state.is_closed {
            let due = take_due(&mut state);
            state = if due.is_empty() {
                let next = state
                    .alarms
                    .values()
                    .filter_map(|(deadline, _)| state.time_to(*deadline))
                    .min();
                let waited = self.changed.wait_timeout(state, next.unwrap_or(Duration::MAX));
                waited.unwrap_or_else(PoisonError::into_inner).0
            } else {
                drop(state);
                due.into_iter().for_each(Waker::wake);
                lock(&self.state)
            };
        }
    }
}

fn take_due(state: &mut State) -> Vec<Waker> {
    let is_due = |deadline| state.time_to(deadline) == Some(Duration::ZERO);
    let due = state.alarms.iter().filter(|(_, (deadline, _))| is_due(*deadline));
    let tasks: Vec<_> = due.map(|(&task, _)| task).collect();
    tasks.iter().filter_map(|task| state.alarms.remove(task)).map(|(_, waker)| waker).collect()
}
