//! The host: its CPU, and the peers that sleep on it, parking_lot_core and Linux's own futex.

use std::sync::atomic::AtomicU32;

use parking_lot_core::{DEFAULT_PARK_TOKEN, DEFAULT_UNPARK_TOKEN, RequeueOp};

pub const IS_LINUX: bool = cfg!(target_os = "linux");

/// The CPU's name, family and model, and how many of its cores the run may use.
pub fn cpu() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |keys: &[&str]| {
        let mut fields = info.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(key, _)| keys.contains(&key.trim())).map_or("unknown", |it| it.1.trim())
    };
    // Arm's names follow x86's.
    let name = field(&["model name", "CPU implementer"]);
    let (family, model) =
        (field(&["cpu family", "CPU architecture"]), field(&["model", "CPU part"]));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{name}, family {family}, model {model}, {cores} cores")
}

/// Keeps the calling thread on the `index`th of the CPUs that it may use, if there are so many.
#[cfg(target_os = "linux")]
pub fn stay_on_cpu(index: usize) {
    const SIZE: usize = size_of::<libc::cpu_set_t>();
    // SAFETY: zeroes are an empty set, each set has `SIZE` bytes, and each CPU number fits in one.
    unsafe {
        let [mut allowed, mut chosen]: [libc::cpu_set_t; 2] = std::mem::zeroed();
        assert_eq!(libc::sched_getaffinity(0, SIZE, &mut allowed), 0);
        if let Some(cpu) = (0..8 * SIZE).filter(|&cpu| libc::CPU_ISSET(cpu, &allowed)).nth(index) {
            libc::CPU_SET(cpu, &mut chosen);
            assert_eq!(libc::sched_setaffinity(0, SIZE, &chosen), 0);
        }
    }
}

/// Elsewhere the host's scheduler places the threads.
#[cfg(not(target_os = "linux"))]
pub fn stay_on_cpu(_: usize) {}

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
