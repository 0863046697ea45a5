//! The targets in `fuzz/`, under libFuzzer with AddressSanitizer and overflow checks.

use std::process::Command;

use anyhow::Result;

use crate::debian;
use crate::shell::{self, limited, read, root, scratch};

const CARGO_FUZZ: &str = "cargo-fuzz@0.13.2";

#[derive(clap::Args)]
pub struct Args {
    /// How long to run each target
    #[arg(long, default_value_t = 60)]
    seconds: u32,
    /// Check the targets' format and lints, and run nothing
    #[arg(long, conflicts_with_all = ["seconds", "targets"])]
    lint: bool,
    /// The targets to run [default: all]
    targets: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    if args.lint {
        return lint();
    }
    install()?;
    let mut targets = args.targets.clone();
    if targets.is_empty() {
        targets.extend(read(&mut cargo_fuzz(60, "list"))?.lines().map(String::from));
    }
    for target in &targets {
        // The corpus grows from run to run. An input that fails is left beside it.
        let (dir, corpus) = (scratch("fuzz")?, scratch(&format!("fuzz/corpus/{target}"))?);
        shell::run(
            cargo_fuzz(args.seconds.saturating_add(900), "run")
                .args(["--debug-assertions", "--codegen-units=16", target])
                .arg(corpus)
                .args(["--", "-timeout=20", "-max_len=1024", "-print_final_stats=1"])
                .arg(format!("-max_total_time={}", args.seconds.max(1)))
                .arg(format!("-artifact_prefix={}/{target}-", dir.display())),
        )?;
    }
    Ok(())
}

fn install() -> Result<()> {
    debian::install(&["g++"])?;
    if !cargo_fuzz(60, "--version").output()?.status.success() {
        shell::run(limited(900, "cargo").args(["install", "--locked", CARGO_FUZZ]))?;
    }
    Ok(())
}

fn cargo_fuzz(seconds: u32, action: &str) -> Command {
    let mut command = limited(seconds, "cargo");
    // Sanitizers are not stable yet.
    command.args(["fuzz", action]).env("RUSTC_BOOTSTRAP", "1");
    command
}

fn lint() -> Result<()> {
    let cargo = |args: &[&str]| {
        shell::run(limited(600, "cargo").current_dir(root().join("fuzz")).args(args))
    };
    cargo(&["fmt", "--check"])?;
    cargo(&["clippy", "--quiet", "--no-default-features", "--", "--deny", "warnings"])
}
