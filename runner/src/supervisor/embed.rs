//! kfutex's two traits, for a traced thread.

use std::task::Waker;
use std::time::Duration;

use kfutex::{
    Access, Backing, Clock, Deadline, Fault, Inheritance, Mm, Nanos, ObjectId, Priority, Size,
    SpaceId, Task, TaskId, TaskState, UserAddr,
};
use nix::time::ClockId;

use super::thread::{Stage, Thread};
use crate::host::objects::Mapping;
use crate::host::tracee::Tracee;

/// The end of user space with four-level page tables.
const USER_END: usize = (1 << 47) - 4096;
/// How many compare-and-swaps a thread may lose in a row before its rivals are halted.
const PATIENCE: u32 = 8;

pub fn now(clock: Clock) -> Nanos {
    let id = match clock {
        Clock::Realtime => ClockId::CLOCK_REALTIME,
        _ => ClockId::CLOCK_MONOTONIC,
    };
    Nanos(id.now().map_or(0, |time| Duration::from(time).as_nanos() as u64))
}

impl Task for Thread {
    type Mm = Self;

    const INHERITANCE: Inheritance = Inheritance::Priorities;

    fn mm(&self) -> &Self {
        self
    }

    fn id(&self) -> TaskId {
        TaskId(self.tracee.0 as u64)
    }

    fn state(&self) -> &TaskState {
        &self.futex_state
    }

    fn now(&self, clock: Clock) -> Nanos {
        now(clock)
    }

    // The supervisor makes async calls only.
    fn park(&self, _: Option<Deadline>) {}

    fn unpark(&self) {}

    // The waker is the thread's own, and the supervisor polls when a signal arrives.
    fn wake_on_interrupt(&self, deadline: Option<Deadline>, _: &Waker) {
        self.deadline.store(deadline);
    }

    fn signal_pending(&self) -> bool {
        self.is_signalled.load()
    }

    fn priority(&self) -> Priority {
        Priority(self.scheduling.lock().own_priority().into())
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        let thread = self.table().get(Tracee(id.0.try_into().ok()?))?;
        (thread.stage.load() != Stage::Retired).then_some(thread)
    }

    fn may_inspect(&self, other: &Self) -> bool {
        let (own, others) = (self.tracee.user(), other.tracee.user());
        self.process == other.process || own == Some(0) || own == others
    }

    fn set_effective_priority(&self, priority: Priority) {
        self.scheduling.lock().set_effective(priority.0 as u8);
    }
}

/// Memory is reached through a thread, since a space without an agent has no other way in.
impl Mm for Thread {
    fn id(&self) -> SpaceId {
        SpaceId(self.space.id)
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        addr.0 < USER_END
    }

    // The host faults pages in by itself, so a failure is final and `fault_in` keeps its default.
    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        let loaded = self.space.load(self.resident(), addr.0 as u64, size.bytes());
        loaded.map_err(|_| Fault)
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        let found = self
            .space
            .compare_exchange(self.resident(), addr.0 as u64, size.bytes(), current, new)
            .map_err(|_| Fault)?;
        let lost = if found == current { 0 } else { self.lost_races.load() + 1 };
        self.lost_races.store(lost % PATIENCE);
        // The runner takes microseconds from load to swap, and could lose to a busy thread for
        // ever. A halted thread stays so until the event loop runs again.
        if lost == PATIENCE {
            for rival in self.table().matching(|thread| thread.tracee.is_running()) {
                let _ = rival.tracee.interrupt();
            }
        }
        Ok(found)
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        // This finds pages without access, and pages beyond the end of their file.
        self.try_load(addr, Size::U8)?;
        let window = self.space.window(self.resident()).map_err(|_| Fault)?;
        let mapping = Mapping::at(window, addr.0 as u64).ok_or(Fault)?;
        match (access, mapping.object) {
            (Access::Write, _) if !mapping.is_writable => Err(Fault),
            (_, Some((inode, offset))) if mapping.is_shared || access == Access::Read => {
                let id = ObjectId(self.space.objects.lock().id(inode));
                Ok(Backing::Object { id, offset })
            }
            _ => Ok(Backing::Anonymous),
        }
    }
}
