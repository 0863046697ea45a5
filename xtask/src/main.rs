//! Development commands: `cargo xtask --help` lists them.

mod debian;
mod selftests;
mod shell;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Development commands for kfutex.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {}

fn main() -> Result<ExitCode> {
    match Command::parse() {}
}
