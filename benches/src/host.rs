//! The peers: parking_lot_core, and the host's own futex where the host is Linux.

use std::sync::atomic::AtomicU32;

use parking_lot_core::{DEFAULT_PARK_TOKEN, DEFAULT_UNPARK_TOKEN, RequeueOp};

pub const IS_LINUX: bool = cfg!(target_os = "linux");

/// A futex in three verbs, so that one benchmark serves every implementation.
pub trait Futex: Sync {
    /// Sleeps if the word holds `value`, and returns whether it did.
    fn wait(&self, word: &'static AtomicU32, value: u32) -> bool;
    /// Wakes one waiter, and returns how many there were to wake.
    fn wake(&self, word: &'static AtomicU32) -> usize;
    /// Moves every waiter, and returns how many.
    fn requeue(&self, from: &'static AtomicU32, to: &'static AtomicU32) -> usize;
}

pub struct ParkingLot;

impl Futex for ParkingLot {
    #[inline]
    fn wait(&self, word: &'static AtomicU32, value: u32) -> bool {
        let holds = || word.load(std::sync::atomic::Ordering::Relaxed) == value;
        // SAFETY: the key is an address of ours, and no callback panics or parks.
        unsafe {
            parking_lot_core::park(
                word.as_ptr().addr(),
                holds,
                || (),
                |_, _| (),
                DEFAULT_PARK_TOKEN,
                None,
            )
        }
        .is_unparked()
    }

    #[inline]
    fn wake(&self, word: &'static AtomicU32) -> usize {
        // SAFETY: as in `wait`.
        unsafe { parking_lot_core::unpark_one(word.as_ptr().addr(), |_| DEFAULT_UNPARK_TOKEN) }
            .unparked_threads
    }

    fn requeue(&self, from: &'static AtomicU32, to: &'static AtomicU32) -> usize {
        let (from, to) = (from.as_ptr().addr(), to.as_ptr().addr());
        // SAFETY: as in `wait`.
        unsafe {
            parking_lot_core::unpark_requeue(
                from,
                to,
                || RequeueOp::RequeueAll,
                |_, _| DEFAULT_UNPARK_TOKEN,
            )
        }
        .requeued_threads
    }
}

/// Usable only if [`IS_LINUX`].
pub struct Linux;

impl Linux {
    #[cfg(target_os = "linux")]
    fn call(word: &AtomicU32, op: i32, value: u32, count: usize, other: &AtomicU32) -> isize {
        let op = op | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: both words are live, and `count` is a null timeout for a wait.
        unsafe {
            libc::syscall(libc::SYS_futex, word.as_ptr(), op, value, count, other.as_ptr()) as isize
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn call(_: &AtomicU32, _: i32, _: u32, _: usize, _: &AtomicU32) -> isize {
        panic!("the host is not Linux")
    }

    /// A system call that does next to nothing: `getpid`.
    pub fn empty_call() {
        assert_ne!(std::process::id(), 0);
    }
}

impl Futex for Linux {
    fn wait(&self, word: &'static AtomicU32, value: u32) -> bool {
        Self::call(word, 0, value, 0, word) == 0
    }

    fn wake(&self, word: &'static AtomicU32) -> usize {
        Self::call(word, 1, 1, 0, word).try_into().unwrap()
    }

    fn requeue(&self, from: &'static AtomicU32, to: &'static AtomicU32) -> usize {
        Self::call(from, 3, 0, i32::MAX as usize, to).try_into().unwrap()
    }
}
