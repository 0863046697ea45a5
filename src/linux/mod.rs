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

use self::blocking::{Blocking, Step};
pub use self::call::{Call, Syscall};
pub use self::outcome::{Delivery, Outcome, Restart};
use crate::error::Result;
use crate::futexes::Futexes;
use crate::task::Task;

/// Makes `call` for `task`, and blocks if the call does.
#[inline]
pub fn syscall<T: Task, L: RawMutex>(futexes: &Futexes<T, L>, task: &T, call: Call) -> Outcome {
    let (request, deadline) = match start(futexes, task, &call) {
        Ok(Step::Block(request, deadline)) => (request, deadline),
        Ok(Step::Done(value)) => return Outcome::Value(value),
        Err(error) => return Outcome::Error(error),
    };
    let result = match request {
        Blocking::Wait(watch) => futexes.wait(task, watch, deadline).map(|()| 0),
        Blocking::Waitv(array, count) => {
            futexes.waitv_with(task, count, futex2::entries(futexes, task, &call, array), deadline)
        }
        Blocking::LockPi(word) => futexes.lock_pi(task, word, deadline).map(|()| 0),
        Blocking::WaitRequeuePi(watch, lock) => {
            futexes.wait_requeue_pi(task, watch, lock, deadline).map(|()| 0)
        }
    };
    request.outcome(&call, deadline, result)
}

/// The async form of [`syscall`]. Dropping the future dequeues; to end it and still learn of a
/// wake, make [`Task::signal_pending`] true and poll it.
pub async fn syscall_async<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: Call,
) -> Outcome {
    let (request, deadline) = match start(futexes, task, &call) {
        Ok(Step::Block(request, deadline)) => (request, deadline),
        Ok(Step::Done(value)) => return Outcome::Value(value),
        Err(error) => return Outcome::Error(error),
    };
    let result = match request {
        Blocking::Wait(watch) => futexes.wait_async(task, watch, deadline).await.map(|()| 0),
        Blocking::Waitv(array, count) => {
            let entries = futex2::entries(futexes, task, &call, array);
            let wait = futexes.waitv_with_async(task, count, &entries, deadline);
            wait.await
        }
        Blocking::LockPi(word) => futexes.lock_pi_async(task, word, deadline).await.map(|()| 0),
        Blocking::WaitRequeuePi(watch, lock) => {
            futexes.wait_requeue_pi_async(task, watch, lock, deadline).await.map(|()| 0)
        }
    };
    request.outcome(&call, deadline, result)
}

/// Decodes `call`, and makes it unless it may block.
#[inline]
fn start<T: Task, L: RawMutex>(futexes: &Futexes<T, L>, task: &T, call: &Call) -> Result<Step> {
    match call.syscall {
        Syscall::Futex | Syscall::FutexTime32 => futex::start(futexes, task, call),
        Syscall::FutexWaitv => futex2::waitv(task, call),
        Syscall::FutexWait => futex2::wait(futexes, task, call),
        Syscall::FutexWake => futex2::wake(futexes, task, call).map(Step::Done),
        Syscall::FutexRequeue => futex2::requeue(futexes, task, call).map(Step::Done),
        Syscall::SetRobustList => thread::set_robust_list(task, call).map(Step::Done),
        Syscall::GetRobustList => thread::get_robust_list(task, call).map(Step::Done),
        Syscall::SetTidAddress => Ok(Step::Done(thread::set_tid_address(task, call))),
    }
}
