//! The threads and the process of a kernel of any [`Shape`].
#![forbid(unsafe_code)]

use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use kfutex::hosted::Space;
use kfutex::testkit::{Harness, Memory};
use kfutex::{
    Builder, Clock, Deadline, Inheritance, Nanos, Parker, Priority, Task, TaskId, TaskState,
    UserAddr,
};

use crate::locks::{CURRENT, assert_interrupts_on};
use crate::schedulers::Scheduler;
use crate::shape::{Calls, FutexesOf, Shape};
use crate::support::harness::{Hosted, start};

/// A kernel with one process.
pub struct Kernel<S: Shape> {
    pub futexes: FutexesOf<S>,
    pub process: Process<S>,
}

impl<S: Shape> Kernel<S> {
    /// Few locks, so that words and owners share them.
    pub fn new() -> Self {
        let futexes = S::build(Builder::new(1).buckets(4).owner_locks(2));
        Self { futexes, process: Process::new() }
    }
}

pub struct Process<S: Shape>(Arc<ProcessData<S>>);

pub struct ProcessData<S: Shape> {
    pub space: Space,
    pub parks: AtomicUsize,
    pub boosts: AtomicUsize,
    mappings: Hosted,
    mm: S::Mm,
    boot: Instant,
    threads: Mutex<Vec<Thread<S>>>,
}

impl<S: Shape> Process<S> {
    pub fn new() -> Self {
        let mappings = Hosted::new();
        let space = mappings.space().clone();
        Self(Arc::new(ProcessData {
            mm: space.clone().into(),
            space,
            mappings,
            parks: 0.into(),
            boosts: 0.into(),
            boot: Instant::now(),
            threads: Mutex::default(),
        }))
    }

    pub fn thread(&self, priority: u16) -> Thread<S> {
        let mut threads = self.threads.lock().unwrap();
        let thread = Thread(Arc::new(ThreadData {
            id: TaskId(threads.len() as u64 + 1),
            process: Self(Arc::clone(&self.0)),
            state: TaskState::default(),
            scheduler: Arc::default(),
            has_signal: false.into(),
            priority: Priority(priority),
            effective: priority.into(),
        }));
        threads.push(thread.clone());
        thread
    }

    pub fn threads(&self) -> Vec<Thread<S>> {
        self.threads.lock().unwrap().clone()
    }
}

impl<S: Shape> std::ops::Deref for Process<S> {
    type Target = ProcessData<S>;

    fn deref(&self) -> &ProcessData<S> {
        &self.0
    }
}

pub struct Thread<S: Shape>(Arc<ThreadData<S>>);

struct ThreadData<S: Shape> {
    id: TaskId,
    process: Process<S>,
    state: TaskState,
    scheduler: Arc<S::Scheduler>,
    has_signal: AtomicBool,
    priority: Priority,
    effective: AtomicU16,
}

impl<S: Shape> Clone for Thread<S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S: Shape> Thread<S> {
    /// Makes this the task that the calling host thread runs.
    pub fn enter(&self) {
        CURRENT.set(Some(self.0.scheduler.clone()));
    }

    pub fn scheduler(&self) -> &S::Scheduler {
        &self.0.scheduler
    }

    /// The scheduler, for a hook that only a kernel with no other way to sleep may be asked for.
    fn blocking_scheduler(&self) -> &S::Scheduler {
        assert_interrupts_on();
        assert_eq!(S::CALLS, Calls::Blocking);
        self.scheduler()
    }

    /// How long a sleep until `deadline` lasts. Each sleep asks, so this counts them.
    pub fn time_to(&self, deadline: Option<Deadline>) -> Option<Duration> {
        self.0.process.parks.fetch_add(1, SeqCst);
        deadline.map(|at| Duration::from_nanos(at.time().0.saturating_sub(self.now(at.clock()).0)))
    }

    pub fn signal(&self) {
        self.0.has_signal.store(true, SeqCst);
        self.scheduler().unpark();
    }

    pub fn has_signal(&self) -> bool {
        self.0.has_signal.load(SeqCst)
    }

