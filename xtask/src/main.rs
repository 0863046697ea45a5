//! Development commands: `cargo xtask --help` lists them.

mod conformance;
mod cross;
mod debian;
mod fuzz;
mod kernel;
mod loom;
mod mutants;
mod sanitize;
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
    /// Build the library for four bare-metal targets, and lint the reference kernel
    Cross,
    /// Fuzz the ABI decoders and the robust-list walk
    Fuzz(fuzz::Args),
    /// Boot the reference kernel under QEMU, and run a program or the kernel's suite
    Kernel(kernel::Options),
    /// Check the library's concurrency with the loom models
    Loom(loom::Args),
    /// Break the library in chosen ways, and check that a test catches each
    Mutants(mutants::Args),
    /// Run the stress tests under AddressSanitizer and ThreadSanitizer
    Sanitize(sanitize::Args),
}

fn main() -> Result<ExitCode> {
    match Command::parse() {
        Command::Conformance(args) => conformance::run(&args)?,
        Command::Cross => cross::check()?,
        Command::Fuzz(args) => fuzz::run(&args)?,
        Command::Kernel(options) => return kernel::main(&options),
        Command::Loom(args) => loom::run(&args)?,
        Command::Mutants(args) => mutants::run(&args)?,
        Command::Sanitize(args) => sanitize::run(&args)?,
    }
    Ok(ExitCode::SUCCESS)
}
