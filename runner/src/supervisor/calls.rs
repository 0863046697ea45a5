//! Trapped system calls.
//!
//! A futex call becomes a future. While that is pending, the thread's call is turned into `pause`:
//! it sleeps as a waiter does, and signals reach it. When `pause` ends, because the future is
//! ready or because of a signal, the thread is given the future's outcome in its place.

use std::pin::Pin;
use std::task::{Context, Poll};

use kfutex::linux::{self, Outcome, Restart, Syscall};
use kfutex::{Deadline, Width};
use nix::libc::{self, c_int};

use super::Supervisor;
use super::lifecycle::CloneRequest;
use super::thread::Thread;
use crate::host::abi::{Abi, Call, Sys};
use crate::host::objects;
use crate::host::tracee::{Tracee, restart};

/// What a thread is doing between a trap and the end of that call.
pub enum Progress<'a> {
    /// It is in `pause`, and the library has yet to answer.
    Waiting(Call, Pin<Box<dyn Future<Output = Outcome> + 'a>>),
    /// It has been told to leave `pause`.
    Answered(Call, Outcome),
    /// It is in a call of the host's, during which this thread's boost is suspended.
    Unboosted(Thread),
}

/// A timed wait that `restart_syscall` may continue.
pub struct Interrupted {
    call: Call,
    deadline: Deadline,
}

/// The library's form of `call`, if it is one that the library serves.
fn translate(call: &Call) -> Option<linux::Call> {
    let syscall = match call.sys {
        Sys::Futex => Syscall::Futex,
        Sys::FutexTime32 => Syscall::FutexTime32,
        Sys::FutexWaitv => Syscall::FutexWaitv,
        Sys::FutexWait => Syscall::FutexWait,
        Sys::FutexWake => Syscall::FutexWake,
        Sys::FutexRequeue => Syscall::FutexRequeue,
        Sys::SetRobustList => Syscall::SetRobustList,
        Sys::GetRobustList => Syscall::GetRobustList,
        Sys::SetTidAddress => Syscall::SetTidAddress,
        _ => return None,
    };
    let width = match call.abi {
        Abi::X86_64 => Width::Bits64,
        Abi::I386 => Width::Bits32,
    };
    Some(linux::Call::new(syscall, call.args.map(|arg| arg as usize)).with_width(width))
}

