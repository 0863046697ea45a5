//! Development commands: `cargo xtask --help` lists them.

mod api;
mod bench;
mod c;
mod conformance;
mod cross;
mod debian;
mod dist;
mod fuzz;
mod kernel;
mod linux;
mod loom;
mod mutants;
mod oldest;
mod package;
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
    /// Compare the public API with its committed listing
    Api(api::Args),
    /// Time the library beside its peers, and measure its stack and code
    Bench(bench::Args),
    /// Check the C interface and its package
    C(c::Args),
    /// Run Linux's selftests and real programs under kfutex-run
    Conformance(conformance::Args),
    /// Build the library for four bare-metal targets and with no allocator, and lint the reference kernel
    Cross,
    /// Build the package for C and C++ kernels, under target/dist
    Dist(dist::Args),
    /// Fuzz the ABI decoders and the robust-list walk
    Fuzz(fuzz::Args),
    /// Install those of these Debian packages that are absent
    Install { packages: Vec<String> },
    /// Boot the reference kernel under QEMU, and run a program or the kernel's suite
    Kernel(kernel::Options),
    /// Boot Linux on kfutex under QEMU, and run a program, the port's suite or its benchmark
    Linux(linux::Options),
    /// Check the library's concurrency with the loom models
    Loom(loom::Args),
    /// Break the library in chosen ways, and check that a test catches each
    Mutants(mutants::Args),
    /// Build the library with the oldest Rust and dependencies that it allows
    Oldest,
    /// Package the crate, and use it and the git URL from outside the checkout
    Package,
    /// Run the stress tests under AddressSanitizer and ThreadSanitizer
    Sanitize(sanitize::Args),
}

fn main() -> Result<ExitCode> {
    match Command::parse() {
        Command::Api(args) => api::run(&args)?,
        Command::Bench(args) => bench::run(&args)?,
        Command::C(args) => c::run(&args)?,
        Command::Conformance(args) => conformance::run(&args)?,
        Command::Cross => cross::check()?,
        Command::Dist(args) => dist::run(&args)?,
        Command::Fuzz(args) => fuzz::run(&args)?,
        Command::Install { packages } => {
            debian::install(&packages.iter().map(String::as_str).collect::<Vec<&str>>())?;
        }
        Command::Kernel(options) => return kernel::main(&options),
        Command::Linux(options) => return linux::main(&options),
        Command::Loom(args) => loom::run(&args)?,
        Command::Mutants(args) => mutants::run(&args)?,
        Command::Oldest => oldest::check()?,
        Command::Package => package::check()?,
        Command::Sanitize(args) => sanitize::run(&args)?,
    }
    Ok(ExitCode::SUCCESS)
}
