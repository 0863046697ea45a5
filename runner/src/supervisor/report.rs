//! `--stats` and `--trace`.

use std::collections::BTreeMap;
use std::fmt::Arguments;

use nix::errno::Errno;
use nix::libc;

use crate::host::abi::{Call, Sys};
use crate::host::tracee::{Tracee, restart};
use crate::{Options, say};

/// The operations of `futex`, by number.
const OPERATIONS: [&str; 14] = [
    "FUTEX_WAIT",
    "FUTEX_WAKE",
    "FUTEX_FD",
    "FUTEX_REQUEUE",
    "FUTEX_CMP_REQUEUE",
    "FUTEX_WAKE_OP",
    "FUTEX_LOCK_PI",
    "FUTEX_UNLOCK_PI",
    "FUTEX_TRYLOCK_PI",
    "FUTEX_WAIT_BITSET",
    "FUTEX_WAKE_BITSET",
    "FUTEX_WAIT_REQUEUE_PI",
    "FUTEX_CMP_REQUEUE_PI",
    "FUTEX_LOCK_PI2",
];

/// The flags by which an unlock clears the robust list's pending slot, its fifth argument.
const ROBUST_UNLOCK: i32 = 0x200;
const ROBUST_LIST32: i32 = 0x400;

pub struct Report {
    stats: bool,
    trace: bool,
    counts: BTreeMap<&'static str, u64>,
}

impl Report {
    pub fn new(options: &Options) -> Self {
        Self { stats: options.stats, trace: options.trace, counts: BTreeMap::new() }
    }

    pub fn began(&mut self, call: &Call) {
        *self.counts.entry(describe(call).0).or_default() += 1;
    }

    pub fn blocked(&self, thread: Tracee, call: &Call) {
        self.trace(thread, call, format_args!("..."));
    }

    pub fn ended(&self, thread: Tracee, call: &Call, result: i64) {
        match result {
            0.. => self.trace(thread, call, format_args!("= {result}")),
            restart::SYS => self.trace(thread, call, format_args!("= ERESTARTSYS")),
            restart::NOINTR => self.trace(thread, call, format_args!("= ERESTARTNOINTR")),
            restart::NOHAND => self.trace(thread, call, format_args!("= ERESTARTNOHAND")),
            _ => self.trace(thread, call, format_args!("= {:?}", Errno::from_raw(-result as i32))),
        }
    }

    fn trace(&self, thread: Tracee, call: &Call, outcome: Arguments<'_>) {
        if self.trace {
            let (name, arity) = describe(call);
            let args: Vec<String> =
                call.args[..arity].iter().map(|arg| format!("{arg:#x}")).collect();
            say(format_args!("[{thread}] {name}({}) {outcome}", args.join(", ")));
        }
    }

    pub fn finish(&self) {
        if self.stats {
            for (name, count) in &self.counts {
                say(format_args!("{name} {count}"));
            }
            say(format_args!("total {}", self.counts.values().sum::<u64>()));
        }
    }
}

/// A call's name, and how many of its arguments have a meaning.
fn describe(call: &Call) -> (&'static str, usize) {
    match call.sys {
        Sys::Futex | Sys::FutexTime32 => {
            let op = call.args[1] as i32;
            let operation = op & libc::FUTEX_CMD_MASK & !(ROBUST_UNLOCK | ROBUST_LIST32);
            let arity = match operation {
                libc::FUTEX_UNLOCK_PI | libc::FUTEX_WAKE if op & ROBUST_UNLOCK != 0 => 5,
                libc::FUTEX_UNLOCK_PI | libc::FUTEX_TRYLOCK_PI => 2,
                libc::FUTEX_WAKE => 3,
                libc::FUTEX_WAIT | libc::FUTEX_LOCK_PI | libc::FUTEX_LOCK_PI2 => 4,
                libc::FUTEX_REQUEUE | libc::FUTEX_WAIT_REQUEUE_PI => 5,
                _ => 6,
            };
            (OPERATIONS.get(operation as usize).unwrap_or(&"futex"), arity)
        }
        Sys::FutexWaitv => ("futex_waitv", 5),
        Sys::FutexWait => ("futex_wait", 6),
        Sys::FutexWake => ("futex_wake", 4),
        Sys::FutexRequeue => ("futex_requeue", 4),
        Sys::SetRobustList => ("set_robust_list", 2),
        Sys::GetRobustList => ("get_robust_list", 3),
        _ => ("set_tid_address", 1),
    }
}
