//! Development commands: `cargo xtask --help` lists them.

mod conformance;
mod debian;
mod selftests;
mod shell;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Development commands for kfutex.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Run Linux's selftests and real programs under kfutex-run
    Conformance(conformance::Args),
}

fn main() -> Result<ExitCode> {
    match Command::parse() {
        Command::Conformance(args) => conformance::run(&args)?,
    }
    Ok(ExitCode::SUCCESS)
}
