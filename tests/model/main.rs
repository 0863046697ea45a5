//! Random sequences of calls, run on the library and on a plain model, and compared at each step.
//!
//! Every wait is a future that the test polls by hand, so a sequence always runs the same way. A
//! failure is shrunk, and printed with its seed. `KFUTEX_SEED` and `KFUTEX_CASES` choose other runs.

#[path = "../support/mod.rs"]
mod support;

mod calls;
mod layout;
mod model;
mod request;
mod run;
mod script;

use std::cell::RefCell;
use std::panic::catch_unwind;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, RngSeed, TestError, TestRunner};

use crate::layout::{Setup, Tables};
use crate::run::{Run, Seen};
use crate::script::Step;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

/// Removes runs of steps until the failure needs every one. Proptest tries each step only once.
fn prune(setup: Setup, mut steps: Vec<Step>) -> Vec<Step> {
    let without = |steps: &[Step], at: usize, count: usize| {
        let rest = [&steps[..at], steps.get(at + count..)?].concat();
        catch_unwind(|| Run::play(setup, &rest, &mut Seen::new())).is_err().then_some(rest)
    };
    while let Some(shorter) =
        (1..=3).find_map(|count| (0..steps.len()).find_map(|at| without(&steps, at, count)))
    {
        steps = shorter;
    }
    steps
}

/// Runs sequences of `step`, which between them must bring about every one of `events`.
fn check(setup: Setup, step: impl Strategy<Value = Step>, cases: u32, events: &[&str]) {
    let seed = setting("KFUTEX_SEED").unwrap_or(setup.tables as u64);
    let config = Config {
        cases: setting("KFUTEX_CASES").map_or(if cfg!(miri) { 1 } else { cases }, |n| n as u32),
        rng_algorithm: RngAlgorithm::XorShift,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_iters: 20_000,
        ..Config::default()
    };
    let (cases, seen) = (config.cases, RefCell::new(Seen::new()));
    let result = TestRunner::new(config).run(&vec(step, 0..200), |steps| {
        Run::play(setup, &steps, &mut seen.borrow_mut());
        Ok(())
    });
    if let Err(TestError::Fail(_, steps)) = result {
        let steps = prune(setup, steps);
        println!("KFUTEX_SEED={seed} KFUTEX_CASES={cases}, {setup:?} fails on:");
        steps.iter().for_each(|step| println!("    {step:?}"));
        Run::play(setup, &steps, &mut Seen::new());
        panic!("the failure did not come again");
    }
    result.unwrap();
    let seen = seen.into_inner();
    println!("KFUTEX_SEED={seed}, {cases} sequences, {setup:?}: {seen:#?}");
    for event in events {
        assert!(cfg!(miri) || seen.contains_key(*event), "no sequence came to `{event}`");
    }
}

fn check_plain(tables: Tables) {
    let events = [
        "Wait: Ok",
        "Wait: Mismatch",
        "Wait: TimedOut",
        "Wait: Interrupted",
        "Waitv: Ok",
        "Requeue: Mismatch",
        "a waiter moved to another table",
        "a waiter overtaken",
        "a waiter skipped by a bitset",
        "a node written back",
    ];
    check(Setup { tables, tasks: 20, owner_locks: 1 }, script::plain(), 200, &events);
}

fn check_graph(tables: Tables, owner_locks: usize) {
    let events = [
        "Lock: Ok",
        "Lock: Deadlock",
        "Lock: NoSuchTask",
        "Lock: Invalid",
        "Lock: TimedOut",
        "WaitRequeue: Ok",
        "WaitRequeue: Busy",
        "RequeueToLock: Deadlock",
        "NamedWait: Ok",
        "a boost through three owners",
        "a boost through both ABIs",
        "a Zircon link that closes a cycle",
        "a cut link that lends again",
        "a boost of a pending owner",
        "a pending owner that gave up",
        "a steal after an unlock",
        "a steal after an exit",
        "a steal by a requeue",
        "a waiter that changed place",
    ];
    check(Setup { tables, tasks: 8, owner_locks }, script::graph(), 400, &events);
}

#[test]
fn plain_calls_on_one_bucket() {
    check_plain(Tables::OneBucket);
}

#[test]
fn plain_calls_on_the_default_table() {
    check_plain(Tables::Default);
}

#[test]
fn plain_calls_on_tables_per_process() {
    check_plain(Tables::PerProcess);
}

#[test]
fn the_graph_on_one_bucket() {
    check_graph(Tables::OneBucket, 1);
}

#[test]
fn the_graph_on_the_default_table() {
    check_graph(Tables::Default, 64);
}

#[test]
fn the_graph_on_tables_per_process() {
    check_graph(Tables::PerProcess, 3);
}

#[test]
fn plain_calls_and_the_graph_on_the_same_words() {
    let setup = Setup { tables: Tables::OneBucket, tasks: 12, owner_locks: 2 };
    let events = ["Wake: Invalid", "Requeue: Invalid", "Unlock: Invalid"];
    check(setup, prop_oneof![script::plain(), script::graph()], 300, &events);
}

#[test]
fn crowds_of_more_than_a_batch() {
    let setup = Setup { tables: Tables::OneBucket, tasks: 40, owner_locks: 4 };
    let events = [
        "a wake of more than a batch",
        "a Zircon wake of more than a batch",
        "an owner of more than a batch",
    ];
    check(setup, script::crowds(), 30, &events);
}
