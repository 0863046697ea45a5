//! One traced thread: what it reports, and what can be done to it.
//!
//! `SIGKILL` can take a thread out of any stop, so every request here may fail with `ESRCH`.
//! Its death is then reported later, and callers need only give up what they were doing.

use std::fmt;
use std::io::{IoSlice, IoSliceMut};
use std::mem::{self, offset_of};

use nix::errno::Errno;
use nix::libc::{self, c_int, c_uint, user_regs_struct};
use nix::sys::ptrace;
use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use nix::unistd::Pid;

use super::abi::{Abi, Call, SYSCALL_LENGTH};

/// Linux's internal results that ask for a call to be made again. They never reach a program.
pub mod restart {
    /// Again, unless a handler without `SA_RESTART` runs.
    pub const SYS: i64 = -512;
    /// Again, always.
    pub const NOINTR: i64 = -513;
    /// Again, unless a handler runs.
    pub const NOHAND: i64 = -514;
}

/// A thread, by its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tracee(pub libc::pid_t);

/// What a thread reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The filter trapped a call.
    Trapped,
    /// A call begins or ends, after [`Tracee::resume_to_syscall`].
    Syscall,
    /// It has created a thread or a process.
    Cloned,
    /// The child that it made with `vfork` has left its memory.
    VforkDone,
    /// It has replaced its program.
    Execed,
    /// It is about to die, and still has its memory and files.
    Exiting,
    /// It is new, was interrupted, or was continued.
    Halted,
    /// Its process is stopped by a signal.
    GroupStop,
    /// This signal is about to be delivered.
    Signal(c_int),
    /// It is dead, with this status as a shell gives it.
    Dead(u8),
}

/// A thread that has an event, which is left for [`Tracee::take_event`]. The host searches them
/// all.
pub fn any_with_event() -> nix::Result<Option<Tracee>> {
    Ok(look(libc::P_ALL, 0, PEEK)?.map(|(tracee, _)| tracee))
}

const PEEK: c_int = libc::WEXITED | libc::WSTOPPED | libc::WNOWAIT;

/// Does not wait, and finds nothing if there is no such thread.
fn look(kind: libc::idtype_t, id: c_int, flags: c_int) -> nix::Result<Option<(Tracee, Event)>> {
    match wait(kind, id, flags | libc::WNOHANG) {
        Err(Errno::ECHILD) => Ok(None),
        // The sender of a signal has id 0 if it is outside the runner's PID namespace.
        Err(Errno::EINVAL) if kind == libc::P_PID => Ok(None),
        found => found,
    }
}

