//! The whole embedding of kfutex: its two traits, and the calls that the kernel makes into it.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use kfutex::linux::{self, Call, Syscall};
use kfutex::{Access, Backing, Builder, Clock, Deadline, Fault, Futexes, Inheritance, Nanos};
use kfutex::{NodeId, Priority, Size, SpaceId, TaskId, TaskState, UserAddr};
use linux_raw_sys::errno::ENOSYS;
use spin::Once;

use crate::lock::{self, RawSpinLock};
use crate::machine::machine;
use crate::mm::{self, AddressSpace, heap, user};
use crate::syscall::{Failure, Outcome, Restart};
use crate::task::Task;
use crate::{Errno, arch, sched, signal, time};

static FUTEXES: Once<Futexes<Handle, RawSpinLock>> = Once::new();

/// Makes one table for each NUMA node, in that node's memory.
pub fn init() {
    let seed = bytemuck::pod_read_unaligned(&machine().seed[..8]);
    let builder = Builder::new(seed).nodes(machine().nodes as u16).owner_locks(64).all_sizes(true);
    let futexes = builder.build_in(|node, _| heap::take_local(node.0.into()));
    FUTEXES.call_once(|| futexes.expect("memory for the futex tables"));
}

/// The futexes, which also give address spaces and shared memory their ids.
pub fn futexes() -> &'static Futexes<Handle, RawSpinLock> {
    FUTEXES.wait()
}

/// Releases the robust and PI locks of the calling task, and wakes its joiner.
pub fn exit(task: &Arc<Task>) {
    futexes().exit(&Handle(task.clone()));
}

/// Passes a new base priority to the library, which works out the effective ones.
pub fn priority_changed(task: &Arc<Task>) {
    futexes().priority_changed(&Handle(task.clone()));
}

/// Serves system call `number` if it is one of the library's.
pub fn syscall(task: &Arc<Task>, number: u32, arguments: [usize; 6]) -> Outcome {
    let syscall = Syscall::from_generic(number as usize).ok_or(Errno(ENOSYS))?;
    make(task, Call::new(syscall, arguments))
}

fn make(task: &Arc<Task>, call: Call) -> Outcome {
    match linux::syscall(futexes(), &Handle(task.clone()), call) {
        linux::Outcome::Interrupted(rule) => Err(Failure::Interrupted(match rule {
            linux::Restart::Always => Restart::Always,
            linux::Restart::IfUnhandled(deadline) => {
                Restart::Resume(Box::new(move |task| make(task, call.resume(deadline))))
            }
            _ => Restart::IfHandlerAllows,
        })),
        finished => Ok(finished.raw() as usize),
    }
}

/// A task, as the library holds it.
#[derive(Clone)]
pub struct Handle(pub Arc<Task>);

impl kfutex::Task for Handle {
    type Mm = AddressSpace;
    const INHERITANCE: Inheritance = Inheritance::Priorities;

    fn mm(&self) -> &AddressSpace {
        &self.0.space
    }

    fn id(&self) -> TaskId {
        TaskId(self.0.tid.into())
    }

    fn state(&self) -> &TaskState {
        &self.0.futex
    }

    fn now(&self, clock: Clock) -> Nanos {
        Nanos(kernel_clock(clock).now().as_nanos() as u64)
    }

    // The scheduler remembers an early unpark, so there is no need for `prepare_park`.
    fn park(&self, deadline: Option<Deadline>) {
        sched::park(deadline.map(|deadline| {
            time::Deadline(kernel_clock(deadline.clock()), Duration::from_nanos(deadline.time().0))
        }));
    }

    fn unpark(&self) {
        sched::unpark(&self.0);
    }

    fn signal_pending(&self) -> bool {
        signal::is_pending(&self.0)
    }

    fn priority(&self) -> Priority {
        Priority(self.0.base_priority.load(Relaxed))
    }

    fn node(&self) -> NodeId {
        NodeId(machine().hart_nodes[arch::hart()] as u16)
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        sched::find(id.0.try_into().ok()?).map(Self)
    }

    fn set_effective_priority(&self, priority: Priority) {
        self.0.effective_priority.store(priority.0, Relaxed);
        sched::reconsider(&self.0);
    }

    fn disable_preemption(&self) {
        lock::enter();
    }

    fn enable_preemption(&self) {
        lock::leave();
    }
}

// The library touches the memory of the calling task only, which is what the MMU is showing.
impl kfutex::Mm for AddressSpace {
    fn id(&self) -> SpaceId {
        self.id
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        mm::user_range(addr.0, 1).is_some()
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        user::try_load(self, addr.0, size.bytes()).ok_or(Fault)
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        user::try_compare_exchange(addr.0, size.bytes(), current, new).ok_or(Fault)
    }

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        self.fault(addr.0, kernel_access(access)).map_err(|_| Fault)
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        self.backing_at(addr.0, kernel_access(access)).map_err(|_| Fault)
    }
}

fn kernel_clock(clock: Clock) -> time::Clock {
    match clock {
        Clock::Realtime => time::Clock::Realtime,
        _ => time::Clock::Monotonic,
    }
}

fn kernel_access(access: Access) -> mm::Access {
    match access {
        Access::Read => mm::Access::Read,
        Access::Write => mm::Access::Write,
    }
}
