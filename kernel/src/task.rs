//! Tasks, and the life of one that runs user code.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, AtomicUsize};

use linux_raw_sys::errno::{EAGAIN, ENOMEM};
use linux_raw_sys::general::{FUTEX_TID_MASK, SCHED_FIFO, SIGBUS, SIGILL, SIGKILL, SIGSEGV};

use crate::arch::trap::{self, PC, Registers, Trap};
use crate::machine::machine;
use crate::mm::AddressSpace;
use crate::process::Process;
use crate::signal::{self, Pending};
use crate::{Errno, arch, futex, sched, syscall};

/// A thread.
pub struct Task {
    pub tid: u32,
    pub process: Arc<Process>,
    pub space: Arc<AddressSpace>,
    pub futex: kfutex::TaskState,

    /// One of Linux's `SCHED_` policies.
    pub policy: AtomicU32,
    /// From 1 to 99 under a real-time policy, and otherwise 0.
    pub base_priority: AtomicU16,
    /// The base priority, or a higher one lent by a waiter for one of this task's locks.
    pub effective_priority: AtomicU16,
    /// The set of harts that it may run on.
    pub affinity: AtomicUsize,

    pub pending: Pending,
    pub blocked: AtomicU64,
    /// Unwinds the task out of [`run_user`].
    pub exiting: spin::Once<u8>,
}

/// A thread id that has never been used.
pub fn new_tid() -> Result<u32, Errno> {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    let next = |tid| (tid < FUTEX_TID_MASK).then_some(tid + 1);
    (NEXT.try_update(Relaxed, Relaxed, next)).map_err(|_| Errno(EAGAIN))
}

impl Task {
    pub fn new(tid: u32, process: Arc<Process>, space: Arc<AddressSpace>) -> Arc<Self> {
        Arc::new(Self {
            tid,
            process,
            space,
            futex: Default::default(),
            policy: AtomicU32::new(0),
            base_priority: AtomicU16::new(0),
            effective_priority: AtomicU16::new(0),
            affinity: AtomicUsize::new(machine().all_harts()),
            pending: Pending::default(),
            blocked: AtomicU64::new(0),
            exiting: spin::Once::new(),
        })
    }

    /// Takes the settings that a new thread or process has from its creator.
    pub fn inherit_from(&self, parent: &Self) {
        self.policy.store(parent.policy.load(Relaxed), Relaxed);
        let priority = parent.base_priority.load(Relaxed);
        self.base_priority.store(priority, Relaxed);
        self.effective_priority.store(priority, Relaxed);
        self.affinity.store(parent.affinity.load(Relaxed), Relaxed);
        self.blocked.store(parent.blocked.load(Relaxed), Relaxed);
    }

    /// The priority that it runs at. Higher is more urgent.
    pub fn priority(&self) -> u16 {
        self.effective_priority.load(Relaxed)
    }

    /// Whether it shares the processor with tasks of its own priority.
    pub fn takes_turns(&self) -> bool {
        self.policy.load(Relaxed) != SCHED_FIFO
    }

    pub fn may_run_on(&self, hart: usize) -> bool {
        self.affinity.load(Relaxed) & 1 << hart != 0
    }

    /// Makes it look at its signals, whether it sleeps or runs.
    pub fn interrupt(&self) {
        sched::unpark(self);
        sched::reconsider(self);
    }
}

/// Runs the calling task's user code until the thread ends.
pub fn run_user(task: &Arc<Task>, registers: &mut Registers) {
    while !task.exiting.is_completed() {
        // With interrupts off, a signal sent after the check interrupts the user code.
        let trap = arch::without_interrupts(|| {
            (!signal::is_pending(task)).then(|| trap::run_user(registers))
        });
        match trap {
            None => {
                if let Some(handler) = signal::take(task) {
                    handler.call(task, registers);
                }
            }
            Some(Trap::Interrupt) => sched::reschedule(),
            Some(Trap::SystemCall) => syscall::handle(task, registers),
            Some(Trap::PageFault(address, access)) => match task.space.fault(address, access) {
                Ok(()) => {}
                Err(Errno(ENOMEM)) => task.process.end(SIGKILL),
                Err(_) => signal::raise_fault(task, SIGSEGV, address),
            },
            Some(Trap::Misaligned(address)) => signal::raise_fault(task, SIGBUS, address),
            Some(Trap::Illegal) => signal::raise_fault(task, SIGILL, registers[PC]),
        }
    }
    // However the thread ended, and while it still has its memory and its thread id.
    futex::exit(task);
    task.process.remove_thread(task);
}
