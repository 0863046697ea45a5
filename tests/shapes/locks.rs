//! A sleeping mutex, a lock that is as strict as one that turns interrupts off, and a watched heap.
#![expect(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use kfutex::SpinLock;
use kfutex::lock_api::{GuardNoSend, RawMutex};

use crate::schedulers::Scheduler;

/// The most locks that the library promises to hold at once.
const MAX_DEPTH: usize = 4;

thread_local! {
    /// How the task that this host thread runs goes to sleep.
    pub static CURRENT: RefCell<Option<Arc<dyn Scheduler>>> = const { RefCell::new(None) };
    static HELD: Cell<[usize; MAX_DEPTH]> = const { Cell::new([0; MAX_DEPTH]) };
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static HEAP_CALLS: Cell<usize> = const { Cell::new(0) };
    static HEAP_CALLS_UNDER_LOCK: Cell<usize> = const { Cell::new(0) };
}

/// The most locks that any task has held.
pub static DEEPEST: AtomicUsize = AtomicUsize::new(0);

/// For hooks that may sleep, or take the scheduler's locks.
#[track_caller]
pub fn assert_interrupts_on() {
    assert_eq!(DEPTH.get(), 0, "this hook was called under a lock");
}

/// A spin lock that saves the interrupt state in itself, so that locks must be released in reverse
/// order. Its holder may not use the heap.
pub struct InterruptsOff(SpinLock);

// SAFETY: `try_lock` succeeds only with the inner lock, and `unlock` alone releases that.
unsafe impl RawMutex for InterruptsOff {
    const INIT: Self = Self(SpinLock::INIT);
    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        // The host does preempt the holder.
        while !self.try_lock() {
            std::thread::yield_now();
        }
    }

    fn try_lock(&self) -> bool {
        let is_taken = self.0.try_lock();
        if is_taken {
            enter(std::ptr::from_ref(self).addr());
        }
        is_taken
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds this lock, and so the inner one.
        unsafe { self.0.unlock() };
        leave(std::ptr::from_ref(self).addr());
    }
}

fn enter(name: usize) {
    let (mut held, depth) = (HELD.get(), DEPTH.get());
    assert!(depth < MAX_DEPTH, "too many locks at once");
    held[depth] = name;
    HELD.set(held);
    DEPTH.set(depth + 1);
    DEEPEST.fetch_max(depth + 1, SeqCst);
}

fn leave(name: usize) {
    let depth = DEPTH.get() - 1;
    DEPTH.set(depth);
    if !std::thread::panicking() {
        assert_eq!(HEAP_CALLS_UNDER_LOCK.take(), 0, "the heap was used under a lock");
        assert_eq!(HELD.get()[depth], name, "released out of order");
    }
}

/// Keeps preemption off, under the rules of [`InterruptsOff`]. It cannot leave its thread.
pub struct PreemptionGuard(usize, PhantomData<*mut ()>);

pub fn disable_preemption() -> PreemptionGuard {
    let name = DEPTH.get();
    enter(name);
    PreemptionGuard(name, PhantomData)
}

impl Drop for PreemptionGuard {
    fn drop(&mut self) {
        leave(self.0);
    }
}

/// Runs `body`, which must neither allocate nor free.
#[track_caller]
pub fn without_heap<R>(body: impl FnOnce() -> R) -> R {
    let before = HEAP_CALLS.get();
    let result = body();
    assert_eq!(HEAP_CALLS.get(), before, "the heap was used");
    result
}

struct WatchedHeap;

#[global_allocator]
static HEAP: WatchedHeap = WatchedHeap;

fn note_heap_call() {
    HEAP_CALLS.set(HEAP_CALLS.get() + 1);
    HEAP_CALLS_UNDER_LOCK.set(HEAP_CALLS_UNDER_LOCK.get() + DEPTH.get());
}

// SAFETY: both methods forward to the system's allocator.
unsafe impl GlobalAlloc for WatchedHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note_heap_call();
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        note_heap_call();
        // SAFETY: the block came from `alloc` above, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

/// A mutex that parks the task just as a futex wait does. So it can swallow an unpark that was
/// meant for a wait, and leave a stray one behind.
pub struct SleepingMutex(Mutex<(bool, VecDeque<Arc<dyn Scheduler>>)>);

/// How often a task has slept for a [`SleepingMutex`].
pub static MUTEX_SLEEPS: AtomicUsize = AtomicUsize::new(0);

// SAFETY: only the caller that turns the flag from false to true holds the lock.
unsafe impl RawMutex for SleepingMutex {
    const INIT: Self = Self(Mutex::new((false, VecDeque::new())));
    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        let parker = CURRENT.with_borrow(Clone::clone).expect("the caller is a task");
        loop {
            parker.prepare();
            let mut state = self.0.lock().unwrap();
            if !std::mem::replace(&mut state.0, true) {
                return parker.cancel();
            }
            state.1.push_back(Arc::clone(&parker));
            drop(state);
            MUTEX_SLEEPS.fetch_add(1, SeqCst);
            parker.park(None);
        }
    }

    fn try_lock(&self) -> bool {
        !std::mem::replace(&mut self.0.lock().unwrap().0, true)
    }

    unsafe fn unlock(&self) {
        let (_, sleepers) = std::mem::take(&mut *self.0.lock().unwrap());
        sleepers.iter().for_each(|parker| parker.unpark());
    }
}
