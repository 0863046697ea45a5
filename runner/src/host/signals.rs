//! The runner's own signals.

use std::os::fd::{AsFd, BorrowedFd};

use nix::libc;
use nix::sys::signal::{self, SigHandler, SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::events::Events;
use super::status::Status;
use super::tracee::Tracee;

/// The signals by which one process asks something of another.
const FORWARDED: [Signal; 6] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
];

/// A descriptor that is readable when a traced thread has an event, or there is a signal to
/// forward.
pub struct Signals {
    fd: SignalFd,
    inherited_mask: SigSet,
    inherited_sigchld: SigHandler,
}

impl Signals {
    pub fn take_over() -> nix::Result<Self> {
        let taken = SigSet::from_iter(FORWARDED) | Signal::SIGCHLD;
        Ok(Self {
            inherited_mask: taken.thread_swap_mask(SigmaskHow::SIG_BLOCK)?,
            // SAFETY: no handler is installed.
            inherited_sigchld: unsafe { signal::signal(Signal::SIGCHLD, SigHandler::SigDfl) }?,
            fd: SignalFd::with_flags(&taken, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?,
        })
    }

    /// Undoes in a child what the runner and Rust's runtime changed.
    pub fn hand_back(&self) -> nix::Result<()> {
        // SAFETY: no handler is installed: across `execve` only "ignore" and "default" are
        // inherited.
        unsafe {
            signal::signal(Signal::SIGCHLD, self.inherited_sigchld)?;
            signal::signal(Signal::SIGPIPE, SigHandler::SigDfl)?;
        }
        self.inherited_mask.thread_set_mask()
    }

    /// Takes every pending signal. `events` hears of `SIGCHLD`, and `program` gets those that
    /// another process sent. A terminal's signals, and those that the program sends to its group,
    /// reach it anyway.
    pub fn take(&self, events: &mut Events, program: Option<Tracee>) -> nix::Result<()> {
        while let Some(info) = self.fd.read_signal()? {
            let signal = Signal::try_from(info.ssi_signo as i32)?;
            let sender = Tracee(info.ssi_pid as libc::pid_t);
            if signal == Signal::SIGCHLD {
                events.suspect(sender);
            } else if let Some(program) = program
                && info.ssi_code <= libc::SI_USER
                && Status::of(sender).family().is_none()
            {
                let _ = signal::kill(program.pid(), signal);
            }
        }
        Ok(())
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
