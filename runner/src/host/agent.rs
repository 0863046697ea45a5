//! Atomic access to another process's memory.
//!
//! A tracer can read and write a program's words, but cannot compare and swap them while the
//! program runs. An agent can: it is a stopped process that shares the program's address space,
//! and runs one `lock cmpxchg` at a time for the runner. It is no thread of the program,
//! so it keeps the memory within reach after `SIGKILL` or `execve`, when robust lists are walked.

use nix::errno::Errno;
use nix::libc::{self, user_regs_struct};
use nix::sys::ptrace;

use super::abi::{Call, Sys};
use super::borrowed::{Borrowed, borrow};
use super::namespaces;
use super::sched::{self, Policy};
use super::tracee::{Event, Tracee};

/// The agent's page. Each of the first four rows is `lock cmpxchg [rdi], rsi; int3`, at one width.
const PAGE: [[u8; 8]; 6] = [
    [0xf0, 0x40, 0x0f, 0xb0, 0x37, 0xcc, 0, 0],
    [0xf0, 0x66, 0x0f, 0xb1, 0x37, 0xcc, 0, 0],
    [0xf0, 0x40, 0x0f, 0xb1, 0x37, 0xcc, 0, 0],
    [0xf0, 0x48, 0x0f, 0xb1, 0x37, 0xcc, 0, 0],
    *b"kfutex-a",
    *b"gent\0\0\0\0",
];
const ROW: u64 = 8;
const NAME: u64 = 4 * ROW;
/// Below where programs load, so that the page fills no hole that a program has made.
const PAGE_HINT: u64 = 0x1f_0000;
/// The code segment of 64-bit mode, which the agent of a 32-bit program uses too.
const CODE_SEGMENT: u64 = 0x33;
/// The arguments of the `clone` calls made here. Linux ignores the third, which marks them.
const CLONE: [u64; 3] = [libc::CLONE_VM as u64, 0, 0x6b66_7574];

/// A running agent. Dropping it ends the process.
pub struct Agent {
    process: Tracee,
    page: u64,
    registers: user_regs_struct,
    policy: Option<Policy>,
}

impl Agent {
    /// Starts an agent in the address space of `creator`, the only thread of its process.
    /// Gives none if the host allows none, and fails only if `creator` is killed.
    pub fn start(creator: &mut Borrowed) -> nix::Result<Option<Self>> {
        if namespaces::next_child_is_init(creator.tracee) {
            return Ok(None);
        }
        let (child, local_id) = match creator.clone_with(&CLONE) {
            Ok(child) => child,
            Err(Errno::ESRCH) => return Err(Errno::ESRCH),
            Err(_) => return Ok(None),
        };
        let prepare = |process: Tracee| Self::prepare(process).inspect_err(|_| process.destroy());
        // The first process of a PID namespace would adopt an orphan, and `wait` would see that.
        // It passes over a child like this one, which has no exit signal.
        if creator.is_init {
            return Ok(prepare(child).ok());
        }
        // The child is a go-between that dies at once, so that the agent is an orphan.
        let cloned = borrow(child, false, |go_between| go_between.clone_with(&CLONE));
        child.destroy();
        let agent = cloned.and_then(|(process, _)| prepare(process));
        match creator.syscall(Sys::Wait4, &[local_id, 0, libc::__WALL as u64]) {
            Err(Errno::ESRCH) => Err(Errno::ESRCH),
            _ => Ok(agent.ok()),
        }
    }

    fn prepare(process: Tracee) -> nix::Result<Self> {
        let page = borrow(process, false, |agent| {
            // Out of reach of signals to the program's group, and holding none of its pipes.
            // A session of its own would also be scheduled apart, which slows every fork.
            agent.syscall(Sys::Setpgid, &[])?;
            agent.syscall(Sys::CloseRange, &[0, u32::MAX.into()])?;
            let page = map_page(process, agent)?;
            agent.syscall(Sys::Prctl, &[libc::PR_SET_NAME as u64, page + NAME])?;
            Ok(page)
        })?;
        let registers =
            user_regs_struct { cs: CODE_SEGMENT, orig_rax: u64::MAX, ..process.registers()? };
        Ok(Self { process, page, registers, policy: None })
    }

    /// Whether `call` is the `clone` of an agent or its go-between, which must not run the
    /// program's code even if their creator is killed before they are set up.
    pub fn is_made_by(call: &Call) -> bool {
        call.sys == Sys::Clone && call.args.starts_with(&CLONE)
    }

    /// The process, through which the address space can be read.
    pub fn process(&self) -> Tracee {
        self.process
    }

    /// Atomically replaces the word of `size` bytes if it equals `old`, and returns what it held.
    ///
    /// `EFAULT` means that the word cannot be written; any other error, that the agent was killed
    /// or its page unmapped.
    pub fn compare_exchange(
        &mut self,
        address: u64,
        size: usize,
        old: u64,
        new: u64,
    ) -> nix::Result<u64> {
        if !holds_page(self.process, self.page) {
            return Err(Errno::ENOEXEC);
        }
        // The runner waits for the agent, so nothing that it outranks may starve the agent.
        let policy = sched::runner_policy();
        if self.policy.replace(policy) != Some(policy) {
            let _ = policy.apply(self.process);
        }
        let rip = self.page + ROW * u64::from(size.ilog2());
        self.process.set_registers(user_regs_struct {
            rip,
            rdi: address,
            rax: old,
            rsi: new,
            ..self.registers
        })?;
        loop {
            // Signals are never delivered: they are these traps, or meant for somebody else.
            self.process.resume(0)?;
            let stop = self.process.next_stop()?;
            let after = self.process.registers()?;
            if after.rip != rip {
                return Ok(after.rax & (u64::MAX >> (64 - 8 * size)));
            }
            if let Event::Signal(libc::SIGSEGV | libc::SIGBUS) = stop {
                return Err(Errno::EFAULT);
            }
        }
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.process.destroy();
    }
}

fn map_page(process: Tracee, agent: &mut Borrowed) -> nix::Result<u64> {
    // A forked process has its parent's.
    if holds_page(process, PAGE_HINT) {
        return Ok(PAGE_HINT);
    }
    let protection = (libc::PROT_READ | libc::PROT_EXEC) as u64;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64;
    let length = size_of_val(&PAGE) as u64;
    let page = agent.syscall(Sys::Mmap, &[PAGE_HINT, length, protection, flags])?;
    for (address, row) in (page..).step_by(ROW as usize).zip(PAGE) {
        ptrace::write(process.pid(), address as _, i64::from_ne_bytes(row))?;
    }
    Ok(page)
}

fn holds_page(process: Tracee, address: u64) -> bool {
    let mut found = PAGE.map(|_| [0; 8]);
    process.read(address, found.as_flattened_mut()).is_ok() && found == PAGE
}
