//! The deadlines of parked threads, on both clocks.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};

use kfutex::{Clock, Deadline};
use nix::sys::timerfd::ClockId;

use super::embed;
use crate::host::timers::Timers;
use crate::host::tracee::Tracee;

pub struct Timeouts {
    monotonic: Timers,
    realtime: Timers,
    by_thread: HashMap<Tracee, Deadline>,
}

impl Timeouts {
    pub fn new() -> nix::Result<Self> {
        Ok(Self {
            monotonic: Timers::new(ClockId::CLOCK_MONOTONIC)?,
            realtime: Timers::new(ClockId::CLOCK_REALTIME)?,
            by_thread: HashMap::new(),
        })
    }

    /// Replaces the thread's deadline.
    pub fn set(&mut self, thread: Tracee, deadline: Option<Deadline>) {
        if let Some(former) = self.by_thread.remove(&thread) {
            self.on(former.clock()).remove(former.time().0, thread);
        }
        if let Some(deadline) = deadline {
            self.by_thread.insert(thread, deadline);
            self.on(deadline.clock()).insert(deadline.time().0, thread);
        }
    }

    /// Takes a thread whose deadline has passed.
    pub fn pop_due(&mut self) -> Option<Tracee> {
        let mut clocks = [Clock::Monotonic, Clock::Realtime].into_iter();
        clocks.find_map(|clock| self.on(clock).pop_due(embed::now(clock).0))
    }

    /// Descriptors of which one is readable when a deadline has passed.
    pub fn arm(&mut self) -> nix::Result<[BorrowedFd<'_>; 2]> {
        self.monotonic.arm()?;
        self.realtime.arm()?;
        Ok([self.monotonic.as_fd(), self.realtime.as_fd()])
    }

    fn on(&mut self, clock: Clock) -> &mut Timers {
        match clock {
            Clock::Realtime => &mut self.realtime,
            _ => &mut self.monotonic,
        }
    }
}
