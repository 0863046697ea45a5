//! Every hook is a call to an outside function, so all the code in this library is kfutex's.

#![no_std]

use core::alloc::{GlobalAlloc, Layout};
use core::mem::MaybeUninit;

use kfutex::linux::{self, Call, Syscall};
use kfutex::{
    Builder, Clock, Deadline, Fault, Futexes, Inheritance, Mm, Nanos, Priority, Size, SpaceId,
    Task, TaskId, TaskState, UserAddr,
};

unsafe extern "C" {
    /// Stands for the rest of a kernel. It is never linked in, since nothing here is run.
    safe fn kernel(service: u32, a: u64, b: u64) -> u64;
}

#[derive(Clone)]
pub struct Thread(&'static TaskState, u64);

impl Mm for Thread {
    fn id(&self) -> SpaceId {
        SpaceId(kernel(0, self.1, 0))
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        addr.0.cast_signed() >= 0
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        kernel(1, addr.0 as u64, size as u64).checked_sub(1).ok_or(Fault)
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        _: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        kernel(2, addr.0 as u64, current << 32 | new).checked_sub(1).ok_or(Fault)
    }
}

impl Task for Thread {
    type Mm = Self;

    const INHERITANCE: Inheritance =
        if cfg!(feature = "pi") { Inheritance::Priorities } else { Inheritance::Off };

    fn mm(&self) -> &Self {
        self
    }

    fn id(&self) -> TaskId {
        TaskId(self.1)
    }

    fn state(&self) -> &TaskState {
        self.0
    }

    fn now(&self, clock: Clock) -> Nanos {
        Nanos(kernel(3, clock as u64, 0))
    }

    fn park(&self, deadline: Option<Deadline>) {
        kernel(4, self.1, deadline.map_or(0, |deadline| deadline.time().0));
    }

    fn unpark(&self) {
        kernel(5, self.1, 0);
    }

    fn priority(&self) -> Priority {
        Priority(kernel(6, self.1, 0) as u16)
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        (kernel(7, id.0, 0) != 0).then_some(Self(self.0, id.0))
    }

    fn set_effective_priority(&self, priority: Priority) {
        kernel(8, self.1, priority.0.into());
    }
}

#[unsafe(no_mangle)]
pub fn futex_init(place: &mut MaybeUninit<Futexes<Thread>>, seed: u64) -> bool {
    Builder::new(seed).build().map(|futexes| place.write(futexes)).is_ok()
}

#[unsafe(no_mangle)]
pub fn futex_syscall(
    futexes: &Futexes<Thread>,
    task: &Thread,
    syscall: Syscall,
    args: [usize; 6],
) -> isize {
    linux::syscall(futexes, task, Call::new(syscall, args)).raw()
}

#[unsafe(no_mangle)]
pub fn futex_exit(futexes: &Futexes<Thread>, task: &Thread) {
    futexes.exit(task);
}

struct Heap;

// SAFETY: nothing here is run.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        kernel(9, layout.size() as u64, layout.align() as u64) as *mut u8
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        kernel(10, block as u64, 0);
    }
}

#[global_allocator]
static HEAP: Heap = Heap;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        kernel(11, 0, 0);
    }
}
