//! The loom models in `tests/loom`, each in a process of its own.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::shell::{limited, read, root, run as run_command};

/// What the names of the models start with.
pub const PREFIX: &str = "models::";

/// The seconds that all the models get at the usual bound. It leaves room for a loaded machine.
const TIME_LIMIT: u32 = 480;

#[derive(clap::Args)]
pub struct Args {
    /// Allow this many more preemptions; each takes about eight times as long
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u32).range(..=6))]
    deeper: u32,
    /// Run clippy on the models and on the library's loom build instead
    #[arg(long, conflicts_with_all = ["deeper", "filter"])]
    clippy: bool,
    /// Run only the models whose name contains this
    filter: Option<String>,
}

/// Runs the models, prints a row for each, and fails if any does.
pub fn run(args: &Args) -> Result<()> {
    if args.clippy {
        let mut clippy = cargo(root(), "clippy");
        return run_command(clippy.args(["--profile=test", "--", "--deny=warnings"]));
    }
    let program = build(cargo(root(), "test").arg("--profile=loom"))?;
    let filter = args.filter.as_deref().unwrap_or_default();
    let listing = read(limited(60, &program).args(["--list", filter]))?;
    let models: Vec<_> = listing.lines().filter_map(|line| line.strip_suffix(": test")).collect();
    ensure!(!models.is_empty(), "no model is named like {filter:?}");

    let started = Instant::now();
    let end = started + Duration::from_secs(u64::from(TIME_LIMIT) * 8_u64.pow(args.deeper));
    let (waiting, passed) = (Mutex::new(models.iter()), Mutex::new(Vec::new()));
    let next = || waiting.lock().unwrap().next();
    let work = || {
        while let Some(model) = next() {
            let (name, started) = (model.trim_start_matches(PREFIX), Instant::now());
            match explore(&program, model, args.deeper, end) {
                Ok((schedules, bound)) => {
                    let seconds = started.elapsed().as_secs_f64();
                    println!("{name:<68} {bound:>11} {schedules:>9} {seconds:>7.1}");
                    passed.lock().unwrap().push(schedules);
                }
                Err(why) => println!("{name:<68} FAILED: {why:#}"),
            }
        }
    };
    println!("{:<68} {:>11} {:>9} {:>7}", "model", "preemptions", "schedules", "seconds");
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });

    let (passed, all) = (passed.into_inner()?, models.len());
    ensure!(passed.len() == all, "{} of {all} models failed", all - passed.len());
    let (schedules, seconds) = (passed.iter().sum::<u64>(), started.elapsed().as_secs());
    println!("{all} models passed: {schedules} schedules in {seconds} s");
    Ok(())
}

/// Runs one model, and returns how many schedules it tried and its bound on preemptions.
fn explore(program: &Path, model: &str, deeper: u32, end: Instant) -> Result<(u64, String)> {
    let seconds = u32::try_from(end.saturating_duration_since(Instant::now()).as_secs())?;
    ensure!(seconds > 0, "out of time");
    let mut command = limited(seconds, program);
    command.args(["--exact", model, "--nocapture"]).env("KFUTEX_LOOM_DEEPER", deeper.to_string());
    let output = read(&mut command)?;
    let figures = output.lines().find_map(|line| line.split_once("explored: ")?.1.split_once(' '));
    let (schedules, bound) = figures.context("it explored nothing")?;
    Ok((schedules.parse()?, bound.to_owned()))
}

/// A cargo command for the models of the source tree at `tree`.
pub fn cargo(tree: &Path, subcommand: &str) -> Command {
    let mut command = limited(900, env!("CARGO"));
    command.current_dir(tree).env("RUSTFLAGS", "--cfg kfutex_loom");
    command.env_remove("CARGO_ENCODED_RUSTFLAGS");
    command.args([subcommand, "--quiet", "--package=kfutex-loom", "--lib"]);
    command.arg("--target-dir=target/loom");
    command
}

/// Builds the one test program that the command `cargo_test` names, and returns its path.
pub fn build(cargo_test: &mut Command) -> Result<PathBuf> {
    let messages = read(cargo_test.args(["--no-run", "--message-format=json-render-diagnostics"]))?;
    let mut messages = messages.lines().flat_map(serde_json::from_str::<serde_json::Value>);
    let program = messages.find_map(|message| message["executable"].as_str().map(PathBuf::from));
    program.context("cargo built no test program")
}
