//! Starting the program, traced and filtered from its first instruction.

use std::convert::Infallible;
use std::ffi::{CString, OsString};
use std::io::{self, PipeReader, Read, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use nix::sys::prctl;
use nix::sys::ptrace::{self, Options};
use nix::unistd::{self, ForkResult};

use super::filter;
use super::signals::Signals;
use super::tracee::Tracee;

const OPTIONS: Options = Options::PTRACE_O_EXITKILL
    .union(Options::PTRACE_O_TRACECLONE)
    .union(Options::PTRACE_O_TRACEEXEC)
    .union(Options::PTRACE_O_TRACEEXIT)
    .union(Options::PTRACE_O_TRACEFORK)
    .union(Options::PTRACE_O_TRACESECCOMP)
    .union(Options::PTRACE_O_TRACESYSGOOD)
    .union(Options::PTRACE_O_TRACEVFORK)
    .union(Options::PTRACE_O_TRACEVFORKDONE);

/// Starts `command`. If it cannot be executed, the new process says why and exits with 127.
pub fn launch(command: &[OsString], signals: &Signals) -> Result<Tracee> {
    prctl::set_child_subreaper(true).context("cannot adopt orphans")?;
    let (traced, mut announce) = io::pipe()?;
    // SAFETY: the runner has one thread, so the child may do whatever the parent could.
    match unsafe { unistd::fork() }.context("cannot fork")? {
        ForkResult::Child => {
            drop(announce);
            let Err(error) = execute(command, signals, traced);
            std::process::exit(crate::cannot_start(&error).into())
        }
        ForkResult::Parent { child } => {
            let program = Tracee(child.as_raw());
            ptrace::seize(child, OPTIONS)
                .inspect_err(|_| program.destroy())
                .context("this system refuses ptrace")?;
            announce.write_all(&[1])?;
            Ok(program)
        }
    }
}

fn execute(command: &[OsString], signals: &Signals, mut traced: PipeReader) -> Result<Infallible> {
    let argv = command.iter().map(|arg| CString::new(arg.as_bytes()));
    let argv = argv.collect::<Result<Vec<CString>, _>>()?;
    traced.read_exact(&mut [0])?;
    signals.hand_back()?;
    filter::install().context("this system refuses seccomp filters")?;
    unistd::execvp(&argv[0], &argv)
        .map_err(io::Error::from)
        .with_context(|| format!("cannot run {}", command[0].display()))
}
