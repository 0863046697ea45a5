//! The deadlines of parked threads on one clock.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::tracee::Tracee;

/// A descriptor that is readable once the earliest deadline has passed, however the clock is set.
pub struct Timers {
    fd: TimerFd,
    /// In nanoseconds since the clock's zero.
    deadlines: BTreeSet<(u64, Tracee)>,
    armed: Option<u64>,
}

impl Timers {
    pub fn new(clock: ClockId) -> nix::Result<Self> {
        Ok(Self {
            fd: TimerFd::new(clock, TimerFlags::TFD_CLOEXEC)?,
            deadlines: BTreeSet::new(),
            armed: None,
        })
    }

    pub fn insert(&mut self, deadline: u64, thread: Tracee) {
        self.deadlines.insert((deadline, thread));
    }

    pub fn remove(&mut self, deadline: u64, thread: Tracee) {
        self.deadlines.remove(&(deadline, thread));
    }

    /// Removes a deadline that is not after `now`, and returns its thread.
    pub fn pop_due(&mut self, now: u64) -> Option<Tracee> {
        self.deadlines.first().filter(|(deadline, _)| *deadline <= now)?;
        self.deadlines.pop_first().map(|(_, thread)| thread)
    }

    /// Sets the descriptor for the earliest deadline. Call it before each sleep.
    pub fn arm(&mut self) -> nix::Result<()> {
        let earliest = self.deadlines.first().map(|&(deadline, _)| deadline);
        match earliest {
            _ if earliest == std::mem::replace(&mut self.armed, earliest) => Ok(()),
            None => self.fd.unset(),
            Some(deadline) => {
                // A time of zero would disarm the timer.
                let at = Expiration::OneShot(Duration::from_nanos(deadline.max(1)).into());
                self.fd.set(at, TimerSetTimeFlags::TFD_TIMER_ABSTIME)
            }
        }
    }
}

impl AsFd for Timers {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
