//! Building Linux with kfutex in place of its own futex, and running programs on it under QEMU.

mod bench;
mod guest;
mod image;
mod qemu;
mod suite;
mod tree;

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, ensure};

use crate::debian;
use guest::{Abi, Job};
use image::{Futex, Profile};
use qemu::{Engine, Machine, TIMED_OUT};

/// The status for a kernel that warned, crashed or hung, whatever became of the program.
const KERNEL_FAILED: u8 = 125;

#[derive(clap::Args)]
pub struct Options {
    /// Boots the same configuration with Linux's own futex.
    #[arg(long)]
    stock: bool,
    /// The number of CPUs.
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=8))]
    smp: u8,
    /// The seconds after which a program is ended, with status 124.
    #[arg(long, value_name = "SECONDS", default_value_t = 120, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    time_limit: u32,
    /// Emulates the CPUs even where KVM works.
    #[arg(long)]
    no_kvm: bool,
    /// Compares the cost of kfutex with that of Linux's own futex, in kernels without checks.
    #[arg(long, conflicts_with_all = ["stock", "smp", "time_limit", "command"])]
    bench: bool,
    /// Builds the kernel, and boots nothing.
    #[arg(long, conflicts_with_all = ["bench", "smp", "time_limit", "no_kvm", "command"])]
    build: bool,
    /// A static x86-64 or i386 executable or a C file, and its arguments. Without one, the suite.
    #[arg(value_name = "PROGRAM", trailing_var_arg = true)]
    command: Vec<String>,
}

/// Runs the program and returns its status, or runs the suite or the benchmark.
pub fn main(options: &Options) -> Result<ExitCode> {
    ensure!(cfg!(target_arch = "x86_64"), "Linux is built with an x86-64 host's own compiler");
    debian::install(&guest::PACKAGES)?;
    let engine =
        |kernel: &Path| if options.no_kvm { Ok(Engine::Emulator) } else { Engine::fastest(kernel) };
    if options.bench {
        let ours = image::build(Profile::Bench, Futex::Kfutex)?;
        let stock = image::build(Profile::Bench, Futex::Stock)?;
        bench::run(&ours, &stock, engine(&stock)? == Engine::Kvm)?;
        return Ok(ExitCode::SUCCESS);
    }
    let job = options.command.split_first().map(|(name, rest)| job(name, rest)).transpose()?;
    let futex = if options.stock { Futex::Stock } else { Futex::Kfutex };
    let kernel = &image::build(Profile::Debug, futex)?;
    if options.build {
        return Ok(ExitCode::SUCCESS);
    }
    let machine = Machine {
        kernel,
        engine: engine(kernel)?,
        cpus: options.smp,
        job_limit: options.time_limit,
        boot_limit: options.time_limit + 60,
    };
    let Some(job) = job else {
        return suite::run(machine, futex).map(|()| ExitCode::SUCCESS);
    };
    let status = match machine.boot(&[job], &mut std::io::stdout())?.statuses() {
        Ok(statuses) => statuses.last().copied().unwrap_or(KERNEL_FAILED),
        Err(failure) => {
            eprintln!("{failure}");
            KERNEL_FAILED
        }
    };
    if status == TIMED_OUT {
        eprintln!("status {status}: the time limit is {} s", options.time_limit);
    }
    Ok(ExitCode::from(status))
}

fn job(name: &str, arguments: &[String]) -> Result<Job> {
    let mut program = std::path::absolute(name)?;
    ensure!(program.is_file(), "{name} is not a file");
    if program.extension().is_some_and(|ending| ending == "c") {
        let stem = program.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        program = Abi::X86_64.compile(&program, &stem, &[])?;
    }
    Ok(Job { program, arguments: arguments.to_vec() })
}
