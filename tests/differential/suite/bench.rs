//! What all rounds share: the host set up for them, and what it was found to have.

use std::io::{self, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::{mem, ptr};

use kfutex::NodeId;

use super::host::Host;
use super::worker::{Stat, install_handlers, int80};
use crate::support::abi::*;

/// Something that a host may lack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Feature {
    /// Priority inheritance, with `LOCK_PI2`.
    Pi,
    Waitv,
    /// `futex_wait`, `futex_wake` and `futex_requeue`.
    Futex2,
    /// `FUTEX2_NUMA` and `FUTEX2_MPOL`.
    Numa,
    /// `WAIT` refuses the realtime clock.
    WaitClockCheck,
    /// `futex_requeue` refuses entries whose flags differ.
    RequeueFlagsCheck,
    /// A private PI word may not name another process.
    PrivateOwnerCheck,
    /// `FUTEX_ROBUST_UNLOCK` and `FUTEX_ROBUST_LIST32`.
    RobustUnlock,
    /// The i386 calls, with both sizes of time.
    Compat,
    /// Permission to use real-time priorities, for wake order and boosts.
    RealTime,
}

pub struct Bench {
    missing: Vec<Feature>,
    /// The node of the one CPU that every thread runs on.
    pub node: NodeId,
    /// Another process, which waits for its input to close.
    pub stranger: Child,
    pub stranger_stat: Stat,
    /// The pages have fixed addresses, so tests take turns.
    _turn: MutexGuard<'static, ()>,
}

impl Bench {
    /// `None` if the host is no use at all. Says what is skipped either way.
    pub fn new() -> Option<Self> {
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        install_handlers();
        let node = prepare_thread();
        let host = Host::new().inspect_err(|error| {
            say(&format!("skipped: the host lacks memfd, low mappings or /proc: {error}"));
        });
        let host = host.ok()?;
        let stranger = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
        let missing = missing(&host, stranger.id());
        static REPORTED: Once = Once::new();
        REPORTED.call_once(|| {
            missing.iter().for_each(|it| say(&format!("skipped: the host lacks {it:?}")))
        });
        let stranger_stat = Stat::open(stranger.id()).unwrap();
        Some(Self { missing, node, stranger, stranger_stat, _turn: turn })
    }

    pub fn has(&self, feature: Feature) -> bool {
        !self.missing.contains(&feature)
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.stranger.wait().unwrap();
    }
}

/// Prints past the test harness, which hides the output of a test that passes.
pub fn say(line: &str) {
    io::stderr().write_all(format!("differential: {line}\n").as_bytes()).unwrap();
}

/// Keeps this thread, and those it starts, on one CPU, so that the caller's node is known.
fn prepare_thread() -> NodeId {
    const PR_FUTEX_HASH: i32 = 78;
    const SET_SLOTS: usize = 1;
    let (mut cpu, mut node) = (0_u32, 0_u32);
    // SAFETY: the pointers are to locals of the right types, and zeroes are an empty CPU set.
    unsafe {
        assert_eq!(libc::syscall(libc::SYS_getcpu, &mut cpu, &mut node, 0_usize), 0);
        let mut cpus = mem::zeroed();
        libc::CPU_SET(cpu as usize, &mut cpus);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&cpus), &cpus), 0);
        // Linux would otherwise resize the private hash as threads start, at a time of its own
        // choosing. A host that refuses has no such hash.
        libc::prctl(PR_FUTEX_HASH, SET_SLOTS, 16_usize, 0_usize, 0_usize);
        // For speed: a short pause is to be short.
        libc::prctl(libc::PR_SET_TIMERSLACK, 1_usize);
    }
    NodeId(node as u16)
}

fn missing(host: &Host, stranger: u32) -> Vec<Feature> {
    let mut memory = 0_u64;
    let word = &raw mut memory as usize;
    let mut named = stranger;
    let entries = [0, word, SIZE_U32, 0, word, SIZE_U32 | PRIVATE];
    let (entries, named) = (entries.as_ptr() as usize, &raw mut named as usize);
    let call = |number: i64, [a, b, c, d]: [usize; 4]| {
        // SAFETY: each call below writes at most the locals above, and none of them waits.
        match unsafe { libc::syscall(number, a, b, c, d, 0_usize, 0_usize) } {
            -1 => -(io::Error::last_os_error().raw_os_error().unwrap() as isize),
            value => value as isize,
        }
    };
    let futex = |word, op| call(libc::SYS_futex, [word, op | PRIVATE, 1, 0]);
    let found = [
        (Feature::Pi, futex(0, LOCK_PI2) == -EFAULT),
        (Feature::Waitv, call(449, [0; 4]) == -EINVAL),
        (Feature::Futex2, call(454, [word, 1, 1, SIZE_U32]) == 0),
        (Feature::Numa, call(454, [word, 1, 1, SIZE_U32 | NUMA | MPOL]) == 0),
        (Feature::WaitClockCheck, futex(word, WAIT | CLOCK_REALTIME) == -ENOSYS),
        (Feature::RequeueFlagsCheck, call(456, [entries, 0, 0, 0]) == -EINVAL),
        (Feature::PrivateOwnerCheck, futex(named, TRYLOCK_PI) == -EPERM),
        (Feature::RobustUnlock, futex(0, WAKE | ROBUST_UNLOCK) == -EFAULT),
        (Feature::Compat, has_compat()),
        (Feature::RealTime, host.prioritize(0, 3).and(host.prioritize(0, 0)).is_ok()),
    ];
    found.into_iter().filter(|(_, is_there)| !is_there).map(|(feature, _)| feature).collect()
}

/// Asks in a child process, since a host without 32-bit calls answers with a fatal signal.
fn has_compat() -> bool {
    // SAFETY: the child makes only system calls, which write nothing.
    unsafe {
        let child = libc::fork();
        assert!(child >= 0);
        if child == 0 {
            libc::prctl(libc::PR_SET_DUMPABLE, 0_usize);
            let wake = [0, WAKE | PRIVATE, 1, 0, 0, 0];
            libc::_exit((int80(240, wake) != 0 || int80(422, wake) != 0).into());
        }
        let mut status = 0;
        libc::waitpid(child, ptr::from_mut(&mut status), 0) == child && status == 0
    }
}
