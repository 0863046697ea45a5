//! The smallest complete embedding: a kernel whose tasks are host threads, and whose user memory
//! is an array. One task waits through the Linux ABI, and another wakes it.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, Instant};

use kfutex::linux::{self, Call, Syscall};
use kfutex::{Builder, Clock, Deadline, Fault, Futexes, Mm, Nanos, Size, SpaceId, UserAddr};
use kfutex::{Task, TaskId, TaskState};

static FUTEXES: LazyLock<Futexes<Thread>> = LazyLock::new(|| Builder::new(1).build().unwrap());
static MEMORY: Memory = Memory([const { AtomicU32::new(0) }; 1024]);
static BOOT: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The library asks only for aligned 32-bit words that `is_user` has accepted.
struct Memory([AtomicU32; 1024]);

impl Mm for Memory {
    fn id(&self) -> SpaceId {
        SpaceId(1)
    }
    fn is_user(&self, addr: UserAddr) -> bool {
        addr.0 < size_of::<Self>()
    }
    fn try_load(&self, addr: UserAddr, _: Size) -> Result<u64, Fault> {
        Ok(self.0[addr.0 / 4].load(SeqCst).into())
    }
    fn try_compare_exchange(&self, a: UserAddr, _: Size, old: u64, new: u64) -> Result<u64, Fault> {
        let result = self.0[a.0 / 4].compare_exchange(old as u32, new as u32, SeqCst, SeqCst);
        Ok(result.unwrap_or_else(|found| found).into())
    }
}

#[derive(Clone)]
struct Thread(Arc<(TaskId, TaskState, thread::Thread)>);

impl Task for Thread {
    type Mm = Memory;
    fn mm(&self) -> &Memory {
        &MEMORY
    }
    fn id(&self) -> TaskId {
        self.0.0
    }
    fn state(&self) -> &TaskState {
        &self.0.1
    }
    fn now(&self, _: Clock) -> Nanos {
        Nanos(BOOT.elapsed().as_nanos() as u64)
    }
    fn park(&self, deadline: Option<Deadline>) {
        let left = deadline.map(|at| at.time().0.saturating_sub(self.now(at.clock()).0));
        left.map(Duration::from_nanos).map_or_else(thread::park, thread::park_timeout);
    }
    fn unpark(&self) {
        self.0.2.unpark();
    }
}

/// Runs a task on this host thread. Its program makes one `futex` call, and exits.
fn run_task(id: u64, name: &str, registers: [usize; 6]) {
    let task = Thread(Arc::new((TaskId(id), TaskState::default(), thread::current())));
    println!("task {id} calls {name}");
    let result = linux::syscall(&FUTEXES, &task, Call::new(Syscall::Futex, registers)).raw();
    println!("task {id}: {name} returned {result}");
    FUTEXES.exit(&task);
}

fn main() {
    let (word, wait_private, wake_private) = (0x40, 128, 129);
    let waiter = thread::spawn(move || run_task(1, "FUTEX_WAIT", [word, wait_private, 0, 0, 0, 0]));
    while FUTEXES.waiters() == 0 {
        thread::yield_now();
    }
    MEMORY.0[word / 4].store(1, SeqCst);
    run_task(2, "FUTEX_WAKE", [word, wake_private, 1, 0, 0, 0]);
    waiter.join().unwrap();
}
