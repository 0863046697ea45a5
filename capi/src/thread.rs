//! What a `kfutex_task` holds, and a handle to one as a [`Task`].

use core::alloc::Layout;
use core::ffi::c_void;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use kfutex::{Clock, Deadline, Error, Inheritance, Nanos, NodeId, Priority, Result};
use kfutex::{Task, TaskId, TaskState};

use crate::abi::{self, kfutex_task};
use crate::hooks;
use crate::status::{checked, valid};

/// Calls an optional hook on a record's thread, and gives `None` if the kernel has not chosen it.
macro_rules! call {
    ($record:ident.$hook:ident($($argument:expr),*)) => {
        // SAFETY: a record's thread is alive, and the library calls each method of `Task` and `Mm`
        // where the header allows the hook that stands for it.
        hooks::$hook().map(|hook| unsafe { hook($record.thread, $($argument),*) })
    };
}
pub(crate) use call;

/// The contents of a `kfutex_task`. The test kit is compiled apart, and shares this layout.
#[repr(C)]
pub(crate) struct Record {
    pub(crate) thread: *mut c_void,
    /// [`Record::LIVE`], from `kfutex_task_init` to `kfutex_task_retire`.
    pub(crate) mark: AtomicU32,
    /// How many handles the library has, unless the kernel counts them.
    pub(crate) handles: AtomicU32,
    pub(crate) id: Name,
    pub(crate) space: Name,
    pub(crate) state: TaskState,
}

const _: () = assert!(size_of::<Record>() <= size_of::<kfutex_task>());
const _: () = assert!(align_of::<Record>() <= align_of::<kfutex_task>());

impl Record {
    pub(crate) const LIVE: u32 = u32::from_be_bytes(*b"kftx");
}

/// A 64-bit name that its task can change while others look at it. It publishes nothing else.
#[derive(Default)]
#[repr(transparent)]
pub(crate) struct Name([AtomicUsize; size_of::<u64>() / size_of::<usize>()]);

impl Name {
    pub(crate) fn get(&self) -> u64 {
        let parts = self.0.iter().zip((0..).step_by(usize::BITS as usize));
        parts.map(|(part, shift): (_, u32)| (part.load(Relaxed) as u64) << shift).sum()
    }

    pub(crate) fn set(&self, name: u64) {
        for (part, shift) in self.0.iter().zip((0u32..).step_by(usize::BITS as usize)) {
            part.store((name >> shift) as usize, Relaxed);
        }
    }
}

/// A counted handle, which keeps its record and the kernel's thread alive.
///
/// `PI` is fixed for each library. The test kit has both, to match whichever it is linked with.
pub(crate) struct Thread<const PI: bool = { cfg!(feature = "pi") }>(NonNull<Record>);

// SAFETY: a record's fields are atomic or never written again, and the header says which hooks any
// thread may call.
unsafe impl<const PI: bool> Send for Thread<PI> {}
// SAFETY: as for `Send`.
unsafe impl<const PI: bool> Sync for Thread<PI> {}

/// A handle that the kernel keeps alive, and that is therefore not counted.
pub(crate) type Lent = ManuallyDrop<Thread>;

impl<const PI: bool> Thread<PI> {
    /// Refuses a task whose mark is not `mark`.
    ///
    /// # Safety
    ///
    /// `task` is null, misaligned, or a `kfutex_task` that outlives the result.
    pub(crate) unsafe fn marked(task: *mut kfutex_task, mark: u32) -> Result<ManuallyDrop<Self>> {
        let record = checked(task)?.cast::<Record>();
        // SAFETY: a `kfutex_task` has room for a record, and any bits are a valid one.
        valid(unsafe { record.as_ref() }.mark.load(Relaxed) == mark)?;
        Ok(ManuallyDrop::new(Self(record)))
    }

    /// Refuses a task that is not initialised.
    ///
    /// # Safety
    ///
    /// As for [`marked`](Self::marked).
    pub(crate) unsafe fn lent(task: *mut kfutex_task) -> Result<ManuallyDrop<Self>> {
        // SAFETY: the caller's promise.
        unsafe { Self::marked(task, Record::LIVE) }
    }
}

impl<const PI: bool> Deref for Thread<PI> {
    type Target = Record;

    fn deref(&self) -> &Record {
        // SAFETY: the kernel keeps the record alive while it is lent or counted.
        unsafe { self.0.as_ref() }
    }
}

impl<const PI: bool> Clone for Thread<PI> {
    fn clone(&self) -> Self {
        if call!(self.retain()).is_none() {
            // The handle that is copied keeps the record alive meanwhile.
            self.handles.fetch_add(1, Relaxed);
        }
        Self(self.0)
    }
}

