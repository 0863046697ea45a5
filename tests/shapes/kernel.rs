//! A kernel put together from a lock, a way to park and a way to reach memory.

use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use kfutex::hosted::{Machine, PAGE_SIZE, Space};
use kfutex::lock_api::RawMutex;
use kfutex::testkit::{Harness, Memory};
use kfutex::{
    Builder, Clock, Deadline, Futexes, Inheritance, Mm, Nanos, Priority, Task, TaskId, TaskState,
    UserAddr,
};

use crate::locks::{CURRENT, assert_interrupts_on};
use crate::parkers::Parker;

pub trait Shape: Sized + 'static {
    type Lock: RawMutex + Send + Sync + 'static;
    type Parker: Parker + Default;
    type Mm: Mm + From<Space> + Send + Sync;
    const INHERITANCE: Inheritance;
    const FAULTS_UNDER_LOCK: bool;
}

/// A kernel with one process.
pub struct Kernel<S: Shape> {
    pub futexes: Futexes<Thread<S>, S::Lock>,
    pub process: Process<S>,
}

impl<S: Shape> Kernel<S> {
    /// Few buckets, so that words share locks.
    pub fn new() -> Self {
        Self { futexes: Builder::new(1).buckets(4).build().unwrap(), process: Process::new() }
    }
}

pub struct Process<S: Shape>(Arc<ProcessData<S>>);

pub struct ProcessData<S: Shape> {
    pub space: Space,
    pub parks: AtomicUsize,
    pub boosts: AtomicUsize,
    mm: S::Mm,
    boot: Instant,
    threads: Mutex<Vec<Thread<S>>>,
}

impl<S: Shape> Process<S> {
    pub fn new() -> Self {
        let space = Machine::new().space();
        Self(Arc::new(ProcessData {
            mm: space.clone().into(),
            space,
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
            parker: Arc::default(),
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
    parker: Arc<S::Parker>,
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
        CURRENT.set(Some(self.0.parker.clone()));
    }

    pub fn signal(&self) {
        self.0.has_signal.store(true, SeqCst);
        self.unpark();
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
        assert_interrupts_on();
        self.0.parker.prepare();
    }

    fn cancel_park(&self) {
        assert_interrupts_on();
        self.0.parker.cancel();
    }

    fn park(&self, deadline: Option<Deadline>) {
        assert_interrupts_on();
        self.0.process.parks.fetch_add(1, SeqCst);
        let left = deadline.map(|at| at.time().0.saturating_sub(self.now(at.clock()).0));
        self.0.parker.park(left.map(Duration::from_nanos));
    }

    fn unpark(&self) {
        assert_interrupts_on();
        self.0.parker.unpark();
    }

    fn signal_pending(&self) -> bool {
        self.0.has_signal.load(SeqCst)
    }

    fn reschedule(&self) {
        assert_interrupts_on();
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        assert_interrupts_on();
        self.0.process.threads().into_iter().find(|thread| thread.id() == id)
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
        let thread = self.thread(0);
        std::thread::spawn(move || {
            thread.enter();
            body(&thread);
        });
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn map(&self, memory: Memory, bytes: usize) -> Option<UserAddr> {
        (memory == Memory::Private).then(|| self.space.map(bytes.div_ceil(PAGE_SIZE)))
    }

    fn evict(&self, addr: UserAddr) -> bool {
        self.space.evict(addr);
        true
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
