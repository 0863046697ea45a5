//! What the checks need from the kernel under test.

use core::time::Duration;

use lock_api::RawMutex;

use crate::{Nanos, Parker, Priority, Task, TaskId, UserAddr};

/// A kind of mapping for [`Harness::map`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Memory {
    /// Private anonymous memory, readable and writable.
    Private,
    /// Private anonymous memory that may only be read.
    ReadOnly,
    /// A new shared object, readable and writable.
    Shared,
    /// A readable and writable private mapping of a file, not yet written.
    PrivateFile,
    /// Private anonymous memory that may be neither read nor written.
    Inaccessible,
}

/// One scratch process of the kernel under test, and ways to disturb it.
///
/// The methods are called with no lock held, by the caller of [`run`](super::run) and by the tasks
/// that the harness starts. An optional one returns `None` or `false` if the kernel cannot do that,
/// as the defaults do, and the checks that need it are reported as skipped.
pub trait Harness: Send + Sync + 'static {
    /// The task type that the kernel gives to [`Futexes`](crate::Futexes).
    type Task: Task + 'static;
    /// The lock type that it gives.
    type Lock: RawMutex + Send + Sync + 'static;

    /// Starts a new task in the scratch process and returns. The task runs `body` in the kernel,
    /// with its own handle and with interrupts as in a system call, and then exits.
    fn spawn(&self, body: impl FnOnce(&Self::Task) + Send + 'static);

    /// Lets other tasks run for at least `duration`, even if the caller has a signal or an unpark.
    ///
    /// It is how the kit tells time and notices a hang, so it should not rest on the hooks under
    /// test. Yielding in a loop until a hardware counter has advanced will do.
    fn sleep(&self, duration: Duration);

    /// Maps at least `bytes` new bytes of zeroes in the scratch process, from the start of a page.
    /// [`Memory::Private`] is required, and the other kinds are optional.
    fn map(&self, memory: Memory, bytes: usize) -> Option<UserAddr>;

    /// Maps the object of a [`Memory::Shared`] mapping again, at another address.
    fn alias(&self, addr: UserAddr, bytes: usize) -> Option<UserAddr> {
        let _ = (addr, bytes);
        None
    }

    /// Removes a mapping that [`map`](Self::map) made, and frees its object.
    fn unmap(&self, addr: UserAddr, bytes: usize) -> bool {
        let _ = (addr, bytes);
        false
    }

    /// Takes away the right to write to a mapping that [`map`](Self::map) made, as `mprotect` would.
    fn make_read_only(&self, addr: UserAddr, bytes: usize) -> bool {
        let _ = (addr, bytes);
        false
    }

    /// Makes the page of `addr` absent but keeps its contents, as swapping it out would.
    fn evict(&self, addr: UserAddr) -> bool {
        let _ = addr;
        false
    }

    /// As [`spawn`](Self::spawn), but in a new process with a copy-on-write copy of the scratch
    /// process's memory.
    fn fork(&self, body: impl FnOnce(&Self::Task) + Send + 'static) -> bool {
        let _ = body;
        false
    }

    /// As [`fork`](Self::fork), but the new task is the first of a new PID namespace, so that its
    /// `gettid` gives 1.
    fn fork_in_namespace(&self, body: impl FnOnce(&Self::Task) + Send + 'static) -> bool {
        let _ = body;
        false
    }

    /// The number by which the scratch process would name one of the kernel's own threads.
    fn kernel_thread(&self) -> Option<TaskId> {
        None
    }

    /// Adds one to the 32-bit word at `addr` as a program would: with one atomic instruction, and
    /// none of the kernel's locks. The page has been written, and the caller is in its process.
    fn increment(&self, addr: UserAddr) -> bool {
        let _ = addr;
        false
    }

    /// An address of the kernel's own, which no program may reach.
    fn kernel_address(&self) -> Option<UserAddr> {
        None
    }

    /// Sends `task` a signal that ends waits, and that stays pending until the task exits. Must not
    /// sleep: a task also calls it on itself, after [`Task::prepare_park`].
    fn signal(&self, task: &Self::Task) -> bool {
        let _ = task;
        false
    }

    /// Sets the realtime clock, as `clock_settime` would. The kit moves it forward by hours, and
    /// then back.
    fn set_realtime(&self, time: Nanos) -> bool {
        let _ = time;
        false
    }

    /// The priority at which the scheduler runs `task`.
    fn scheduled_priority(&self, task: &Self::Task) -> Option<Priority> {
        let _ = task;
        None
    }

    /// Runs `body` with the [`Parker`] that the kernel would supply for one blocking call by `task`,
    /// which is the caller. If this returns `false`, the kit parks through the hooks of [`Task`].
    fn with_parker(&self, task: &Self::Task, body: impl FnOnce(&dyn Parker)) -> bool {
        let _ = (task, body);
        false
    }

    /// Whether the kernel makes its calls in their async forms. The kit then awaits
    /// [`fault_in_async`](crate::Mm::fault_in_async) and [`backing_async`](crate::Mm::backing_async)
    /// in place of the blocking hooks, and never parks. A kernel that has both kinds of hook runs
    /// the kit once for each.
    fn is_async(&self) -> bool {
        false
    }

    /// Whether the access hooks serve words of 8, 16 and 64 bits, as
    /// [`Builder::all_sizes`](crate::Builder::all_sizes) needs. If not, the kit asks for aligned
    /// 32-bit words only.
    fn all_sizes(&self) -> bool {
        false
    }

    /// Whether a task may take a page fault while it holds a [`Lock`](Self::Lock), as it may under
    /// a sleeping mutex.
    fn lock_allows_faults(&self) -> bool {
        false
    }

    /// How long one check may take before it counts as hung. The default is 10 seconds.
    fn patience(&self) -> Duration {
        Duration::from_secs(10)
    }
}
