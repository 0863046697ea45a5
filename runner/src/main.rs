//! `kfutex-run`: runs an unmodified Linux program with every futex call served by kfutex.
//!
//! It is a kernel for futexes only. `host` traces the program and reaches its memory;
//! `supervisor` keeps its threads and address spaces, and hands their calls to the library.

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod host;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod supervisor;

use std::ffi::OsString;
use std::fmt::Arguments;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

/// Runs a Linux program with every futex call served by kfutex.
///
/// Exits with the program's status, 128+N if signal N killed it, or 127 if it cannot start.
#[derive(Parser)]
#[command(version)]
struct Options {
    /// Print a count of each operation to standard error at the end
    #[arg(long)]
    stats: bool,
    /// Print each call and its result to standard error
    #[arg(long)]
    trace: bool,
    /// Accept 8-, 16- and 64-bit words in the futex2 calls, which Linux refuses
    #[arg(long)]
    all_sizes: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_names = ["PROGRAM", "ARG"])]
    command: Vec<OsString>,
}

fn main() -> ExitCode {
    let status = run(&Options::parse());
    status.unwrap_or_else(|error| cannot_start(&error)).into()
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
use supervisor::run;

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
fn run(_: &Options) -> anyhow::Result<u8> {
    anyhow::bail!("the runner works only on x86-64 Linux")
}

/// Says why the program cannot run, and returns the status for that.
fn cannot_start(error: &anyhow::Error) -> u8 {
    say(format_args!("kfutex-run: {error:#}"));
    127
}

/// Writes a line to standard error, in one piece since the program writes there too.
fn say(line: Arguments<'_>) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}
