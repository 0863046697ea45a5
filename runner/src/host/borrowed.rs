//! Making system calls in a traced thread.

use std::time::Duration;
use std::{mem, thread};

use nix::errno::Errno;
use nix::libc::{self, user_regs_struct};

use super::abi::{Abi, SYSCALL_LENGTH, Sys};
use super::status::Status;
use super::tracee::{Event, Tracee, restart};

/// Has `work` make system calls in `tracee`, which is stopped in a call and is no leader of other
/// threads. The thread is left stopped, with its registers as they were; a call that had not begun
/// has been skipped. `is_init` says whether its process is the first of a PID namespace.
pub fn borrow<T>(
    tracee: Tracee,
    is_init: bool,
    work: impl FnOnce(&mut Borrowed) -> nix::Result<T>,
) -> nix::Result<T> {
    let (abi, saved) = (tracee.abi()?, tracee.registers()?);
    let mut borrowed = Borrowed { tracee, is_init, abi, saved, overrode_stop: false, child: None };
    let (mut mask, mut all) = (0, u64::MAX);
    tracee.signal_mask(libc::PTRACE_GETSIGMASK, &mut mask)?;
    tracee.signal_mask(libc::PTRACE_SETSIGMASK, &mut all)?;
    let result = work(&mut borrowed);
    tracee.signal_mask(libc::PTRACE_SETSIGMASK, &mut mask)?;
    tracee.set_registers(saved)?;
    if borrowed.overrode_stop {
        tracee.interrupt()?;
    }
    result
}

/// A thread that makes calls for the runner, with its signals blocked.
pub struct Borrowed {
    pub tracee: Tracee,
    pub is_init: bool,
    abi: Abi,
    saved: user_regs_struct,
    /// `SIGSTOP` cannot be blocked: the thread runs on, and joins the stop afterwards.
    overrode_stop: bool,
    child: Option<Tracee>,
}

impl Borrowed {
    /// Calls `clone`. Returns the child at its first stop, and its id in the thread's PID
    /// namespace.
    pub fn clone_with(&mut self, args: &[u64]) -> nix::Result<(Tracee, u64)> {
        let local_id = self.syscall(Sys::Clone, args)?;
        let child = self.child.take().ok_or(Errno::ESRCH)?;
        child.next_stop()?;
        Ok((child, local_id))
    }

    /// Makes a call through the instruction that made the thread's own.
    pub fn syscall(&mut self, sys: Sys, args: &[u64]) -> nix::Result<u64> {
        let mut regs = self.saved;
        regs.rip -= SYSCALL_LENGTH;
        regs.rax = self.abi.number(sys);
        regs.orig_rax = u64::MAX;
        let values = args.iter().copied().chain([0; 6]);
        for (register, value) in self.abi.argument_registers(&mut regs).into_iter().zip(values) {
            *register = value;
        }
        self.tracee.set_registers(regs)?;

        let mut signal = 0;
        loop {
            self.tracee.resume_to_syscall(mem::take(&mut signal))?;
            match self.next_stop()? {
                Event::Syscall if self.tracee.is_ending_call()? => {
                    let ended = self.tracee.registers()?;
                    match ended.rax as i64 {
                        // The end of the thread's own call, which was skipped.
                        _ if ended.rip == regs.rip => {}
                        restart::SYS | restart::NOINTR => {}
                        error @ -4095..0 => return Err(Errno::from_raw(-error as i32)),
                        _ => return Ok(ended.rax),
                    }
                }
                Event::Signal(delivered) => signal = delivered,
                Event::GroupStop => self.overrode_stop = true,
                Event::Cloned => self.child = Some(self.tracee.other_thread()?),
                _ => {}
            }
        }
    }

    fn next_stop(&self) -> nix::Result<Event> {
        // The death of a namespace's first process is reported only when the runner has reaped the
        // others, so the runner must not block on one that is dying.
        while self.is_init && self.tracee.peek_event()?.is_none() {
            if !Status::of(self.tracee).has_memory() {
                return Err(Errno::ESRCH);
            }
            thread::sleep(Duration::from_micros(20));
        }
        self.tracee.next_stop()
    }
}