    pub fn take_signal(&self) {
        self.0.has_signal.store(false, SeqCst);
    }

    pub fn effective_priority(&self) -> Priority {
        Priority(self.0.effective.load(SeqCst))
    }
}

impl<S: Shape> Task for Thread<S> {
    type Mm = S::Mm;

    const INHERITANCE: Inheritance = S::INHERITANCE;
    const WITHDRAWS: bool = S::WITHDRAWS;

    fn mm(&self) -> &S::Mm {
        &self.0.process.0.mm
    }

    fn id(&self) -> TaskId {
        self.0.id
    }

    fn state(&self) -> &TaskState {
        &self.0.state
    }

    fn now(&self, _: Clock) -> Nanos {
        assert_interrupts_on();
        Nanos(self.0.process.boot.elapsed().as_nanos() as u64)
    }

    fn prepare_park(&self) {
        self.blocking_scheduler().prepare();
    }

    fn cancel_park(&self) {
        self.blocking_scheduler().cancel();
    }

    fn park(&self, deadline: Option<Deadline>) {
        self.blocking_scheduler().park(self.time_to(deadline));
    }

    fn unpark(&self) {
        self.blocking_scheduler().unpark();
    }

    fn park_async(&self, deadline: Option<Deadline>) -> impl Future<Output = ()> + Send {
        assert_interrupts_on();
        S::sleep(self, deadline)
    }

    fn signal_pending(&self) -> bool {
        S::CALLS != Calls::WithParker && self.has_signal()
    }

    fn lend_memory(&self, layout: Layout) -> Option<&'static mut [MaybeUninit<u8>]> {
        assert_interrupts_on();
        S::lend_memory(layout)
    }

    fn return_memory(&self, memory: &'static mut [MaybeUninit<u8>]) {
        assert_interrupts_on();
        S::return_memory(memory);
    }

    fn reschedule(&self) {
        assert_interrupts_on();
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        assert_interrupts_on();
        self.0.process.threads.lock().unwrap().iter().find(|thread| thread.id() == id).cloned()
    }

    fn priority(&self) -> Priority {
        self.0.priority
    }

    fn set_effective_priority(&self, priority: Priority) {
        assert_ne!(S::INHERITANCE, Inheritance::Off);
        self.0.process.boosts.fetch_add(usize::from(priority > self.priority()), SeqCst);
        self.0.effective.store(priority.0, SeqCst);
    }
}

impl<S: Shape> Harness for Process<S> {
    type Task = Thread<S>;
    type Lock = S::Lock;

    fn spawn(&self, body: impl FnOnce(&Thread<S>) + Send + 'static) {
        start(self.thread(0), |thread| {
            thread.enter();
            body(thread);
        });
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn map(&self, memory: Memory, bytes: usize) -> Option<UserAddr> {
        self.mappings.map(memory, bytes)
    }

    fn alias(&self, addr: UserAddr, bytes: usize) -> Option<UserAddr> {
        self.mappings.alias(addr, bytes)
    }

    fn unmap(&self, addr: UserAddr, bytes: usize) -> bool {
        self.mappings.unmap(addr, bytes)
    }

    fn make_read_only(&self, addr: UserAddr, bytes: usize) -> bool {
        self.mappings.make_read_only(addr, bytes)
    }

    fn evict(&self, addr: UserAddr) -> bool {
        self.mappings.evict(addr)
    }

    fn with_parker(&self, thread: &Thread<S>, body: impl FnOnce(&dyn Parker)) -> bool {
        (S::CALLS == Calls::WithParker).then(|| S::with_parker(thread, body)).is_some()
    }

    fn is_async(&self) -> bool {
        S::CALLS == Calls::Async
    }

    fn signal(&self, thread: &Thread<S>) -> bool {
        thread.signal();
        true
    }

    fn lock_allows_faults(&self) -> bool {
        S::FAULTS_UNDER_LOCK
    }

    fn patience(&self) -> Duration {
        Duration::from_secs(60)
    }
}
