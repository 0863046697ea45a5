//! Running kfutex's test kit against this kernel's hooks, in a scratch process.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};
use core::time::Duration;

use kfutex::testkit::{self, Harness, Memory};
use kfutex::{Nanos, Priority, UserAddr};
use linux_raw_sys::general::{PROT_READ, PROT_WRITE, SIGUSR1};

use crate::futex::{self, Handle};
use crate::mm::{AddressSpace, PAGE, Sharing};
use crate::process::Process;
use crate::signal::Cause;
use crate::task::{self, Task};
use crate::time::{self, Deadline};
use crate::{lock, log, sched};

/// Runs every check, and panics if one fails.
pub fn run() {
    let scratch = Scratch(AddressSpace::new().expect("a scratch address space"));
    let summary = testkit::run(scratch, |report| log!("{report}"));
    log!("test kit: {summary}");
    assert_eq!(summary.failed, 0, "the test kit found faults");
}

struct Scratch(Arc<AddressSpace>);

fn start(space: Arc<AddressSpace>, body: impl FnOnce(&Handle) + Send + 'static) {
    let tid = task::new_tid().expect("a thread id");
    let started = sched::spawn(Task::new(tid, Process::new(tid, None), space), |task| {
        body(&Handle(task.clone()));
        futex::exit(task);
    });
    started.expect("a task for the test kit");
}

impl Harness for Scratch {
    type Task = Handle;
    type Lock = lock::RawSpinLock;

    fn spawn(&self, body: impl FnOnce(&Handle) + Send + 'static) {
        start(self.0.clone(), body);
    }

    fn fork(&self, body: impl FnOnce(&Handle) + Send + 'static) -> bool {
        self.0.fork().map(|copy| start(copy, body)).is_ok()
    }

    fn sleep(&self, duration: Duration) {
        let deadline = Deadline::after(duration);
        while !deadline.remaining().is_zero() {
            sched::yield_now();
        }
    }

    fn map(&self, memory: Memory, bytes: usize) -> Option<UserAddr> {
        let (protection, sharing) = match memory {
            Memory::Private => (PROT_READ | PROT_WRITE, Sharing::Private),
            Memory::ReadOnly => (PROT_READ, Sharing::Private),
            Memory::Shared => (PROT_READ | PROT_WRITE, Sharing::Shared),
            _ => return None,
        };
        let length = bytes.next_multiple_of(PAGE);
        self.0.map(None, length, protection, sharing).ok().map(UserAddr)
    }

    fn alias(&self, addr: UserAddr, bytes: usize) -> Option<UserAddr> {
        self.0.alias(addr.0, bytes.next_multiple_of(PAGE)).map(UserAddr)
    }

    fn unmap(&self, addr: UserAddr, bytes: usize) -> bool {
        self.0.unmap(addr.0..addr.0 + bytes.next_multiple_of(PAGE)).is_ok()
    }

    fn evict(&self, addr: UserAddr) -> bool {
        self.0.evict(addr.0);
        true
    }

    fn increment(&self, addr: UserAddr) -> bool {
        // SAFETY: the kit has written the word from this address space, so its page is mapped.
        unsafe { AtomicU32::from_ptr(addr.0 as _) }.fetch_add(1, SeqCst);
        true
    }

    fn kernel_address(&self) -> Option<UserAddr> {
        Some(UserAddr(Arc::as_ptr(&self.0) as usize))
    }

    fn signal(&self, task: &Handle) -> bool {
        task.0.pending.add(SIGUSR1, Cause(0, 0));
        task.0.interrupt();
        true
    }

    fn set_realtime(&self, time: Nanos) -> bool {
        time::set_date(Duration::from_nanos(time.0)).is_some()
    }

    fn all_sizes(&self) -> bool {
        true
    }

    fn scheduled_priority(&self, task: &Handle) -> Option<Priority> {
        Some(Priority(task.0.priority()))
    }
}
