//! Inherited priorities, applied to real threads.

use crate::host::sched::{self, Policy};
use crate::host::tracee::Tracee;

/// A thread's own policy and its boost. The host knows one policy only, and takes a boost for it.
pub struct Scheduling {
    thread: Tracee,
    own: Policy,
    /// The effective priority that the library last reported.
    effective: u8,
    applied: Policy,
    /// How many calls are under way that read or set its own policy.
    suspensions: u32,
}

impl Scheduling {
    pub fn of(thread: Tracee) -> Self {
        let own = Policy::of(thread).unwrap_or_default();
        sched::outrank(own.rank());
        Self { own, applied: own, ..Self::unknown(thread) }
    }

    /// For a thread whose policy is no business of the runner's.
    pub fn unknown(thread: Tracee) -> Self {
        let own = Policy::default();
        Self { thread, own, effective: 0, applied: own, suspensions: 0 }
    }

    pub fn effective_priority(&self) -> u8 {
        self.effective.max(self.own.rank())
    }

    pub fn own_priority(&self) -> u8 {
        self.own.rank()
    }

    pub fn set_effective(&mut self, priority: u8) {
        self.effective = if priority > self.own.rank() { priority } else { 0 };
        self.apply();
    }

    /// Takes any boost off, for a call that sets the policy or passes it on to a child.
    pub fn suspend(&mut self) {
        self.suspensions += 1;
        self.apply();
    }

    /// Learns what such a call has set, and puts the boost back. Returns whether the thread's
    /// own priority has changed.
    pub fn resume(&mut self) -> bool {
        let former = self.own.rank();
        self.suspensions -= 1;
        if let Ok(own) = Policy::of(self.thread) {
            (self.own, self.applied) = (own, own);
            sched::outrank(own.rank());
        }
        self.apply();
        self.own.rank() != former
    }

    /// Ends any boost for good. After `execve` the thread may have another id.
    pub fn hand_over(&mut self, thread: Tracee) {
        self.thread = thread;
        self.suspend();
    }

    fn apply(&mut self) {
        let wanted =
            if self.suspensions == 0 { self.own.boosted(self.effective) } else { self.own };
        // Without the permission, a boost still orders the library's queues.
        if wanted != self.applied && wanted.apply(self.thread).is_ok() {
            self.applied = wanted;
        }
    }
}
