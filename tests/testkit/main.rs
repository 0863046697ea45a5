//! The test kit passes sound kernels, and names the flaw of each broken one.

#[path = "../support/mod.rs"]
mod support;

mod flaw;
mod flawed;
mod flawed_mm;
mod flawed_task;

use std::collections::BTreeSet;
use std::time::Duration;

use kfutex::hosted::{Machine, Space, Thread};
use kfutex::testkit::{self, Harness, Memory, Report, Verdict};
use kfutex::{Clock, SpinLock, Task, UserAddr};

use crate::flaw::{FLAWS, Flaw, Symptom};
use crate::flawed::{BigLock, NoLock, Rig, SoundRig};
use crate::support::harness::{Hosted, start};

const HUNG: &str = "the check did not finish";
const AMPLE: Duration = Duration::from_secs(60);

/// Runs every check, and returns the names of those skipped. None may fail.
fn skips_of(harness: impl Harness) -> Vec<&'static str> {
    let (mut skipped, mut reports) = (Vec::new(), 0);
    let summary = testkit::run(harness, |report| {
        println!("{report}");
        reports += 1;
        if matches!(report.verdict, Verdict::Skipped { .. }) {
            skipped.push(report.name);
        }
    });
    let expected =
        format!("{} passed, {} skipped, 0 failed", reports - skipped.len(), skipped.len());
    assert_eq!(summary.to_string(), expected);
    skipped
}

fn run_one(harness: impl Harness, check: &str) -> Report {
    let mut reports = Vec::new();
    let summary = testkit::run_selected(harness, |name| name == check, |r| reports.push(r.clone()));
    let [report] = reports.try_into().unwrap();
    assert_eq!(summary.failed, usize::from(matches!(report.verdict, Verdict::Failed { .. })));
    report
}

fn finding(report: &Report) -> &str {
    match &report.verdict {
        Verdict::Failed { found, .. } => found,
        _ => panic!("not a failure: {report}"),
    }
}

#[test]
fn hosted_passes_and_gets_its_date_back() {
    let harness = Hosted::new();
    let observer = harness.space().thread();
    let before = observer.now(Clock::Realtime).0;
    assert_eq!(skips_of(harness), ["lend-memory"], "hosted uses the heap");
    let moved = observer.now(Clock::Realtime).0.abs_diff(before);
    assert!(Duration::from_nanos(moved) < Duration::from_secs(1800));
}

#[test]
fn the_flawed_kernel_passes_everything_without_its_flaws() {
    assert_eq!(skips_of(SoundRig::new(Flaw::None, AMPLE)), [""; 0]);
}

#[test]
fn an_async_kernel_is_asked_for_no_blocking_hook() {
    let skipped = skips_of(SoundRig::new(Flaw::None, AMPLE).asynchronous());
    let is_about_parking = |name: &&str| {
        ["park", "timer", "deadline"].iter().any(|part| name.contains(part)) || *name == "signal"
    };
    assert!(skipped.contains(&"unpark") && skipped.iter().all(is_about_parking), "{skipped:?}");
    assert!(!skipped.contains(&"async-deadline"));
}

#[test]
fn every_check_has_a_flaw_to_catch() {
    let mut checks = BTreeSet::new();
    let list = |name: &str| {
        assert!(checks.insert(name.to_owned()), "two checks are called {name}");
        false
    };
    assert_eq!(testkit::run_selected(Hosted::new(), list, |_| {}), Default::default());
    assert_eq!(checks, FLAWS.iter().map(|(_, _, check)| check.to_string()).collect());
}

fn is_caught(flaw: Flaw, symptom: Symptom, check: &str) {
    let patience = if symptom == Symptom::Hangs { Duration::from_millis(1500) } else { AMPLE };
    let attempt = |_| match flaw {
        Flaw::LockExcludesNobody => run_one(Rig::<NoLock>::new(flaw, patience), check),
        Flaw::OneBigLock => run_one(Rig::<BigLock>::new(flaw, patience), check),
        Flaw::AsyncFaultDropsWaker | Flaw::AsyncFaultOnlyReads | Flaw::AsyncKeyIsDefault => {
            run_one(SoundRig::new(flaw, patience).asynchronous(), check)
        }
        _ => run_one(SoundRig::new(flaw, patience), check),
    };
    // On a busy machine two tasks may fail to meet, and the kit allows itself to miss a race.
    let report = (0..500).map(attempt).find(|report| report.verdict != Verdict::Passed);
    let report = report.unwrap_or_else(|| panic!("{check} passes with {flaw:?}"));
    println!("{flaw:?}:\n{report}");
    assert_eq!(finding(&report) == HUNG, symptom == Symptom::Hangs, "{flaw:?}: {report}");
}

#[test]
fn a_hook_that_errs_fails_its_check() {
    for &(flaw, symptom, check) in FLAWS.iter().filter(|entry| entry.1 == Symptom::Errs) {
        is_caught(flaw, symptom, check);
    }
}

#[test]
fn a_hook_that_hangs_fails_its_check() {
    std::thread::scope(|scope| {
        for &(flaw, symptom, check) in FLAWS.iter().filter(|entry| entry.1 == Symptom::Hangs) {
            scope.spawn(move || is_caught(flaw, symptom, check));
        }
    });
}

#[test]
fn a_failure_shows_the_rule_the_finding_and_the_fix() {
    let text = run_one(SoundRig::new(Flaw::LoadFaults, AMPLE), "no-fault-under-lock").to_string();
    let expected = "\
FAIL no-fault-under-lock
     rule:  The try_ hooks fail on an absent page, unless the lock allows page faults.
     found: try_load read an absent page
     fix:   Turn page-fault handling off around the access, and leave the page to fault_in.";
    assert_eq!(text, expected);
}

/// A harness with the required methods alone, each of which can be left undone.
struct Bare {
    space: Space,
    spawns: bool,
    maps: bool,
}

impl Bare {
    fn new() -> Self {
        Self { space: Machine::new().space(), spawns: true, maps: true }
    }
}

impl Harness for Bare {
    type Task = Thread;
    type Lock = SpinLock;

    fn spawn(&self, body: impl FnOnce(&Thread) + Send + 'static) {
        if self.spawns {
            start(self.space.thread(), body);
        }
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn map(&self, memory: Memory, bytes: usize) -> Option<UserAddr> {
        (self.maps && memory == Memory::Private).then(|| self.space.map(bytes.div_ceil(4096)))
    }
}

#[test]
fn an_absent_ability_is_a_reported_skip() {
    let skipped = skips_of(Bare::new());
    for check in ["fault-in", "copy-on-write", "signal", "key-offset", "atomic-against-programs"] {
        assert!(skipped.contains(&check), "{check} was not skipped");
    }
    let report = run_one(Bare::new(), "fault-in");
    assert_eq!(report.to_string(), "skip fault-in: needs Harness::evict");
}

#[test]
fn a_broken_harness_is_a_failure() {
    let report = run_one(Bare { spawns: false, ..Bare::new() }, "task-id");
    assert_eq!(finding(&report), "a task panicked, or never ran");
    let report = run_one(Bare { maps: false, ..Bare::new() }, "compare-exchange");
    assert_eq!(finding(&report), "Harness::map gave no Memory::Private");
}