impl Supervisor<'_> {
    pub(super) fn begin_call(&mut self, thread: &Thread) -> nix::Result<()> {
        let tracee = thread.tracee;
        // Whatever else arrives here was trapped by a filter of the program's own.
        let refuse = || tracee.answer((-libc::ENOSYS).into());
        let Some(call) = tracee.call()? else {
            return refuse();
        };
        match call.sys {
            Sys::RestartSyscall => self.restart(thread, call),
            Sys::Clone | Sys::Clone3 | Sys::Fork | Sys::Vfork => {
                let request = CloneRequest::read(tracee, &call).unwrap_or_default();
                if request.adds_a_writer() && thread.space.has_sole_writer() {
                    return start_agent_first(thread);
                }
                self.run_unboosted(tracee, thread.clone())
            }
            Sys::Mmap | Sys::OldMmap | Sys::Shmat | Sys::Ipc => map_shared(thread, &call),
            Sys::SchedSetattr | Sys::SchedSetparam | Sys::SchedSetscheduler => {
                let target = match call.args[0] as libc::pid_t {
                    0 => tracee,
                    id => Tracee(id),
                };
                match self.threads.get(target) {
                    Some(target) => self.run_unboosted(tracee, target),
                    None => tracee.resume(0),
                }
            }
            _ => translate(&call).map_or_else(refuse, |request| self.serve(thread, call, request)),
        }
    }

    /// Continues the interrupted wait, unless the call to restart is another, such as a sleep.
    fn restart(&mut self, thread: &Thread, restart: Call) -> nix::Result<()> {
        if let Some(Interrupted { call, deadline }) = self.interrupted.remove(&thread.tracee)
            && (call.ip, call.args) == (restart.ip, restart.args)
            && let Some(request) = translate(&call)
        {
            return self.serve(thread, call, request.resume(deadline));
        }
        thread.tracee.resume(0)
    }

    fn run_unboosted(&mut self, caller: Tracee, target: Thread) -> nix::Result<()> {
        target.scheduling.lock().suspend();
        self.progress.insert(caller, Progress::Unboosted(target));
        caller.resume_to_syscall(0)
    }

    fn serve(&mut self, thread: &Thread, call: Call, request: linux::Call) -> nix::Result<()> {
        self.report.began(&call);
        let (futexes, task, tracee) = (self.futexes, thread.clone(), thread.tracee);
        let mut future =
            Box::pin(async move { linux::syscall_async(futexes, &task, request).await });
        thread.is_signalled.store(false);
        match future.as_mut().poll(&mut Context::from_waker(&thread.waker())) {
            // With no signal pending, the outcome is not one that restarts.
            Poll::Ready(outcome) => {
                let result = outcome.raw() as i64;
                self.report.ended(tracee, &call, result);
                tracee.answer(result)
            }
            Poll::Pending => {
                self.report.blocked(tracee, &call);
                self.timeouts.set(tracee, thread.deadline.take());
                self.progress.insert(tracee, Progress::Waiting(call, future));
                tracee.set_call(call.abi.number(Sys::Pause), 0)?;
                tracee.resume_to_syscall(0)
            }
        }
    }

    /// Polls the thread's wait, if it has one, and returns whether that ended it.
    fn advance(&mut self, thread: &Thread) -> bool {
        let Some(Progress::Waiting(call, future)) = self.progress.get_mut(&thread.tracee) else {
            return false;
        };
        let polled = future.as_mut().poll(&mut Context::from_waker(&thread.waker()));
        if let Poll::Ready(outcome) = polled {
            let answered = Progress::Answered(*call, outcome);
            self.progress.insert(thread.tracee, answered);
        }
        self.timeouts.set(thread.tracee, thread.deadline.take().filter(|_| polled.is_pending()));
        polled.is_ready()
    }

    /// Gets a thread out of `pause` if its wait is over.
    pub(super) fn poll(&mut self, tracee: Tracee) {
        if self.threads.get(tracee).is_some_and(|thread| self.advance(&thread)) {
            let _ = tracee.interrupt();
        }
    }

    pub(super) fn poll_woken(&mut self) {
        while let Some(tracee) = self.threads.pop_woken() {
            self.poll(tracee);
        }
    }

    pub(super) fn end_call(&mut self, thread: &Thread) -> nix::Result<()> {
        // If the thread is still waiting, it was a signal that ended `pause`.
        thread.is_signalled.store(true);
        self.advance(thread);
        let tracee = thread.tracee;
        let Some((call, outcome)) = self.close_call(tracee) else {
            return tracee.resume(0);
        };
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
        tracee.set_call(call.abi.number(sys), result)?;
        tracee.resume(0)
    }

    /// Forgets the thread's call, and returns its outcome if it is the library's to give.
    pub(super) fn close_call(&mut self, tracee: Tracee) -> Option<(Call, Outcome)> {
        self.timeouts.set(tracee, None);
        match self.progress.remove(&tracee)? {
            Progress::Waiting(call, _) => Some((call, Outcome::Interrupted(Restart::Always))),
            Progress::Answered(call, outcome) => Some((call, outcome)),
            Progress::Unboosted(target) => {
                if target.scheduling.lock().resume() {
                    self.futexes.priority_changed(&target);
                }
                None
            }
        }
    }
}

/// Lets a call that may map shared memory go on.
fn map_shared(thread: &Thread, call: &Call) -> nix::Result<()> {
    let (tracee, space) = (thread.tracee, &thread.space);
    let [.., flags, fd, _] = call.args.map(|arg| arg as c_int);
    if call.sys == Sys::Mmap && flags & libc::MAP_ANONYMOUS == 0 {
        space.objects.lock().will_map(tracee, fd);
        if objects::is_read_only(tracee, fd) {
            return tracee.resume(0);
        }
    }
    space.maps_shared.store(true);
    if space.has_sole_writer() {
        return start_agent_first(thread);
    }
    tracee.resume(0)
}

/// Starts the agent of the thread's space, then has the thread make its trapped call again.
fn start_agent_first(thread: &Thread) -> nix::Result<()> {
    thread.tracee.borrow(|thread_itself| thread.space.start_agent(thread_itself))?;
    thread.tracee.repeat_call()
}
