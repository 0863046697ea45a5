//! Other people's programs and tests, run under `kfutex-run`.

mod cases;

use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, bail, ensure};

use crate::shell::{limited, read, root, run as run_command, scratch};
use cases::{CASES, Case, Plan};

#[derive(clap::Args)]
pub struct Args {
    /// Run the cases on the host's own futexes instead, as a baseline
    #[arg(long)]
    native: bool,
    /// Run only the cases whose name contains this
    filter: Option<String>,
}

/// Runs the cases, prints a row for each, and fails if any misses.
pub fn run(args: &Args) -> Result<()> {
    ensure!(
        cfg!(all(target_os = "linux", target_arch = "x86_64")),
        "the runner works only on x86-64 Linux"
    );
    let filter = args.filter.as_deref().unwrap_or_default();
    let chosen = CASES.iter().filter(|case| case.name.contains(filter));
    let dir = scratch("conformance")?;
    let plans: Vec<(&Case, Plan)> =
        chosen.map(|case| Ok((case, (case.prepare)(&dir)?))).collect::<Result<_>>()?;
    ensure!(!plans.is_empty(), "no case is named like {filter:?}");

    let runner = root().join("target/debug/kfutex-run");
    let runner = (!args.native).then_some(runner.as_path());
    if runner.is_some() {
        run_command(limited(900, env!("CARGO")).args([
            "build",
            "--quiet",
            "--package=kfutex-run",
            "--target-dir=target",
        ]))?;
    }

    let mut misses = 0;
    println!("{:<24} {:<7} {:>7} {:>9}", "case", "result", "seconds", "calls");
    for (case, plan) in &plans {
        let name = case.name;
        if let Some(why) = plan.obstacle() {
            println!("{name:<24} skipped ({why})");
            continue;
        }
        let log = dir.join(format!("{name}.log"));
        let started = Instant::now();
        let outcome = judge(plan, runner, &log);
        let seconds = started.elapsed().as_secs_f64();
        match outcome {
            Ok(calls) => println!("{name:<24} {:<7} {seconds:>7.1} {calls:>9}", "ok"),
            Err(why) => {
                misses += 1;
                println!("{name:<24} {:<7} {seconds:>7.1} {why}; see {}", "FAILED", log.display());
            }
        }
    }
    ensure!(misses == 0, "{misses} of {} cases failed", plans.len());
    Ok(())
}

/// Runs one case with its output in `log`, and returns how many calls the runner served.
fn judge(plan: &Plan, runner: Option<&Path>, log: &Path) -> Result<String> {
    // Python's tests take a minute and a half, and several times that on a busy host.
    let mut command = limited(900, runner.unwrap_or(Path::new("env")));
    if runner.is_some() {
        command.args(["--stats", "--"]);
    }
    let file = File::create(log)?;
    command.args(&plan.command).current_dir(log.with_file_name(""));
    let status = command.stdout(file.try_clone()?).stderr(file).status()?;
    ensure!(status.success(), "{status}");

    let output = String::from_utf8_lossy(&fs::read(log)?).into_owned();
    for &(start, expected) in &plan.lines {
        let found = output.lines().filter(|line| line.starts_with(start)).count();
        ensure!(found == expected, "{found} lines start with {start:?}, not {expected}");
    }
    let total = output.lines().last().and_then(|line| line.strip_prefix("total "));
    match (runner, total) {
        (None, _) => Ok("-".to_owned()),
        (Some(_), None | Some("0")) => bail!("the runner served no call"),
        (Some(_), Some(calls)) => Ok(calls.to_owned()),
    }
}

/// Whether `command` can be run and succeeds.
fn succeeds(command: &[&str]) -> bool {
    let output = limited(30, "env").args(command).output();
    output.is_ok_and(|output| output.status.success())
}

/// The single line that `command` prints.
fn answer(command: &[&str]) -> Result<String> {
    Ok(read(limited(30, "env").args(command))?.trim().to_owned())
}
