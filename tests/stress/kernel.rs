//! The kernel under the workloads.
//!
//! Its memory takes no lock and its loads are relaxed. The hosted page table has a mutex, which
//! would order the threads and hide the library's races from a sanitizer.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::Wake;

use kfutex::hosted::Thread;
use kfutex::lock_api::{GuardSend, RawMutex};
use kfutex::{Access, Fault, Mm, Size, SpaceId, Task, UserAddr};

use crate::support::hooked::{Hook, Hooked, Kernel};

/// With more threads than cores, a lock that only spins wastes its holder's turn.
pub struct YieldLock(AtomicBool);

// SAFETY: one swap alone finds the flag clear, and its Acquire pairs with the Release in `unlock`.
unsafe impl RawMutex for YieldLock {
    const INIT: Self = Self(AtomicBool::new(false));

    type GuardMarker = GuardSend;

    fn lock(&self) {
        while !self.try_lock() {
            std::thread::yield_now();
        }
    }

    fn try_lock(&self) -> bool {
        !self.0.swap(true, Acquire)
    }

    unsafe fn unlock(&self) {
        self.0.store(false, Release);
    }
}

thread_local! {
    /// How often this thread has reached into user memory.
    pub static ACCESSES: Cell<usize> = const { Cell::new(0) };
    /// How often this thread has been offered a reschedule.
    pub static RESCHEDULES: Cell<usize> = const { Cell::new(0) };
}

/// 32-bit words from address zero on.
pub struct Memory {
    words: Box<[AtomicU32]>,
    is_absent: AtomicBool,
}

impl Memory {
    pub fn new(words: usize) -> Self {
        Self { words: (0..words).map(|_| AtomicU32::new(0)).collect(), is_absent: false.into() }
    }

    pub fn word(&self, addr: UserAddr) -> &AtomicU32 {
        &self.words[addr.0 / 4]
    }

    /// Makes the library's accesses fail until its next fault.
    pub fn evict(&self) {
        self.is_absent.store(true, Relaxed);
    }

    fn reach(&self, addr: UserAddr, size: Size) -> Result<&AtomicU32, Fault> {
        assert_eq!(size, Size::U32);
        ACCESSES.set(ACCESSES.get() + 1);
        if self.is_absent.load(Relaxed) { Err(Fault) } else { Ok(self.word(addr)) }
    }
}

impl Mm for Memory {
    fn id(&self) -> SpaceId {
        SpaceId(1)
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        addr.0 / 4 < self.words.len()
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        Ok(self.reach(addr, size)?.load(Relaxed).into())
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        let word = self.reach(addr, size)?;
        let (Ok(old) | Err(old)) =
            word.compare_exchange(current as u32, new as u32, SeqCst, SeqCst);
        Ok(old.into())
    }

    fn fault_in(&self, _: UserAddr, _: Access) -> Result<(), Fault> {
        self.is_absent.store(false, Relaxed);
        Ok(())
    }
}

/// A hosted thread in that memory.
pub type Worker = Hooked<InMemory>;

#[derive(Clone)]
pub struct InMemory(pub Arc<Memory>);

impl Kernel for InMemory {
    /// Futures are driven by a `park`, which deadlines and signals end.
    const SETS_ALARMS: bool = false;

    fn run<R>(hook: Hook, job: impl FnOnce() -> R) -> R {
        if matches!(hook, Hook::Reschedule) {
            RESCHEDULES.set(RESCHEDULES.get() + 1);
        }
        job()
    }

    fn memory<'a>(&'a self, _: &'a Thread) -> &'a impl Mm {
        &*self.0
    }
}

impl Wake for Worker {
    fn wake(self: Arc<Self>) {
        self.unpark();
    }
}
