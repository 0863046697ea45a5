//! The steps of a script. They name threads by index, so a script can be run again and cut down.

use kfutex::Width;

use super::layout::Place;
use crate::support::abi::*;

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Call(Request),
    /// The program writes a 32-bit word.
    Store {
        addr: usize,
        value: Value,
    },
    /// The program writes a robust list.
    Link(List),
    /// A sleeper gets a signal whose handler has `SA_RESTART`, or not.
    Signal {
        thread: usize,
        restarts: bool,
    },
    /// A thread exits, asleep or not, and a new one takes its index.
    Exit {
        thread: usize,
    },
    /// Zero is normal, and the rest are real-time.
    Prioritize {
        thread: usize,
        priority: u16,
    },
    /// The file's second and third mappings lose their page table entries.
    Evict,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub thread: usize,
    pub abi: Abi,
    pub op: Op,
    /// Goes in every half of a register that the call should ignore.
    pub noise: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Abi {
    Native,
    /// i386, with `futex_time64`.
    Compat,
    /// i386, with the old `futex`.
    CompatTime32,
}

impl Abi {
    pub fn width(self) -> Width {
        if self == Self::Native { Width::Bits64 } else { Width::Bits32 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Futex { op: usize, addr: usize, val: Value, fourth: Fourth, addr2: usize, val3: Value },
    Waitv { at: Place, entries: Vec<Entry>, count: usize, flags: usize, timeout: Timeout },
    Wait { entry: Entry, mask: u64, timeout: Timeout },
    Wake { entry: Entry, mask: u64, count: i32 },
    Requeue { at: Place, entries: [Entry; 2], flags: usize, wakes: i32, moves: i32 },
    SetRobustList { head: Place, length: usize },
    GetRobustList { of: Value, head: usize, length: usize },
    SetTidAddress { addr: usize },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fourth {
    Count(i32),
    Timeout(Timeout),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeout {
    /// `At(0)` is no timeout.
    pub at: Place,
    pub seconds: i64,
    pub nanos: i64,
    /// For the futex2 calls.
    pub clock: i32,
}

/// A `struct futex_waitv`, or the same in registers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub addr: usize,
    pub value: Value,
    pub flags: usize,
    pub reserved: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    Is(u64),
    /// What the word holds at the time.
    Current,
    /// A thread id, with these bits besides.
    Id(Who, u32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Who {
    Thread(usize),
    /// The thread that exited last.
    Departed,
    /// The only thread of another process.
    Stranger,
    /// An id that Linux never gives out.
    Nobody,
}

#[derive(Clone, Debug, PartialEq)]
pub struct List {
    pub thread: usize,
    pub width: Width,
    pub head: Place,
    /// Pointers to links, with the lowest bit set for a PI lock.
    pub entries: Vec<usize>,
    /// Where the last link points, if not at the head.
    pub end: Option<usize>,
    pub offset: i64,
    pub pending: usize,
}

/// A `futex` operation without its flags.
pub fn command(op: usize) -> usize {
    op & !(PRIVATE | CLOCK_REALTIME | ROBUST_UNLOCK | ROBUST_LIST32)
}

impl Op {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Futex { op, .. } => match command(*op) {
                WAIT => "WAIT",
                WAKE => "WAKE",
                REQUEUE => "REQUEUE",
                CMP_REQUEUE => "CMP_REQUEUE",
                WAKE_OP => "WAKE_OP",
                LOCK_PI => "LOCK_PI",
                UNLOCK_PI => "UNLOCK_PI",
                TRYLOCK_PI => "TRYLOCK_PI",
                WAIT_BITSET => "WAIT_BITSET",
                WAKE_BITSET => "WAKE_BITSET",
                WAIT_REQUEUE_PI => "WAIT_REQUEUE_PI",
                CMP_REQUEUE_PI => "CMP_REQUEUE_PI",
                LOCK_PI2 => "LOCK_PI2",
                _ => "unknown",
            },
            Self::Waitv { .. } => "futex_waitv",
            Self::Wait { .. } => "futex_wait",
            Self::Wake { .. } => "futex_wake",
            Self::Requeue { .. } => "futex_requeue",
            Self::SetRobustList { .. } => "set_robust_list",
            Self::GetRobustList { .. } => "get_robust_list",
            Self::SetTidAddress { .. } => "set_tid_address",
        }
    }

    pub fn timeout(&self) -> Option<Timeout> {
        match self {
            Self::Futex { fourth: Fourth::Timeout(timeout), .. }
            | Self::Waitv { timeout, .. }
            | Self::Wait { timeout, .. } => Some(*timeout),
            _ => None,
        }
    }
}
