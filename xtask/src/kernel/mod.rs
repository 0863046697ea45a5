//! Building the reference kernel, and running programs on it under QEMU.

mod qemu;
mod suite;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use crate::shell::{limited, root, run, scratch};
use crate::{cross, debian};
use qemu::Machine;

/// The Rust target that the kernel is built for.
pub const TARGET: &str = "riscv64gc-unknown-none-elf";
const COMPILER: &str = "riscv64-linux-gnu-gcc";

#[derive(clap::Args)]
pub struct Options {
    /// The number of harts. Two or more are split between two NUMA nodes.
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=8))]
    smp: u8,
    /// The seconds after which a program is ended, with status 124.
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..))]
    time_limit: u32,
    /// Makes the kernel's clocks this many times slower, for programs that expect a fast machine.
    #[arg(long, value_name = "FACTOR", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    slow_clock: u16,
    /// A static riscv64 Linux executable or a C file, and its arguments. Without one, the suite.
    #[arg(value_name = "PROGRAM", trailing_var_arg = true)]
    command: Vec<String>,
}

/// Runs the program and returns its status, or runs the suite.
pub fn main(options: &Options) -> Result<ExitCode> {
    debian::install(&["qemu-system-misc", "gcc-riscv64-linux-gnu", "libc6-dev-riscv64-cross"])?;
    let machine = Machine {
        kernel: &build()?,
        harts: options.smp,
        time_limit: options.time_limit,
        slow_clock: options.slow_clock,
        testkit: false,
    };
    let Some((name, arguments)) = options.command.split_first() else {
        return suite::run(machine).map(|()| ExitCode::SUCCESS);
    };
    let mut program = std::path::absolute(name)?;
    ensure!(program.is_file(), "{name} is not a file");
    if program.extension().is_some_and(|ending| ending == "c") {
        program = compile(&program, &[])?;
    }
    let status = machine.run(&program, arguments, &mut std::io::stdout())?;
    Ok(ExitCode::from(status))
}

fn build() -> Result<PathBuf> {
    run(cross::cargo("build", TARGET)?
        .current_dir(root().join("kernel"))
        .args(["--quiet", "--release"]))?;
    Ok(scratch("cross")?.join(TARGET).join("release/kfutex-kernel"))
}

/// Compiles one C file for the kernel to run.
fn compile(source: &Path, flags: &[&str]) -> Result<PathBuf> {
    let output = scratch("kernel")?.join(source.file_stem().context("a file with no name")?);
    run(limited(120, COMPILER)
        .args(flags)
        .args(["-static", "-O2", "-pthread", "-o"])
        .args([&output, source]))?;
    Ok(output)
}
