//! Linux's futex system calls: raw registers in, a result or an error number out.
//!
//! ```
//! use kfutex::hosted::Machine;
//! use kfutex::linux::{self, Call, Syscall};
//!
//! let futexes: kfutex::Futexes<_> = kfutex::Builder::new(1).build()?;
//! let space = Machine::new().space();
//! let (thread, word) = (space.thread(), space.map(1));
//!
//! // futex(word, FUTEX_WAIT_PRIVATE, 1, NULL), while the word is 0.
//! let registers = [word.0, 128, 1, 0, 0, 0];
//! let result = linux::syscall(&futexes, &thread, Call::new(Syscall::Futex, registers)).raw();
//! assert_eq!(result, -11); // EAGAIN
//! # Ok::<(), kfutex::Error>(())
//! ```
//!
//! The calls read their user structures themselves, and make Linux's checks in Linux's order. A
//! kernel with signals also handles [`Outcome::Interrupted`].

mod blocking;
mod call;
mod futex;
mod futex2;
mod outcome;
mod thread;
mod timespec;
mod wake_op;

use lock_api::RawMutex;

use self::blocking::{Blocking, Request};
pub use self::call::{Call, Syscall};
pub use self::outcome::{Delivery, Outcome, Restart};
use crate::error::Result;
use crate::futexes::Futexes;
use crate::task::Task;
use crate::time::Deadline;

/// Makes `call` for `task`, and blocks if the call does.
#[inline]
pub fn syscall<T: Task, L: RawMutex>(futexes: &Futexes<T, L>, task: &T, call: Call) -> Outcome {
    if futex::is_wake(&call) {
        // The commonest call of all comes first.
        Outcome::of(futex::wake(futexes, task, &call))
    } else if may_block(&call) {
        block(futexes, task, &call)
    } else {
        immediate(futexes, task, &call)
    }
}

#[inline(never)]
fn block<T: Task, L: RawMutex>(futexes: &Futexes<T, L>, task: &T, call: &Call) -> Outcome {
    let decoded = &decode(futexes, task, call);
    let blocking @ Blocking { request, deadline } = match decoded {
        Ok(blocking) => blocking,
        Err(error) => return Outcome::Error(*error),
    };
    let result = match request {
        Request::Wait(watch) => futexes.block_on_one(task, watch, deadline).map(|()| 0),
        Request::Waitv => block_on_array(futexes, task, call, deadline),
        Request::LockPi(goal) => futexes.block_for(task, goal, deadline).map(|()| 0),
        Request::WaitRequeuePi(goal) => futexes.block_for(task, goal, deadline).map(|()| 0),
    };
    blocking.outcome(call, result)
}

#[inline(never)]
fn block_on_array<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
    deadline: &Option<Deadline>,
) -> Result<usize> {
    futexes.block_on_many(task, futex2::count(call), futex2::entries(futexes, task, call), deadline)
}

/// The async form of [`syscall`]. Dropping the future dequeues; to end it and still learn of a
/// wake, make [`Task::signal_pending`] true and poll it.
pub async fn syscall_async<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: Call,
) -> Outcome {
    if !may_block(&call) {
        return immediate(futexes, task, &call);
    }
    let blocking @ Blocking { request, deadline } = match decode(futexes, task, &call) {
        Ok(blocking) => blocking,
        Err(error) => return Outcome::Error(error),
    };
    let result = match request {
        Request::Wait(watch) => futexes.wait_async(task, watch, deadline).await.map(|()| 0),
        Request::Waitv => {
            let (count, entries) = (futex2::count(&call), futex2::entries(futexes, task, &call));
            let wait = futexes.wait_on_many(task, count, &entries, deadline);
            wait.await
        }
        Request::LockPi(goal) => futexes.wait_for(task, goal, deadline).await.map(|()| 0),
        Request::WaitRequeuePi(goal) => futexes.wait_for(task, goal, deadline).await.map(|()| 0),
    };
    blocking.outcome(&call, result)
}

#[inline]
fn may_block(call: &Call) -> bool {
    matches!(call.syscall, Syscall::FutexWaitv | Syscall::FutexWait) || futex::may_block(call)
}

/// Makes a call that cannot block.
#[inline(never)]
fn immediate<T: Task, L: RawMutex>(futexes: &Futexes<T, L>, task: &T, call: &Call) -> Outcome {
    Outcome::of(match call.syscall {
        Syscall::FutexWake => futex2::wake(futexes, task, call),
        Syscall::FutexRequeue => futex2::requeue(futexes, task, call),
        Syscall::SetRobustList => thread::set_robust_list(task, call),
        Syscall::GetRobustList => thread::get_robust_list(task, call),
        Syscall::SetTidAddress => Ok(thread::set_tid_address(task, call)),
        _ => futex::immediate(futexes, task, call),
    })
}

/// Decodes a call that may block.
#[inline]
fn decode<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
) -> Result<Blocking> {
    match call.syscall {
        Syscall::FutexWaitv => futex2::waitv(task, call),
        Syscall::FutexWait => futex2::wait(futexes, task, call),
        _ => futex::blocking(task, call),
    }
}
