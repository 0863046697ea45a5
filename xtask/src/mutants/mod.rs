//! Proof that the tests can fail: each chosen fault, put into a copy of the tree, fails its test.
//!
//! All the faults go into the copy together, each behind a switch, so it is built only once.

mod cycles;
mod owners;
mod queues;
mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::loom;
use crate::shell::limited;

#[derive(clap::Args)]
pub struct Args {
    /// Only check that each pattern still occurs exactly once in its function
    #[arg(long)]
    check: bool,
    /// Try only the mutants whose name contains this
    filter: Option<String>,
}

/// One fault, and the test that must catch it.
struct Mutant {
    name: &'static str,
    /// A file under `src/`, and the name of a function in it.
    site: (&'static str, &'static str),
    /// The plain text of a whole expression, which occurs once in the functions of that name.
    pattern: &'static str,
    /// An expression of the same type, or the inside of a block that has it.
    replacement: &'static str,
    catcher: Catcher,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Suite {
    /// The loom models, built with this feature.
    Loom(&'static str),
    /// The program `tests/NAME`.
    Tests(&'static str),
}

/// A test, by its suite and its name there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Catcher(Suite, &'static str);

const fn model(name: &'static str) -> Catcher {
    Catcher(Suite::Loom(""), name)
}

const fn withdrawal_model(name: &'static str) -> Catcher {
    Catcher(Suite::Loom("withdraws"), name)
}

const fn test(program: &'static str, name: &'static str) -> Catcher {
    Catcher(Suite::Tests(program), name)
}

impl Suite {
    fn build(self, tree: &Path) -> Result<PathBuf> {
        let mut cargo;
        match self {
            Self::Loom(feature) => {
                cargo = loom::cargo(tree, "test");
                cargo.args(["--profile=loom", "--features", feature]);
            }
            Self::Tests(name) => {
                cargo = limited(900, env!("CARGO"));
                cargo.current_dir(tree).args(["test", "--quiet", "--package=kfutex"]);
                cargo.args(["--test", name, "--target-dir=target"]);
                cargo.arg("--config=profile.dev.debug=false");
            }
        }
        loom::build(&mut cargo)
    }
}

impl Catcher {
    /// Runs the test in `program` with the mutant `switched_on`, or with none if that is empty.
    /// Returns what it failed with, if it did.
    fn failure(self, tree: &Path, program: &Path, switched_on: &str) -> Result<Option<String>> {
        let prefix = if let Suite::Loom(_) = self.0 { loom::PREFIX } else { "" };
        let mut command = limited(300, program);
        command.current_dir(tree).env("RUST_BACKTRACE", "0").env(source::SWITCH, switched_on);
        let output =
            command.args(["--exact", &format!("{prefix}{}", self.1), "--nocapture"]).output()?;
        if output.status.success() {
            ensure!(String::from_utf8_lossy(&output.stdout).contains(" 1 passed"), "no such test");
            return Ok(None);
        }
        // A time limit or a crash might be the machine's doing, so only a panic counts.
        let errors = String::from_utf8_lossy(&output.stderr);
        let after_panic = errors.lines().skip_while(|line| !line.contains("panicked at")).skip(1);
        match after_panic.map(str::trim).find(|line| !line.is_empty()) {
            Some(message) => Ok(Some(message.chars().take(60).collect())),
            None => bail!("the test ended with {}, but no panic", output.status),
        }
    }
}

/// Tries the mutants, prints a row for each, and fails unless every one is caught.
pub fn run(args: &Args) -> Result<()> {
    let all: Vec<_> =
        [queues::MUTANTS, owners::MUTANTS, cycles::MUTANTS].into_iter().flatten().collect();
    let names: BTreeSet<_> = all.iter().map(|mutant| mutant.name).collect();
    ensure!(names.len() == all.len(), "two mutants have one name");
    let files = source::with_switches(&all)?;
    if args.check {
        println!("{} patterns match", all.len());
        return Ok(());
    }
    let filter = args.filter.as_deref().unwrap_or_default();
    let chosen: Vec<_> = all.into_iter().filter(|mutant| mutant.name.contains(filter)).collect();
    ensure!(!chosen.is_empty(), "no mutant is named like {filter:?}");
    let tree = source::copy_tree(&files)?;
    let suites: BTreeSet<_> = chosen.iter().map(|mutant| mutant.catcher.0).collect();
    let programs = suites.into_iter().map(|suite| Ok((suite, suite.build(&tree)?)));
    let programs = programs.collect::<Result<BTreeMap<_, _>>>()?;

    let (mut misses, mut sound) = (0, BTreeSet::new());
    println!("{:<54} {:<66} result", "mutant", "test");
    for &Mutant { name, catcher, .. } in chosen.iter().copied() {
        let run = |switched_on| catcher.failure(&tree, &programs[&catcher.0], switched_on);
        let mut catch = || {
            let failure = run(name)?.context("it survived")?;
            if !sound.contains(&catcher) {
                ensure!(run("")?.is_none(), "the test fails with no mutant too");
                sound.insert(catcher);
            }
            Ok(format!("caught: {failure}"))
        };
        let result = catch().unwrap_or_else(|why| {
            misses += 1;
            format!("FAILED: {why:#}")
        });
        println!("{name:<54} {:<66} {result}", catcher.1);
    }
    ensure!(misses == 0, "{misses} of {} mutants were not caught", chosen.len());
    println!("{} mutants caught", chosen.len());
    Ok(())
}