// nix's `waitid` cannot report real-time signals.
fn wait(kind: libc::idtype_t, id: c_int, flags: c_int) -> nix::Result<Option<(Tracee, Event)>> {
    // SAFETY: `siginfo_t` is plain data, `waitid` writes only to it, and the two fields that are
    // read are those of a child's report, or zero.
    let (pid, code, status) = unsafe {
        let mut info: libc::siginfo_t = mem::zeroed();
        let flags = flags | libc::__WALL;
        Errno::result(libc::waitid(kind, id as libc::id_t, &mut info, flags))?;
        (info.si_pid(), info.si_code, info.si_status())
    };
    let event = match (code, status >> 8, status & 0xff) {
        (libc::CLD_EXITED, _, status) => Event::Dead(status as u8),
        (libc::CLD_KILLED | libc::CLD_DUMPED, _, signal) => Event::Dead(128 + signal as u8),
        (_, 0, signal) if signal == libc::SIGTRAP | 0x80 => Event::Syscall,
        (_, 0, signal) => Event::Signal(signal),
        (_, libc::PTRACE_EVENT_SECCOMP, _) => Event::Trapped,
        (_, libc::PTRACE_EVENT_VFORK_DONE, _) => Event::VforkDone,
        (_, libc::PTRACE_EVENT_EXEC, _) => Event::Execed,
        (_, libc::PTRACE_EVENT_EXIT, _) => Event::Exiting,
        (_, libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => Event::Halted,
        (_, libc::PTRACE_EVENT_STOP, _) => Event::GroupStop,
        _ => Event::Cloned,
    };
    Ok((pid != 0).then_some((Tracee(pid), event)))
}

impl Tracee {
    pub fn pid(self) -> Pid {
        Pid::from_raw(self.0)
    }

    /// The thread's event, if it has one.
    ///
    /// A death is reported again and again until [`reap`](Self::reap), and its parent learns of it
    /// then.
    pub fn take_event(self) -> nix::Result<Option<Event>> {
        match self.peek_event()? {
            peeked @ (None | Some(Event::Dead(_))) => Ok(peeked),
            // The stop may have given way to another since the peek.
            Some(_) => self.take_stop(),
        }
    }

    /// The same, but the event is left to be taken.
    pub fn peek_event(self) -> nix::Result<Option<Event>> {
        Ok(look(libc::P_PID, self.0, PEEK)?.map(|(_, event)| event))
    }

    /// Waits for this thread's next stop. If it is dying instead, fails with `ESRCH` and leaves
    /// that for [`take_event`](Self::take_event).
    ///
    /// Not for a leader that has other threads: its death is reported only after theirs.
    pub fn next_stop(self) -> nix::Result<Event> {
        match wait(libc::P_PID, self.0, PEEK) {
            Err(_) | Ok(None | Some((_, Event::Exiting | Event::Dead(_)))) => Err(Errno::ESRCH),
            Ok(Some((_, peeked))) => match self.take_stop()? {
                Some(event) if event == peeked => Ok(event),
                Some(_) => self.resume(0).and(Err(Errno::ESRCH)),
                None => Err(Errno::ESRCH),
            },
        }
    }

    fn take_stop(self) -> nix::Result<Option<Event>> {
        Ok(look(libc::P_PID, self.0, libc::WSTOPPED)?.map(|(_, event)| event))
    }

    /// Lets a dead thread go.
    pub fn reap(self) {
        let _ = wait(libc::P_PID, self.0, libc::WEXITED | libc::WNOHANG);
    }

    /// Kills the thread's process, and returns whether it could.
    pub fn kill(self) -> bool {
        nix::sys::signal::kill(self.pid(), nix::sys::signal::SIGKILL).is_ok()
    }

    /// Kills a process of one thread, and returns when it is gone.
    pub fn destroy(self) {
        self.kill();
        loop {
            let _ = self.resume(0);
            let flags = libc::WEXITED | libc::WSTOPPED;
            if let Err(_) | Ok(Some((_, Event::Dead(_)))) = wait(libc::P_PID, self.0, flags) {
                return;
            }
        }
    }

    /// Lets the thread run, delivering `signal` unless it is 0.
    pub fn resume(self, signal: c_int) -> nix::Result<()> {
        self.request(libc::PTRACE_CONT, signal)
    }

    /// The same, until a call next begins or ends.
    pub fn resume_to_syscall(self, signal: c_int) -> nix::Result<()> {
        self.request(libc::PTRACE_SYSCALL, signal)
    }

    /// Leaves the thread in its group stop, until `SIGCONT`.
    pub fn listen(self) -> nix::Result<()> {
        self.request(libc::PTRACE_LISTEN, 0)
    }

    /// Makes the thread leave any sleep and look at its signals before it runs again.
    pub fn interrupt(self) -> nix::Result<()> {
        ptrace::interrupt(self.pid())
    }

    fn request(self, request: c_uint, signal: c_int) -> nix::Result<()> {
        // SAFETY: these requests take no pointer.
        Errno::result(unsafe { libc::ptrace(request as _, self.0, 0usize, signal as usize) })
            .map(drop)
    }

    /// The child at [`Event::Cloned`] and [`Event::VforkDone`]; this thread's former id at
    /// [`Event::Execed`].
    pub fn other_thread(self) -> nix::Result<Self> {
        ptrace::getevent(self.pid()).map(|id| Self(id as libc::pid_t))
    }

    pub fn registers(self) -> nix::Result<user_regs_struct> {
        ptrace::getregs(self.pid())
    }

    pub fn set_registers(self, regs: user_regs_struct) -> nix::Result<()> {
        ptrace::setregs(self.pid(), regs)
    }

    /// The convention of the call that the thread is in.
    pub fn abi(self) -> nix::Result<Abi> {
        let is_i386 = ptrace::syscall_info(self.pid())?.arch == Abi::I386.audit_arch();
        Ok(if is_i386 { Abi::I386 } else { Abi::X86_64 })
    }

    /// Whether an [`Event::Syscall`] is the end of a call.
    pub fn is_ending_call(self) -> nix::Result<bool> {
        Ok(ptrace::syscall_info(self.pid())?.op == libc::PTRACE_SYSCALL_INFO_EXIT)
    }

    /// The call that the thread is in. A new thread is still in its creator's `clone`.
    pub fn call(self) -> nix::Result<Option<Call>> {
        Ok(Call::decode(self.abi()?, self.registers()?))
    }

    /// Sets which call the thread is in, and its result so far.
    pub fn set_call(self, number: u64, result: i64) -> nix::Result<()> {
        let set = |offset: usize, value: i64| ptrace::write_user(self.pid(), offset as _, value);
        set(offset_of!(user_regs_struct, orig_rax), number as i64)?;
        set(offset_of!(user_regs_struct, rax), result)
    }

    /// Ends a trapped call with `result`, unseen by the host.
    pub fn answer(self, result: i64) -> nix::Result<()> {
        self.set_call(u64::MAX, result)?;
        self.resume(0)
    }

    /// Puts the thread at the end of `call`, with `result`. The host may already have stepped it
    /// back to make a call again.
    pub fn return_from(self, call: &Call, result: i64) -> nix::Result<()> {
        ptrace::write_user(self.pid(), offset_of!(user_regs_struct, rip) as _, call.ip as i64)?;
        self.set_call(call.abi.number(call.sys), result)
    }

    /// Fills `bytes` from the thread's memory, honouring page permissions.
    pub fn read(self, address: u64, bytes: &mut [u8]) -> nix::Result<()> {
        let remote = remote(address, bytes.len());
        let done = process_vm_readv(self.pid(), &mut [IoSliceMut::new(bytes)], &remote)?;
        (done == bytes.len()).then_some(()).ok_or(Errno::EFAULT)
    }

    /// Writes `bytes` to the thread's memory, honouring page permissions.
    pub fn write(self, address: u64, bytes: &[u8]) -> nix::Result<()> {
        let remote = remote(address, bytes.len());
        let done = process_vm_writev(self.pid(), &[IoSlice::new(bytes)], &remote)?;
        (done == bytes.len()).then_some(()).ok_or(Errno::EFAULT)
    }

    /// Makes a thread that is trapped in a call, or is at its end, start that call afresh.
    pub fn repeat_call(self) -> nix::Result<()> {
        let mut regs = self.registers()?;
        regs.rax = mem::replace(&mut regs.orig_rax, u64::MAX);
        regs.rip -= SYSCALL_LENGTH;
        self.set_registers(regs)?;
        self.resume(0)
    }

    /// Reads or sets the signals that the thread blocks, as `request` says.
    pub fn signal_mask(self, request: c_uint, mask: &mut u64) -> nix::Result<()> {
        // SAFETY: the request reads or writes the eight bytes of `mask`.
        let result = unsafe { libc::ptrace(request as _, self.0, size_of::<u64>(), mask) };
        Errno::result(result).map(drop)
    }
}

impl fmt::Display for Tracee {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

fn remote(address: u64, len: usize) -> [RemoteIoVec; 1] {
    let base = address as usize;
    [RemoteIoVec { base, len }]
}