impl<const PI: bool> Drop for Thread<PI> {
    fn drop(&mut self) {
        if call!(self.release()).is_none() {
            // Pairs with the load in `kfutex_task_retire`.
            self.handles.fetch_sub(1, Release);
        }
    }
}

pub(crate) const fn clock_number(clock: Clock) -> u32 {
    match clock {
        Clock::Realtime => abi::KFUTEX_CLOCK_REALTIME,
        _ => abi::KFUTEX_CLOCK_MONOTONIC,
    }
}

impl<const PI: bool> Task for Thread<PI> {
    type Mm = Record;

    const INHERITANCE: Inheritance = if PI { Inheritance::Priorities } else { Inheritance::Off };

    fn mm(&self) -> &Record {
        self
    }

    fn id(&self) -> TaskId {
        TaskId(self.id.get())
    }

    fn local_id(&self) -> TaskId {
        call!(self.tid()).map_or_else(|| self.id(), |tid| TaskId(tid.into()))
    }

    fn state(&self) -> &TaskState {
        &self.state
    }

    fn now(&self, clock: Clock) -> Nanos {
        // SAFETY: the thread is alive, and is the caller.
        Nanos(unsafe { abi::kfutex_kernel_now(self.thread, clock_number(clock)) })
    }

    fn park(&self, deadline: Option<Deadline>) {
        let at = deadline.unwrap_or(Deadline::new(Clock::Monotonic, Nanos(u64::MAX)));
        // SAFETY: the thread is the caller, and holds no lock.
        unsafe { abi::kfutex_kernel_park(self.thread, at.time().0, clock_number(at.clock())) }
    }

    fn unpark(&self) {
        // SAFETY: this handle keeps the thread alive.
        unsafe { abi::kfutex_kernel_unpark(self.thread) }
    }

    fn prepare_park(&self) {
        call!(self.prepare_park());
    }

    fn cancel_park(&self) {
        call!(self.cancel_park());
    }

    fn signal_pending(&self) -> bool {
        call!(self.signal_pending()).unwrap_or(false)
    }

    fn priority(&self) -> Priority {
        call!(self.priority()).map_or(Priority::NORMAL, Priority)
    }

    fn node(&self) -> NodeId {
        NodeId(call!(self.node()).unwrap_or(0))
    }

    fn reschedule(&self) {
        call!(self.reschedule());
    }

    fn find(&self, tid: TaskId) -> Option<Self> {
        let Some(found) = call!(self.find(tid.0)) else {
            return (tid == self.local_id()).then(|| self.clone());
        };
        // SAFETY: the hook retained the thread, and the handle takes that reference over.
        match unsafe { Self::lent(found) } {
            Ok(found) => Some(ManuallyDrop::into_inner(found)),
            Err(Error::Invalid) if found.is_null() => None,
            Err(_) => panic!("kfutex_kernel_find returned a task that is not initialised"),
        }
    }

    fn may_inspect(&self, other: &Self) -> bool {
        call!(self.may_inspect(other.thread)).unwrap_or(self.0 == other.0)
    }

    fn may_boost(&self, owner: &Self) -> bool {
        call!(self.may_boost(owner.thread)).unwrap_or(false)
    }

    fn set_effective_priority(&self, priority: Priority) {
        call!(self.set_effective_priority(priority.0));
    }

    fn disable_preemption(&self) {
        call!(self.preempt_disable());
    }

    fn enable_preemption(&self) {
        call!(self.preempt_enable());
    }

    fn lend_memory(&self, layout: Layout) -> Option<&'static mut [MaybeUninit<u8>]> {
        let (alloc, size) = (hooks::alloc()?, room_for(layout));
        // SAFETY: the kernel lends that many bytes until `return_memory`.
        unsafe { bytes(alloc(size), size) }
    }

    fn return_memory(&self, memory: &'static mut [MaybeUninit<u8>]) {
        if let Some(free) = hooks::free() {
            // SAFETY: the library returns what `lend_memory` gave it.
            unsafe { free(memory.as_mut_ptr().cast(), memory.len()) }
        }
    }
}

/// How many bytes hold `layout`, wherever they start.
pub(crate) const fn room_for(layout: Layout) -> usize {
    layout.size() + (layout.align() - 1)
}

/// # Safety
///
/// `memory` is null, or `size` bytes that nothing else uses while the result is alive.
pub(crate) unsafe fn bytes(
    memory: *mut c_void,
    size: usize,
) -> Option<&'static mut [MaybeUninit<u8>]> {
    // SAFETY: the caller's promise.
    Some(unsafe { NonNull::slice_from_raw_parts(NonNull::new(memory)?.cast(), size).as_mut() })
}
