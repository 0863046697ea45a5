//! The calls that the library serves.
//!
//! Each becomes a future. While that is pending, the thread's call is turned into `pause`: it
//! sleeps as a waiter does, and signals reach it. A wake or a deadline only interrupts `pause`.
//! The future is polled when the thread has run as far as its next stop, so the host's scheduler
//! decides when a woken waiter goes on. If it is still pending, the host starts `pause` again.

use std::pin::Pin;
use std::task::{Context, Poll};

use kfutex::linux::{self, Outcome, Restart, Syscall};
use kfutex::{Deadline, Width};
use nix::libc::pid_t;

use super::Supervisor;
use super::calls::Progress;
use super::thread::{Stage, Thread};
use crate::host::abi::{Abi, Call, Sys};
use crate::host::status::Status;
use crate::host::tracee::{Event, Tracee, restart};

pub struct Wait<'a> {
    call: Call,
    future: Pin<Box<dyn Future<Output = Outcome> + 'a>>,
    /// Whether the future is owed a poll.
    is_woken: bool,
}

impl Wait<'_> {
    fn poll(&mut self, thread: &Thread, is_signalled: bool) -> Poll<Outcome> {
        self.is_woken = false;
        thread.is_signalled.store(is_signalled);
        let polled = self.future.as_mut().poll(&mut Context::from_waker(&thread.waker()));
        thread.is_signalled.store(false);
        thread.lost_races.store(0);
        polled
    }
}

/// A timed wait that `restart_syscall` may continue.
pub struct Interrupted {
    call: Call,
    deadline: Deadline,
}

/// The library's form of `call`, if it is one that the library serves.
pub fn translate(call: &Call) -> Option<linux::Call> {
    let number = call.abi.number(call.sys) as usize;
    let (syscall, width) = match call.abi {
        Abi::X86_64 => (Syscall::from_x86_64(number)?, Width::Bits64),
        Abi::I386 => (Syscall::from_i386(number)?, Width::Bits32),
    };
    Some(linux::Call::new(syscall, call.args.map(|arg| arg as usize)).with_width(width))
}

/// Whether `call` asks for the robust list of a zombie, or of a thread outside the run. The
/// library has no such task, and the host has the answer.
pub fn concerns_the_host(thread: &Thread, call: &Call) -> bool {
    call.sys == Sys::GetRobustList
        && (thread.named(call.args[0] as pid_t))
            .is_none_or(|target| target.stage.load() == Stage::Retired)
}

impl Supervisor<'_> {
    pub(super) fn serve(
        &mut self,
        thread: &Thread,
        call: Call,
        request: linux::Call,
    ) -> nix::Result<()> {
        self.report.began(&call);
        let (futexes, task, tracee) = (self.futexes, thread.clone(), thread.tracee);
        let future = Box::pin(async move { linux::syscall_async(futexes, &task, request).await });
        let mut wait = Wait { call, future, is_woken: false };
        match wait.poll(thread, false) {
            Poll::Ready(outcome @ Outcome::Interrupted(_)) => {
                self.end_wait(tracee, call, outcome)?;
                tracee.repeat_call()
            }
            Poll::Ready(outcome) => {
                let result = outcome.raw() as i64;
                self.report.ended(tracee, &call, result);
                tracee.answer(result)
            }
            Poll::Pending => {
                self.report.blocked(tracee, &call);
                self.timeouts.set(tracee, thread.deadline.take());
                self.progress.insert(tracee, Progress::Waiting(wait));
                tracee.set_call(call.abi.number(Sys::Pause), 0)?;
                tracee.resume_to_syscall(0)
            }
        }
    }

    /// Continues the interrupted wait, unless the call to restart is another, such as a sleep.
    pub(super) fn restart(&mut self, thread: &Thread, restart: Call) -> nix::Result<()> {
        if let Some(Interrupted { call, deadline }) = self.interrupted.remove(&thread.tracee)
            && (call.ip, call.args) == (restart.ip, restart.args)
            && let Some(request) = translate(&call)
        {
            return self.serve(thread, call, request.resume(deadline));
        }
        thread.tracee.resume(0)
    }

    /// Gets the threads out of `pause` that have been woken, or whose deadline has passed.
    pub(super) fn rouse_waiters(&mut self) {
        while let Some(tracee) = self.threads.pop_woken().or_else(|| self.timeouts.pop_due()) {
            if let Some(Progress::Waiting(wait)) = self.progress.get_mut(&tracee) {
                wait.is_woken = true;
                let _ = tracee.interrupt();
                self.events.expect(tracee);
            }
        }
    }

    /// Handles a stop of a thread that is in `pause`, or on its way back there. Returns whether
    /// the thread has been resumed to wait on; if not, it has its call's outcome and is still
    /// stopped.
    pub(super) fn keeps_waiting(&mut self, thread: &Thread, event: Event) -> nix::Result<bool> {
        let tracee = thread.tracee;
        let Some(Progress::Waiting(wait)) = self.progress.get_mut(&tracee) else {
            return Ok(false);
        };
        let is_signalled = match event {
            Event::Syscall if !tracee.is_ending_call()? => {
                // No result can be given as `pause` begins, and this stop used up the interrupt.
                if wait.is_woken {
                    tracee.interrupt()?;
                }
                return tracee.resume_to_syscall(0).and(Ok(true));
            }
            Event::Syscall | Event::Halted => false,
            // The host sends a traced thread even the signals that it ignores.
            Event::Signal(signal) => !Status::of(tracee).ignores(signal),
            Event::GroupStop => true,
            _ => return Ok(false),
        };
        let outcome = match wait.poll(thread, is_signalled) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending if is_signalled => Outcome::Interrupted(Restart::Always),
            Poll::Pending => {
                self.timeouts.set(tracee, thread.deadline.take());
                return tracee.resume_to_syscall(0).and(Ok(true));
            }
        };
        let call = wait.call;
        self.close_call(tracee);
        self.end_wait(tracee, call, outcome)?;
        // Without a signal to deliver, the host may not look at the restart rule.
        if !is_signalled && matches!(outcome, Outcome::Interrupted(_)) {
            return tracee.repeat_call().and(Ok(true));
        }
        Ok(false)
    }

    /// Gives a thread the outcome of `call`, in place of that of `pause`.
    fn end_wait(&mut self, tracee: Tracee, call: Call, outcome: Outcome) -> nix::Result<()> {
        // The host applies a restart rule when it delivers the signal, as it would its own.
        let (sys, result) = match outcome {
            Outcome::Interrupted(Restart::IfRestartable) => (call.sys, restart::SYS),
            Outcome::Interrupted(Restart::Always) => (call.sys, restart::NOINTR),
            Outcome::Interrupted(Restart::IfUnhandled(deadline)) => {
                self.interrupted.insert(tracee, Interrupted { call, deadline });
                // With `ERESTART_RESTARTBLOCK` the host would choose the wrong convention for i386.
                (Sys::RestartSyscall, restart::NOHAND)
            }
            outcome => (call.sys, outcome.raw() as i64),
        };
        self.report.ended(tracee, &call, result);
        tracee.return_from(&Call { sys, ..call }, result)
    }
}
