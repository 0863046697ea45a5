//! Signals: sending them, and calling handlers on Linux's signal frame.
//!
//! A signal is pending once however often it is sent. Nothing stops a process, and there is no
//! alternate stack.

use alloc::collections::BTreeMap;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::{
    SA_NODEFER, SA_RESETHAND, SA_RESTART, SI_KERNEL, SIGCHLD, SIGCONT, SIGKILL, SIGSEGV, SIGSTOP,
    SIGURG, SIGWINCH,
};

use crate::Errno;
use crate::arch::trap::{A0, PC, RA, Registers, SP};
use crate::lock::SpinLock;
use crate::task::Task;

/// Where every program has [`RETURN_CODE`], to which handlers return.
pub const RETURN_ADDRESS: usize = crate::arch::page_table::USER_END - crate::mm::PAGE;
/// `li a7, SYS_rt_sigreturn; ecall`.
pub const RETURN_CODE: [u32; 2] = [0x08b0_0893, 0x0000_0073];

/// The offsets in a signal frame, which is a `siginfo_t` and then a `ucontext_t`.
const CONTEXT: usize = 128;
const MASK: usize = CONTEXT + 40;
const REGISTERS: usize = CONTEXT + 176;
const FRAME_SIZE: usize = REGISTERS + 784;

const DEFAULT: usize = 0;
const IGNORE: usize = 1;

/// Linux's `struct sigaction`: the handler, the flags and the mask.
pub type Action = [usize; 3];
/// By signal. One that is absent has its default action.
pub type Actions = BTreeMap<u32, Action>;

/// The `si_code` of a signal, and its `si_pid` or `si_addr`.
#[derive(Clone, Copy)]
pub struct Cause(pub i32, pub usize);

/// The signals sent to a thread or a process and not yet taken.
#[derive(Default)]
pub struct Pending(SpinLock<BTreeMap<u32, Cause>>);

impl Pending {
    pub fn add(&self, signal: u32, cause: Cause) {
        self.0.lock().insert(signal, cause);
    }

    fn has_unblocked(&self, blocked: u64) -> bool {
        self.0.lock().keys().any(|&signal| blocked & bit(signal) == 0)
    }

    fn take_unblocked(&self, blocked: u64) -> Option<(u32, Cause)> {
        let unblocked = |&signal: &u32, _: &mut Cause| blocked & bit(signal) == 0;
        self.0.lock().extract_if(.., unblocked).next()
    }
}

fn bit(signal: u32) -> u64 {
    1 << (signal - 1)
}

pub fn set_blocked(task: &Task, signals: u64) {
    let unblockable = bit(SIGKILL) | bit(SIGSTOP);
    task.blocked.store(signals & !unblockable, Relaxed);
}

/// Whether `task` should stop what it is doing and call [`take`].
pub fn is_pending(task: &Task) -> bool {
    let blocked = task.blocked.load(Relaxed);
    task.process.status.is_completed()
        || task.pending.has_unblocked(blocked)
        || task.process.pending.has_unblocked(blocked)
}

/// Signals a fault of the calling task's own, which it can handle but not put off.
pub fn raise_fault(task: &Task, signal: u32, address: usize) {
    let [handler, ..] = action(task, signal);
    if handler == IGNORE || task.blocked.load(Relaxed) & bit(signal) != 0 {
        task.process.end(signal);
    } else {
        task.pending.add(signal, Cause(SI_KERNEL as i32, address));
    }
}

fn action(task: &Task, signal: u32) -> Action {
    let actions = task.process.actions.lock();
    actions.get(&signal).copied().unwrap_or_default()
}

/// Acts on the calling task's signals, up to the first that has a handler.
pub fn take(task: &Task) -> Option<Handler> {
    let blocked = task.blocked.load(Relaxed);
    while !task.process.status.is_completed() {
        let (signal, cause) = (task.pending.take_unblocked(blocked))
            .or_else(|| task.process.pending.take_unblocked(blocked))?;
        match action(task, signal) {
            [IGNORE, ..] => {}
            [DEFAULT, ..] if matches!(signal, SIGCHLD | SIGCONT | SIGURG | SIGWINCH) => {}
            [DEFAULT, ..] => task.process.end(signal),
            action => return Some(Handler(signal, cause, action)),
        }
    }
    task.exiting.call_once(|| 0);
    None
}

/// A signal whose handler is due to run.
pub struct Handler(u32, Cause, Action);

impl Handler {
    /// Whether it was installed with `SA_RESTART`.
    pub fn restarts(&self) -> bool {
        self.2[1] as u32 & SA_RESTART != 0
    }

    /// Saves `registers` on the user's stack, and points them at the handler.
    pub fn call(self, task: &Task, registers: &mut Registers) {
        let Self(signal, Cause(code, detail), [handler, flags, mask]) = self;
        let blocked = task.blocked.load(Relaxed);
        let frame = registers[SP].saturating_sub(FRAME_SIZE) & !15;
        let mut head = [0; REGISTERS / 8];
        head[..3].copy_from_slice(&[signal as usize, code as u32 as usize, detail]);
        head[MASK / 8] = blocked as usize;
        // All but the last word, which is the kernel's.
        let saved = bytemuck::cast_slice(&registers[..registers.len() - 1]);
        let written = (task.space.write(frame, &head))
            .and_then(|()| task.space.write_bytes(frame + REGISTERS, saved));
        if written.is_err() {
            return task.process.end(SIGSEGV);
        }

        let deferred = (flags as u32 & SA_NODEFER == 0).then(|| bit(signal));
        set_blocked(task, blocked | mask as u64 | deferred.unwrap_or(0));
        if flags as u32 & SA_RESETHAND != 0 {
            task.process.actions.lock().remove(&signal);
        }
        registers[PC] = handler;
        registers[RA] = RETURN_ADDRESS;
        registers[SP] = frame;
        registers[A0..A0 + 3].copy_from_slice(&[signal as usize, frame, frame + CONTEXT]);
    }
}

/// Undoes [`Handler::call`], and returns the restored `a0`.
pub fn return_from_handler(task: &Task, registers: &mut Registers) -> Result<usize, Errno> {
    let frame = registers[SP];
    set_blocked(task, task.space.read(frame.wrapping_add(MASK))?);
    let saved = bytemuck::bytes_of_mut(registers);
    task.space.read_bytes(frame.wrapping_add(REGISTERS), saved)?;
    Ok(registers[A0])
}
