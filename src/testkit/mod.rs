//! Checks that a kernel runs at boot against its own [`Mm`](crate::Mm), [`Task`](crate::Task) and lock.
//!
//! The kernel implements [`Harness`] and calls [`run`]. Three methods are required. Each further
//! one turns skipped checks into real ones.
//!
//! ```
//! use std::time::Duration;
//!
//! use kfutex::hosted::{Machine, PAGE_SIZE, Space, Thread};
//! use kfutex::testkit::{self, Harness, Memory};
//! use kfutex::{SpinLock, UserAddr};
//!
//! struct Scratch(Space);
//!
//! impl Harness for Scratch {
//!     type Task = Thread;
//!     type Lock = SpinLock;
//!
//!     fn spawn(&self, body: impl FnOnce(&Thread) + Send + 'static) {
//!         let task = self.0.thread();
//!         std::thread::spawn(move || body(&task));
//!     }
//!
//!     fn sleep(&self, duration: Duration) {
//!         std::thread::sleep(duration);
//!     }
//!
//!     fn map(&self, memory: Memory, bytes: usize) -> Option<UserAddr> {
//!         (memory == Memory::Private).then(|| self.0.map(bytes.div_ceil(PAGE_SIZE)))
//!     }
//! }
//!
//! let summary = testkit::run(Scratch(Machine::new().space()), |report| println!("{report}"));
//! assert_eq!(summary.failed, 0);
//! ```
//!
//! A failure reads like this:
//!
//! ```text
//! FAIL unpark-before-park
//!      rule:  An unpark between prepare_park and park ends that park.
//!      found: the check did not finish
//!      fix:   Have unpark leave a token that park consumes, or clear a mark that prepare_park set.
//! ```
//!
//! Read failures from the top, since later checks rely on the hooks that earlier ones cover.
//!
//! Each check runs on a task of its own while the caller watches. One that hangs is reported after
//! [`Harness::patience`], and its tasks are left behind. A hook can still hang the whole machine,
//! say with interrupts off on the only CPU: [`run_selected`] tells which check was starting.
//!
//! The checks that race two tasks can miss a fault, above all on one CPU. A kernel that makes only
//! async calls says so in [`Harness::is_async`], and needs threads to run the kit.

mod access;
mod clocks;
mod harness;
mod identity;
mod keys;
mod lending;
mod locking;
mod memory;
mod namespaces;
mod parking;
mod probe;
mod report;
mod signals;
mod sleeper;

use alloc::sync::Arc;

pub use self::harness::{Harness, Memory};
use self::probe::Check;
pub use self::report::{Report, Summary, Verdict};

/// Runs every check, and passes each result to `report` as it comes.
///
/// Call it with no lock held, from anywhere that can [`spawn`](Harness::spawn) and
/// [`sleep`](Harness::sleep). It allocates, and leaves less than 1 MiB of scratch memory mapped.
pub fn run<H: Harness>(harness: H, report: impl FnMut(&Report)) -> Summary {
    run_selected(harness, |_| true, report)
}

/// As [`run`], but asks `select` about each check's name just before it would start. Those refused
/// are neither reported nor counted.
pub fn run_selected<H: Harness>(
    harness: H,
    mut select: impl FnMut(&str) -> bool,
    mut report: impl FnMut(&Report),
) -> Summary {
    let groups: [&[Check<H>]; 9] = [
        &const { identity::checks() },
        &const { memory::checks() },
        &const { keys::checks() },
        &const { parking::checks() },
        &const { clocks::checks() },
        &const { signals::checks() },
        &const { locking::checks() },
        &const { lending::checks() },
        &const { namespaces::checks() },
    ];
    let harness = Arc::new(harness);
    let mut summary = Summary::default();
    for check in groups.into_iter().flatten().filter(|check| select(check.name)) {
        let verdict = check.run(&harness);
        summary.count(&verdict);
        report(&Report { name: check.name, rule: check.rule, verdict });
    }
    summary
}
