//! kfutex's two traits, for a traced thread.

use std::task::Waker;
use std::time::Duration;

use kfutex::{
    Access, Backing, Clock, Deadline, Fault, Inheritance, Mm, Nanos, ObjectId, Priority, Size,
    SpaceId, Task, TaskId, TaskState, UserAddr,
};
use nix::time::ClockId;

use super::thread::{Stage, Thread};
use crate::host::objects::{self, Mapping};
use crate::host::status::Status;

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

impl Thread {
    /// How far the thread's time namespace puts `clock` ahead of the runner's.
    fn clock_offset(&self, clock: Clock) -> i64 {
        if clock == Clock::Realtime { 0 } else { self.space.clock_offset.load() }
    }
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

    fn local_id(&self) -> TaskId {
        TaskId(self.local_ids.first().map_or(self.tracee.0, |local| local.id) as u64)
    }

    fn state(&self) -> &TaskState {
        &self.futex_state
    }

    fn now(&self, clock: Clock) -> Nanos {
        Nanos(now(clock).0.saturating_add_signed(self.clock_offset(clock)))
    }

    // The supervisor makes async calls only.
    fn park(&self, _: Option<Deadline>) {}

    fn unpark(&self) {}

    // The waker is the thread's own, and the supervisor polls when a signal arrives.
    fn wake_on_interrupt(&self, deadline: Option<Deadline>, _: &Waker) {
        self.deadline.store(deadline.map(|deadline| {
            let offset = self.clock_offset(deadline.clock());
            Deadline::new(deadline.clock(), Nanos(deadline.time().0.saturating_sub_signed(offset)))
        }));
    }

    // A rival outside the run cannot be halted. The call then gives up and is made again, so that
    // the event loop runs in between.
    fn signal_pending(&self) -> bool {
        self.is_signalled.load() || self.lost_races.load() > 2 * PATIENCE
    }

    fn priority(&self) -> Priority {
        Priority(self.scheduling.lock().own_priority().into())
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        let id = id.0.try_into().ok().filter(|&id| id != 0)?;
        match self.named(id) {
            Some(thread) => (thread.stage.load() != Stage::Retired).then_some(thread),
            None => self.outsider(id),
        }
    }

    // The runner would see neither the unlock nor the death of an owner outside the run.
    fn may_boost(&self, owner: &Self) -> bool {
        owner.stage.load() != Stage::Outside
    }

    fn may_inspect(&self, other: &Self) -> bool {
        let (own, others) = (Status::of(self.tracee).user(), Status::of(other.tracee).user());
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
        let loaded = self.space.load(self.tracee, addr.0 as u64, size.bytes());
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
            .compare_exchange(self.tracee, addr.0 as u64, size.bytes(), current, new)
            .map_err(|_| Fault)?;
        let lost = if found == current { 0 } else { self.lost_races.load() + 1 };
        self.lost_races.store(lost);
        // The runner takes microseconds from load to swap, and could lose to a busy thread for
        // ever.
        if lost >= PATIENCE && lost.is_multiple_of(PATIENCE) {
            self.table().halt_rivals(lost > PATIENCE);
        }
        Ok(found)
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        // This finds pages without access, and pages beyond the end of their file.
        let byte = self.try_load(addr, Size::U8)?;
        let (window, address) = (self.space.window(self.tracee).map_err(|_| Fault)?, addr.0 as u64);
        let mapping = Mapping::at(window, address, &self.space.segments.lock()).ok_or(Fault)?;
        if access == Access::Write && !mapping.is_writable {
            return Err(Fault);
        }
        let Some((inode, offset)) = mapping.object else {
            return Ok(Backing::Anonymous);
        };
        if !mapping.is_shared {
            if objects::is_copied(window, address) {
                return Ok(Backing::Anonymous);
            }
            if access == Access::Write {
                // As on Linux, the page is copied now, and so stays apart if it is made read-only.
                let copied = self.space.compare_exchange(self.tracee, address, 1, byte, byte);
                return copied.map(|_| Backing::Anonymous).map_err(|_| Fault);
            }
        }
        let id = ObjectId(self.space.all.objects.lock().id(inode));
        Ok(Backing::Object { id, offset })
    }
}
