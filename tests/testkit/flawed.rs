//! The harness of a flawed kernel, and its flawed locks.

use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::Waker;
use std::time::Duration;

use kfutex::hosted::{Namespace, Space, Thread};
use kfutex::lock_api::{GuardSend, RawMutex};
use kfutex::testkit::{Harness, Memory};
use kfutex::{Access, Deadline, Mm, Nanos, Parker, Priority, SpinLock, Task, TaskId, UserAddr};

use crate::flaw::Flaw;
use crate::flawed_mm::{FlawedMm, Kernel};
use crate::flawed_task::{Flawed, Registry};
use crate::support::harness::{Hosted, start};

pub struct Rig<L> {
    hosted: Hosted,
    kernel: Arc<Kernel>,
    tasks: Registry,
    kernel_thread: Thread,
    patience: Duration,
    lock: PhantomData<L>,
}

impl<L> Rig<L> {
    pub fn new(flaw: Flaw, patience: Duration) -> Self {
        let (hosted, kernel) = (Hosted::new(), Arc::new(Kernel::new(flaw)));
        let kernel_thread = hosted.space().thread().find(hosted.kernel_thread().unwrap()).unwrap();
        Self {
            hosted,
            kernel,
            tasks: Registry::default(),
            kernel_thread,
            patience,
            lock: PhantomData,
        }
    }

    /// Makes it a kernel whose blocking hooks must not be called.
    pub fn asynchronous(self) -> Self {
        self.kernel.is_async.store(true, SeqCst);
        self
    }

    fn task(&self, space: &Space, thread: Thread) -> Flawed {
        let (kernel, origin) = (Arc::clone(&self.kernel), self.hosted.space().clone());
        let mm = FlawedMm { kernel, space: space.clone(), origin, task: thread.id() };
        Flawed::new(thread, mm, &self.tasks)
    }

    fn start(&self, space: &Space, thread: Thread, body: impl FnOnce(&Flawed) + Send + 'static) {
        start(self.task(space, thread), |task| {
            task.enter();
            body(task);
        });
    }
}

/// A parker for one call, over the task's own hooks.
struct CallParker<'a>(&'a Flawed, Flaw);

impl Parker for CallParker<'_> {
    fn park(&self, deadline: Option<Deadline>) {
        self.0.park(deadline);
    }

    fn waker(&self) -> Option<Waker> {
        (self.1 == Flaw::ParkerWakerIsDead).then(|| Waker::noop().clone())
    }

    fn signal_pending(&self) -> bool {
        self.1 != Flaw::ParkerSeesNoSignal && self.0.signal_pending()
    }
}

impl<L: RawMutex + Send + Sync + 'static> Harness for Rig<L> {
    type Task = Flawed;
    type Lock = L;

    fn spawn(&self, body: impl FnOnce(&Flawed) + Send + 'static) {
        self.start(self.hosted.space(), self.hosted.space().thread(), body);
    }

    fn sleep(&self, duration: Duration) {
        self.hosted.sleep(duration);
    }

    fn map(&self, memory: Memory, bytes: usize) -> Option<UserAddr> {
        let addr = self.hosted.map(memory, bytes)?;
        if memory == Memory::PrivateFile {
            let file = self.hosted.space().backing(addr, Access::Read).unwrap();
            self.kernel.files.lock().unwrap().insert(addr, file);
        }
        Some(addr)
    }

    fn alias(&self, addr: UserAddr, bytes: usize) -> Option<UserAddr> {
        self.hosted.alias(addr, bytes)
    }

    fn unmap(&self, addr: UserAddr, bytes: usize) -> bool {
        self.hosted.unmap(addr, bytes)
    }

    fn make_read_only(&self, addr: UserAddr, bytes: usize) -> bool {
        self.hosted.make_read_only(addr, bytes)
    }

    fn evict(&self, addr: UserAddr) -> bool {
        self.hosted.evict(addr)
    }

    fn fork(&self, body: impl FnOnce(&Flawed) + Send + 'static) -> bool {
        self.kernel.forks.fetch_add(1, SeqCst);
        let space = self.hosted.space().fork();
        self.start(&space, space.thread(), body);
        true
    }

    fn fork_in_namespace(&self, body: impl FnOnce(&Flawed) + Send + 'static) -> bool {
        let space = self.hosted.space().fork();
        self.start(&space, space.thread_in(&Namespace::new()), body);
        true
    }

    fn kernel_thread(&self) -> Option<TaskId> {
        Some(self.task(self.hosted.space(), self.kernel_thread.clone()).local_id())
    }

    fn with_parker(&self, task: &Flawed, body: impl FnOnce(&dyn Parker)) -> bool {
        let flaw = self.kernel.flaw;
        let has_parker = matches!(flaw, Flaw::ParkerWakerIsDead | Flaw::ParkerSeesNoSignal);
        has_parker.then(|| body(&CallParker(task, flaw))).is_some()
    }

    fn is_async(&self) -> bool {
        self.kernel.is_async.load(SeqCst)
    }

    fn increment(&self, addr: UserAddr) -> bool {
        self.hosted.increment(addr)
    }

    fn kernel_address(&self) -> Option<UserAddr> {
        self.hosted.kernel_address()
    }

    fn signal(&self, task: &Flawed) -> bool {
        task.signal();
        true
    }

    fn set_realtime(&self, time: Nanos) -> bool {
        self.hosted.set_realtime(time)
    }

    fn scheduled_priority(&self, task: &Flawed) -> Option<Priority> {
        self.hosted.scheduled_priority(task.thread())
    }

    fn all_sizes(&self) -> bool {
        true
    }

    fn patience(&self) -> Duration {
        self.patience
    }
}

/// What a lock that only turns interrupts off amounts to on several CPUs.
pub struct NoLock;

// SAFETY: this breaks the contract on purpose. It is used only by the check of exclusion, whose
// lock guards no data.
unsafe impl RawMutex for NoLock {
    const INIT: Self = Self;
    type GuardMarker = GuardSend;

    fn lock(&self) {}

    fn try_lock(&self) -> bool {
        true
    }

    unsafe fn unlock(&self) {}
}

/// Every value is the same lock.
pub struct BigLock;

static BIG_LOCK: AtomicU32 = AtomicU32::new(0);

// SAFETY: whoever holds any `BigLock` holds `BIG_LOCK`, which only one caller can turn to 1.
unsafe impl RawMutex for BigLock {
    const INIT: Self = Self;
    type GuardMarker = GuardSend;

    fn lock(&self) {
        while !self.try_lock() {
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    fn try_lock(&self) -> bool {
        BIG_LOCK.swap(1, SeqCst) == 0
    }

    unsafe fn unlock(&self) {
        BIG_LOCK.store(0, SeqCst);
    }
}

pub type SoundRig = Rig<SpinLock>;
