//! An `Mm` and a `Task` as cheap as a kernel's: a direct load, and a pointer to a thread.

use std::hash::{BuildHasher, RandomState};
use std::hint::black_box;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{OnceLock, RwLock};
use std::task::{Context, Poll, Waker};

use kfutex::{
    Builder, Clock, Deadline, Fault, Inheritance, Mm, Nanos, Priority, Size, SpaceId, Task, TaskId,
    TaskState, UserAddr, Word,
};

pub type Futexes = kfutex::Futexes<Thread>;

/// The configuration that every case starts from.
pub fn builder() -> Builder {
    Builder::new(RandomState::new().hash_one(0)).owner_locks(256)
}

pub fn futexes() -> Futexes {
    builder().build().unwrap()
}

/// Keeps `value` for the rest of the run.
pub fn leak<V>(value: V) -> &'static V {
    Box::leak(Box::new(value))
}

/// Words of user memory, all zero, that last for the whole run.
pub fn memory(words: usize) -> &'static [AtomicU32] {
    Box::leak((0..words).map(|_| AtomicU32::new(0)).collect())
}

pub fn addr(word: &'static AtomicU32) -> UserAddr {
    UserAddr(word.as_ptr().expose_provenance())
}

pub fn word(word: &'static AtomicU32) -> Word {
    Word::private(addr(word))
}

/// Fresh words, each on a cache line of its own.
pub fn words<const N: usize>() -> [&'static AtomicU32; N] {
    [(); N].map(|()| &memory(64)[32])
}

/// Polls with a waker that does nothing. The optimiser cannot see that, so every implementation
/// pays the same indirect calls to clone it and to wake it.
#[inline]
pub fn poll<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(black_box(Waker::noop())))
}

/// Polls `future` once, and it must go to sleep.
pub fn asleep<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(poll(future.as_mut()).is_pending());
    future
}

/// The process's own memory. The benchmarks pass it only addresses from [`memory`].
pub struct Direct {
    id: SpaceId,
}

impl Direct {
    #[inline]
    fn atomic(addr: UserAddr, size: Size) -> Result<&'static AtomicU32, Fault> {
        // SAFETY: the address is aligned, and lies in a leaked slice of atomics.
        let word = unsafe { &*std::ptr::with_exposed_provenance(addr.0) };
        if size == Size::U32 { Ok(word) } else { Err(Fault) }
    }
}

impl Mm for Direct {
    #[inline]
    fn id(&self) -> SpaceId {
        self.id
    }

    #[inline]
    fn is_user(&self, addr: UserAddr) -> bool {
        (addr.0 as u64) < 1 << 56
    }

    #[inline]
    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        Ok(Self::atomic(addr, size)?.load(Relaxed).into())
    }

    #[inline]
    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        let (Ok(found) | Err(found)) =
            Self::atomic(addr, size)?.compare_exchange(current as u32, new as u32, SeqCst, SeqCst);
        Ok(found.into())
    }
}

/// A thread of a kernel that has priority inheritance if `PI`.
#[derive(Clone, Copy)]
pub struct Thread<const PI: bool = true>(&'static Control);

/// Aligned so that no two threads share a cache line.
#[repr(align(128))]
pub struct Control {
    id: TaskId,
    mm: &'static Direct,
    state: TaskState,
    pub priority: AtomicU16,
    pub effective: AtomicU16,
    pub has_signal: AtomicBool,
    /// The host thread to unpark. Without one, the task gets a signal as soon as it parks.
    pub host: OnceLock<std::thread::Thread>,
}

static THREADS: RwLock<Vec<&'static Control>> = RwLock::new(Vec::new());

thread_local! {
    /// The threads that this host thread has seen: a lookup writes no shared line, as in a kernel.
    static SEEN: std::cell::RefCell<Vec<&'static Control>> = const { std::cell::RefCell::new(Vec::new()) };
}

impl<const PI: bool> Thread<PI> {
    pub fn new() -> Self {
        static PROCESS: Direct = Direct { id: SpaceId(1) };
        let mut threads = THREADS.write().unwrap();
        let control = Control {
            id: TaskId(threads.len() as u64 + 1),
            mm: &PROCESS,
            state: TaskState::new(),
            priority: AtomicU16::new(0),
            effective: AtomicU16::new(0),
            has_signal: AtomicBool::new(false),
            host: OnceLock::new(),
        };
        let control = leak(control);
        threads.push(control);
        Self(control)
    }

    pub fn control(self) -> &'static Control {
        self.0
    }

    /// What a lock word holds when this thread owns it.
    pub fn as_owner(self) -> u32 {
        self.0.id.0 as u32
    }
}

pub fn thread() -> Thread {
    Thread::new()
}

pub fn thread_at(priority: u16) -> Thread {
    let thread = thread();
    thread.0.priority.store(priority, Relaxed);
    thread
}

impl<const PI: bool> Task for Thread<PI> {
    type Mm = Direct;

    const INHERITANCE: Inheritance = if PI { Inheritance::Priorities } else { Inheritance::Off };

    fn mm(&self) -> &Direct {
        self.0.mm
    }

    fn id(&self) -> TaskId {
        self.0.id
    }

    fn state(&self) -> &TaskState {
        &self.0.state
    }

    fn now(&self, _: Clock) -> Nanos {
        Nanos(0)
    }

    fn park(&self, _: Option<Deadline>) {
        match self.0.host.get() {
            Some(_) => std::thread::park(),
            None => self.0.has_signal.store(true, Relaxed),
        }
    }

    fn unpark(&self) {
        self.0.host.get().inspect(|host| host.unpark());
    }

    fn signal_pending(&self) -> bool {
        self.0.has_signal.load(Relaxed)
    }

    fn priority(&self) -> Priority {
        Priority(self.0.priority.load(Relaxed))
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        SEEN.with_borrow_mut(|seen| {
            if seen.len() < id.0 as usize {
                seen.clone_from(&THREADS.read().unwrap());
            }
            seen.get(id.0 as usize - 1).copied().map(Self)
        })
    }

    fn set_effective_priority(&self, priority: Priority) {
        self.0.effective.store(priority.0, Relaxed);
    }
}
