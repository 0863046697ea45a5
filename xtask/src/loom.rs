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

/// Each build of the models: its feature, and what the names of those that it runs start with.
const BUILDS: [(&str, &[&str]); 3] = [
    ("", &[""]),
    ("withdraws", &["withdraw::"]),
    // Reports of owners take locks, which could hide a missing ordering.
    ("priorities-only", &["chain::", "pi::", "pi_exit::", "requeue_pi::", "steal::", "zircon::"]),
];

/// The seconds that all the models get at the usual bound. It leaves room for a loaded machine.
const TIME_LIMIT: u32 = 480;

#[derive(clap::Args)]
pub struct Args {
    /// Allow this many more preemptions; each takes up to thirty times as long
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u32).range(..=4))]
    deeper: u32,
    /// Run clippy on the models and on the library's loom build instead
    #[arg(long, conflicts_with_all = ["deeper", "filter"])]
    clippy: bool,
    /// Run only the models whose name contains this
    filter: Option<String>,
}

struct Model {
    name: String,
    feature: &'static str,
    program: PathBuf,
}

/// Runs the models, prints a row for each, and fails if any does.
pub fn run(args: &Args) -> Result<()> {
    if args.clippy {
        let mut clippy = cargo(root(), "clippy");
        return run_command(clippy.args([
            "--profile=test",
            "--all-features",
            "--",
            "--deny=warnings",
        ]));
    }
    let filter = args.filter.as_deref().unwrap_or_default();
    let mut models = Vec::new();
    for (feature, modules) in BUILDS {
        let is_in_build = |name: &str| modules.iter().any(|module| name.starts_with(module));
        models.extend(list(feature, |name| name.contains(filter) && is_in_build(name))?);
    }
    ensure!(!models.is_empty(), "no model is named like {filter:?}");

    let started = Instant::now();
    let end = started + Duration::from_secs(u64::from(TIME_LIMIT) * 30_u64.pow(args.deeper));
    let (waiting, passed) = (Mutex::new(models.iter()), Mutex::new(Vec::new()));
    let next = || waiting.lock().unwrap().next();
    let work = || {
        while let Some(model) = next() {
            let (name, started) = (format!("{} {}", model.name, model.feature), Instant::now());
            match explore(model, args.deeper, end) {
                Ok((schedules, bound)) => {
                    let seconds = started.elapsed().as_secs_f64();
                    println!("{name:<82} {bound:>11} {schedules:>9} {seconds:>7.1}");
                    passed.lock().unwrap().push(schedules);
                }
                Err(why) => println!("{name:<82} FAILED: {why:#}"),
            }
        }
    };
    println!("{:<82} {:>11} {:>9} {:>7}", "model", "preemptions", "schedules", "seconds");
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });

    let (passed, all) = (passed.into_inner()?, models.len());
    ensure!(passed.len() == all, "{} of {all} runs failed", all - passed.len());
    let (schedules, seconds) = (passed.iter().sum::<u64>(), started.elapsed().as_secs());
    println!("{all} runs passed: {schedules} schedules in {seconds} s");
    Ok(())
}

/// Builds the models with `feature`, and lists those whose name is `wanted`.
fn list(feature: &'static str, wanted: impl Fn(&str) -> bool) -> Result<Vec<Model>> {
    let program = build(cargo(root(), "test").args(["--profile=loom", "--features", feature]))?;
    let listing = read(limited(60, &program).arg("--list"))?;
    let names =
        listing.lines().filter_map(|line| line.strip_prefix(PREFIX)?.strip_suffix(": test"));
    let model = |name: &str| Model { name: name.to_owned(), feature, program: program.clone() };
    Ok(names.filter(|name| wanted(name)).map(model).collect())
}

/// Runs one model, and returns how many schedules it tried and its bound on preemptions.
fn explore(model: &Model, deeper: u32, end: Instant) -> Result<(u64, String)> {
    let seconds = u32::try_from(end.saturating_duration_since(Instant::now()).as_secs())?;
    ensure!(seconds > 0, "out of time");
    let mut command = limited(seconds, &model.program);
    command.args(["--exact", &format!("{PREFIX}{}", model.name), "--nocapture"]);
    command.env("KFUTEX_LOOM_DEEPER", deeper.to_string());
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
