//! The tests, and the loop that they share.

mod bench;
mod coverage;
mod deliberate;
mod dice;
mod encode;
mod generate;
mod host;
mod layout;
mod ledger;
mod library;
mod round;
mod rules;
mod settle;
mod shrink;
mod step;
mod worker;

use kfutex::linux::Syscall;

use self::bench::{Bench, say};
use self::coverage::Coverage;
use self::encode::Registers;
use self::generate::Generator;
use self::round::{Plant, Round};
use self::shrink::Failure;
use self::step::{Step, command};
use crate::support::abi::*;

const DEFAULT_CALLS: usize = 24_000;
const STEPS_IN_A_ROUND: usize = 150;

/// Runs a round for each seed from `first` on, until it has seen `enough`.
fn explore(
    bench: &Bench,
    first: u64,
    plant: Plant,
    enough: impl Fn(&Coverage) -> bool,
) -> Result<Coverage, Failure> {
    let mut coverage = Coverage::default();
    let mut seed = first;
    while !enough(&coverage) {
        let _seed = SeedOnPanic(seed);
        let (mut round, mut generator) =
            (Round::new(bench, seed, plant), Generator::new(bench, seed));
        let mut script = Vec::new();
        for _ in 0..STEPS_IN_A_ROUND {
            let step = generator.next(&round);
            if let Err(omission) = round.rules().admit(&step) {
                *coverage.omitted.entry(omission).or_default() += 1;
                continue;
            }
            script.push(step.clone());
            match round.take(&step) {
                Ok(states) => coverage.record(&step, &states, &round),
                Err(difference) => return Err(Failure { seed, script, difference }),
            }
        }
        seed = seed.wrapping_add(1);
    }
    Ok(coverage)
}

struct SeedOnPanic(u64);

impl Drop for SeedOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            say(&format!("the panic was with KFUTEX_DIFF_SEED={}", self.0));
        }
    }
}

fn setting<V: std::str::FromStr>(name: &str, default: V) -> V {
    let Ok(text) = std::env::var(name) else { return default };
    text.parse().unwrap_or_else(|_| panic!("{name} is not a number"))
}

#[test]
fn library_matches_linux() {
    let Some(bench) = Bench::new() else { return };
    let (seed, calls) =
        (setting("KFUTEX_DIFF_SEED", 0), setting("KFUTEX_DIFF_CALLS", DEFAULT_CALLS));
    // A run of full length goes on until it has reached everything, which few seeds need.
    let limit = if calls < DEFAULT_CALLS { calls } else { calls.max(5 * DEFAULT_CALLS) };
    let enough =
        |it: &Coverage| it.calls >= limit || it.calls >= calls && it.unreached(&bench).is_empty();
    let coverage = explore(&bench, seed, |_| {}, enough)
        .unwrap_or_else(|failure| panic!("{}", failure.shrink(&bench, |_| {})));
    say(&format!("{} calls in {} steps agree, from seed {seed}", coverage.calls, coverage.steps));
    println!("left out: {:?}", coverage.omitted);

    if calls < DEFAULT_CALLS {
        say("skipped: the check of what was reached, since the run is short");
    } else {
        assert_eq!(coverage.unreached(&bench), [], "the generator never reached these");
    }
}

/// Plants a fault, and returns the report and the names of the steps that it shrinks to.
fn catch(bench: &Bench, plant: Plant) -> (String, Vec<&'static str>) {
    let failure = explore(bench, 0, plant, |it| it.calls >= DEFAULT_CALLS)
        .err()
        .expect("the fault was missed");
    let (seed, failure) = (failure.seed, failure.shrink(bench, plant));
    let report = failure.to_string();
    assert!(report.contains(&format!("KFUTEX_DIFF_SEED={seed}\n")), "{report}");
    let again =
        explore(bench, seed, plant, |it| it.steps > 0).err().expect("the seed does not repeat it");
    assert_eq!(again.shrink(bench, plant).script, failure.script);
    let name = |step: &Step| if let Step::Call(call) = step { call.op.name() } else { "other" };
    (report, failure.script.iter().map(name).collect())
}

fn is(call: &Registers, wanted: usize) -> bool {
    call.syscall == Syscall::Futex && command(call.args[1] & 0xffff_ffff) == wanted
}

#[test]
fn a_wrong_wake_is_caught_and_shrunk() {
    let Some(bench) = Bench::new() else { return };
    let ignore_bitset: Plant = |call| {
        if is(call, WAIT_BITSET) && call.args[5] as u32 != 0 {
            call.args[5] = usize::MAX;
        }
    };
    let (report, steps) = catch(&bench, ignore_bitset);
    assert!(matches!(steps[..], ["WAIT_BITSET", "WAKE_BITSET" | "futex_wake"]), "{report}");
    assert!(report.contains("in the threads"), "{report}");
}

#[test]
fn a_wrong_word_is_caught_and_shrunk() {
    let Some(bench) = Bench::new() else { return };
    let drop_sign_of_operand: Plant = |call| {
        if is(call, WAKE_OP) {
            call.args[5] &= !(1 << 23);
        }
    };
    let (report, steps) = catch(&bench, drop_sign_of_operand);
    assert!(matches!(steps[..], ["WAKE_OP"] | [_, "WAKE_OP"]), "{report}");
    assert!(report.contains("in the word"), "{report}");
}
