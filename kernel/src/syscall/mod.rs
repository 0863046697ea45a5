//! Linux's system calls, as far as a static glibc program with threads needs them.

mod console;
mod memory;
mod scheduling;
mod signals;
mod sleep;
mod threads;

use alloc::boxed::Box;
use alloc::sync::Arc;

use linux_raw_sys::errno::EINTR;
use linux_raw_sys::general as linux;

use crate::arch::trap::{A0, A7, PC, Registers};
use crate::mm::tripwire;
use crate::task::Task;
use crate::{Errno, futex, sched, signal};

/// The length of the `ecall` instruction.
const ECALL: usize = 4;

pub type Outcome = Result<usize, Failure>;

pub enum Failure {
    Error(Errno),
    /// A signal is pending, and what becomes of the call depends on it.
    Interrupted(Restart),
}

pub enum Restart {
    /// Make the call again, after any handler.
    Always,
    /// Make the call again, but fail with `EINTR` for a handler without `SA_RESTART`.
    IfHandlerAllows,
    /// Fail with `EINTR` for any handler. Otherwise go on with this, which keeps the deadline.
    Resume(Box<Continuation>),
}

pub type Continuation = dyn FnOnce(&Arc<Task>) -> Outcome;

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Error(errno)
    }
}

fn fail(errno: u32) -> Outcome {
    Err(Errno(errno).into())
}

/// Serves the system call that `registers` describe, and leaves its result in them.
pub fn handle(task: &Arc<Task>, registers: &mut Registers) {
    registers[PC] += ECALL;
    let mut outcome = dispatch(task, registers);
    let mut handler = None;
    loop {
        match outcome {
            Ok(value) => break registers[A0] = value,
            Err(Failure::Error(Errno(errno))) => {
                break registers[A0] = (errno as usize).wrapping_neg();
            }
            Err(Failure::Interrupted(restart)) => {
                handler = signal::take(task);
                outcome = match (restart, &handler) {
                    _ if task.exiting.is_completed() => return,
                    (Restart::Resume(resume), None) => resume(task),
                    (Restart::Resume(_), Some(_)) => fail(EINTR),
                    (Restart::IfHandlerAllows, Some(handler)) if !handler.restarts() => fail(EINTR),
                    _ => break registers[PC] -= ECALL,
                };
            }
        }
    }
    if let Some(handler) = handler {
        handler.call(task, registers);
    }
}

fn dispatch(task: &Arc<Task>, registers: &mut Registers) -> Outcome {
    let arguments = core::array::from_fn(|index| registers[A0 + index]);
    let [a, b, c, d, e, _] = arguments;
    match u32::try_from(registers[A7]).unwrap_or(u32::MAX) {
        linux::__NR_write => console::write(task, a, b, c),
        linux::__NR_writev => console::writev(task, a, b, c),
        linux::__NR_newfstatat if d as u32 & linux::AT_EMPTY_PATH != 0 => console::stat(task, a, c),

        linux::__NR_brk => Ok(memory::brk(task, a)),
        linux::__NR_mmap => memory::mmap(task, a, b, c as u32, d as u32),
        linux::__NR_munmap => memory::munmap(task, a, b),
        linux::__NR_mprotect => memory::mprotect(task, a, b, c as u32),
        linux::__NR_madvise => memory::madvise(task, a, b, c as u32),

        linux::__NR_clone => threads::clone(task, registers, a as u32, b, c, d, e),
        linux::__NR_exit => threads::exit(task, a as u8),
        linux::__NR_exit_group => threads::exit_group(task, a as u8),
        linux::__NR_wait4 => threads::wait(task, a as i32, b, c as u32),
        linux::__NR_gettid => Ok(task.tid as usize),
        linux::__NR_getpid => Ok(task.process.pid as usize),

        linux::__NR_rt_sigaction => signals::action(task, a, b, c),
        linux::__NR_rt_sigprocmask => signals::mask(task, a as u32, b, c),
        linux::__NR_rt_sigreturn => Ok(signal::return_from_handler(task, registers)?),
        linux::__NR_kill => signals::kill(task, a as u32, b),
        linux::__NR_tgkill => signals::kill_thread(task, a as u32, b as u32, c),

        linux::__NR_clock_gettime => sleep::get_time(task, a as u32, b),
        linux::__NR_clock_settime => sleep::set_time(task, a as u32, b),
        linux::__NR_clock_nanosleep => sleep::nanosleep(task, a as u32, b as u32, c, d),
        // This is how glibc spells `pause`.
        linux::__NR_ppoll if [b, c, d] == [0; 3] => sleep::until(task, None, 0),

        linux::__NR_sched_setscheduler => scheduling::set(task, a, Some(b as u32), c),
        linux::__NR_sched_setparam => scheduling::set(task, a, None, b),
        linux::__NR_sched_getscheduler => scheduling::policy(task, a),
        linux::__NR_sched_getparam => scheduling::priority(task, a, b),
        linux::__NR_sched_get_priority_min => Ok(*scheduling::range(a as u32)?.start() as usize),
        linux::__NR_sched_get_priority_max => Ok(*scheduling::range(a as u32)?.end() as usize),
        linux::__NR_sched_setaffinity => scheduling::set_affinity(task, a, b, c),
        linux::__NR_sched_getaffinity => scheduling::affinity(task, a, b, c),
        linux::__NR_getcpu => scheduling::getcpu(task, a, b),
        linux::__NR_sched_yield => {
            sched::yield_now();
            Ok(0)
        }

        tripwire::EVICT_AFTER_READ => Ok(tripwire::arm(a)),
        tripwire::FAULTS_UNDER_LOCK => Ok(tripwire::faults_under_lock()),

        // The futex calls, and `ENOSYS` for all the rest.
        number => futex::syscall(task, number, arguments),
    }
}
