//! Scheduling policies of real threads.

use nix::errno::Errno;
use nix::libc::{self, c_int};

use super::tracee::Tracee;

/// Thread id 0 names the caller.
const RUNNER: Tracee = Tracee(0);
const HIGHEST: u8 = 99;

/// A scheduling class with its real-time priority, which is 0 in the other classes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    class: c_int,
    priority: u8,
}

impl Policy {
    /// The policy that `thread` has now.
    pub fn of(thread: Tracee) -> nix::Result<Self> {
        let mut priority: c_int = 0;
        // SAFETY: the kernel's `sched_param` is one integer, and nothing else is written.
        let class = unsafe {
            Errno::result(libc::syscall(libc::SYS_sched_getparam, thread.0, &mut priority))?;
            Errno::result(libc::syscall(libc::SYS_sched_getscheduler, thread.0))?
        };
        Ok(Self { class: class as c_int, priority: priority as u8 })
    }

    /// The real-time priority, or one above them all in the deadline class.
    pub fn rank(self) -> u8 {
        let is_deadline = self.class & !libc::SCHED_RESET_ON_FORK == libc::SCHED_DEADLINE;
        if is_deadline { HIGHEST + 1 } else { self.priority }
    }

    /// This policy, raised to at least `rank` or to the highest real-time priority.
    pub fn boosted(self, rank: u8) -> Self {
        let priority = rank.min(HIGHEST);
        if priority <= self.rank() {
            return self;
        }
        let class = match self.priority {
            0 => libc::SCHED_FIFO | self.class & libc::SCHED_RESET_ON_FORK,
            _ => self.class,
        };
        Self { class, priority }
    }

    /// Gives `thread` this policy. A real-time one needs `CAP_SYS_NICE` or `RLIMIT_RTPRIO`.
    pub fn apply(self, thread: Tracee) -> nix::Result<()> {
        let priority = c_int::from(self.priority);
        // SAFETY: the kernel's `sched_param` is one integer, which it only reads.
        let result =
            unsafe { libc::syscall(libc::SYS_sched_setscheduler, thread.0, self.class, &priority) };
        Errno::result(result).map(drop)
    }
}

pub fn runner_policy() -> Policy {
    Policy::of(RUNNER).unwrap_or_default()
}

/// Puts the runner above a thread of this rank, as a kernel is, or as near as it may.
pub fn outrank(rank: u8) {
    if rank == 0 {
        return;
    }
    let own = runner_policy();
    let raise = |to: u8| own.boosted(to).apply(RUNNER);
    if own.rank() <= rank {
        let _ = raise(rank + 1).or_else(|_| raise(rank));
    }
}
