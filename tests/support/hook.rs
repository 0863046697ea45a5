//! Each place where the library calls out.

use kfutex::{Deadline, Size, TaskId, UserAddr};

/// A call from the library to the kernel, its lock or its allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    SpaceId,
    IsUser,
    Untag,
    Load(UserAddr, Size),
    Exchange(UserAddr, Size),
    FaultIn,
    Backing,
    IsMapped,
    Policy,
    Clone,
    Mm,
    Id,
    Tid,
    State,
    BasePriority,
    Now,
    Node,
    PreparePark,
    Park(Option<Deadline>),
    CancelPark,
    Unpark(TaskId),
    WakeOnInterrupt,
    SignalPending,
    Reschedule,
    Find,
    MayBoost,
    MayInspect,
    /// `set_effective_priority`
    Priority(TaskId, u16),
    /// `set_blocked_on`
    BlockedOn(TaskId, Option<TaskId>),
    DisablePreemption,
    EnablePreemption,
    LendMemory,
    ReturnMemory,
    Allocate,
    /// The lock at this address is about to be taken.
    Lock(usize),
    /// That lock is still held by another thread.
    Contended,
    Unlocked,
    /// A hook has made a reading, which may go out of date before it is used.
    Returned,
}

impl Hook {
    /// Whether the library promises to call it with no lock held.
    pub fn needs_no_lock(self) -> bool {
        use Hook::*;
        matches!(self, FaultIn | Backing | IsMapped | Policy | Find | MayBoost | MayInspect)
            || matches!(self, PreparePark | Park(_) | CancelPark | Unpark(_) | WakeOnInterrupt)
            || matches!(self, Now | Node | Reschedule | EnablePreemption)
            || matches!(self, LendMemory | ReturnMemory)
    }
}
