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

mod call;
mod futex;
mod futex2;
mod outcome;
mod request;
mod thread;
mod timespec;
mod wake_op;

use core::pin::pin;

use lock_api::RawMutex;

pub use self::call::{Call, Syscall};
pub use self::outcome::{Delivery, Outcome, Restart};
use self::request::{Request, Sleeper};
use crate::contract::{Bitset, Parker, Result, Task, TaskParker, UserAddr, Word};
use crate::futexes::Futexes;
use crate::sleep;
use crate::user::{
    Attempt, Keys, interruption, on_signal, retry, retry_async, run_steps, run_steps_async,
};
use crate::waitv::Waitv;

/// Makes `call` for `task`, and blocks if the call does.
#[inline(always)] // As for `syscall_with`.
pub fn syscall<T: Task, L: RawMutex>(futexes: &Futexes<T, L>, task: &T, call: Call) -> Outcome {
    syscall_with(futexes, task, &TaskParker(task), call)
}

/// As [`syscall`], but the call sleeps and learns of signals through `parker`.
#[inline(always)] // An empty wake makes no call.
pub fn syscall_with<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    parker: &(impl Parker + ?Sized),
    call: Call,
) -> Outcome {
    // The two commonest calls come first.
    if let Some((word, count)) = futex::private_wake(&call) {
        return Outcome::of(futexes.wake(task, word, count));
    }
    if let Some((addr, value, bitset)) = futex::untimed_private_wait(&call) {
        let result = wait(futexes, task, parker, addr, value, bitset);
        return Outcome::of_wait(Restart::IfRestartable, result.map(|()| 0));
    }
    // A copy, so that the calls above need not be put in memory for these.
    let call = call.with_width(call.width);
    match call.syscall {
        Syscall::FutexWaitv => block_on_array(futexes, task, parker, &call),
        _ if may_block(&call) => block(futexes, task, parker, &call),
        _ if futex::is_robust_unlock(&call) => robust_unlock(futexes, task, parker, &call),
        _ => run(futexes, task, parker, &call),
    }
}

/// Makes the commonest wait, which has nothing in user memory to decode. Its arguments all fit in
/// registers.
#[inline(never)] // A private wake needs none of its frame.
fn wait<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    parker: &(impl Parker + ?Sized),
    addr: UserAddr,
    value: u32,
    bitset: Bitset,
) -> Result<()> {
    let watch = Word::private(addr).holds(value.into()).with_bitset(bitset);
    futexes.block_on_word(task, parker, &watch, &None)
}

/// Makes a call that cannot block.
#[inline(never)] // As for `wait`.
fn run<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    parker: &(impl Parker + ?Sized),
    call: &Call,
) -> Outcome {
    Outcome::of(retry(
        task,
        || interruption(task, parker, None),
        |keys| immediate(futexes, task, keys, call),
    ))
}

#[inline(never)] // As for `wait`.
fn robust_unlock<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    parker: &(impl Parker + ?Sized),
    call: &Call,
) -> Outcome {
    let give_up = || interruption(task, parker, None);
    Outcome::of(run_steps(task, give_up, futex::robust_unlock(futexes, task, call)))
}

/// Makes a call that may block on one word.
#[inline(never)] // As for `wait`.
fn block<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    parker: &(impl Parker + ?Sized),
    call: &Call,
) -> Outcome {
    let decoded = &decode_blocking(futexes, task, parker, call);
    let sleeper @ Sleeper { request, deadline } = match decoded {
        Ok(sleeper) => sleeper,
        Err(error) => return Outcome::of(Err(*error)),
    };
    let result = match request {
        Request::Wait(watch) => futexes.block_on_word(task, parker, watch, deadline).map(|()| 0),
        Request::LockPi(lock) => futexes.block_in_graph(task, parker, lock, deadline).map(|()| 0),
        Request::WaitRequeuePi(wait) => {
            futexes.block_in_graph(task, parker, wait, deadline).map(|()| 0)
        }
    };
    sleeper.outcome(call, result)
}

#[inline(never)] // Its frame is gone before the wait begins.
fn decode_blocking<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    parker: &(impl Parker + ?Sized),
    call: &Call,
) -> Result<Sleeper> {
    retry(task, || interruption(task, parker, None), |_| decode(futexes, task, call))
}

/// Makes a `futex_waitv`.
#[inline(never)] // As for `wait`.
fn block_on_array<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    parker: &(impl Parker + ?Sized),
    call: &Call,
) -> Outcome {
    let deadline = retry(task, || interruption(task, parker, None), |_| futex2::waitv(task, call));
    Outcome::of_wait(
        Restart::IfRestartable,
        deadline.and_then(|deadline| {
            let waitv = pin!(Waitv::new(
                futexes,
                task,
                futex2::count(call),
                futex2::entries(futexes, task, call)
            ));
            sleep::block(task, parker, waitv.into_ref(), &deadline)
        }),
    )
}

/// The async form of [`syscall`]. Dropping the future dequeues; to end it and still learn of a
/// wake, make [`Task::signal_pending`] true and poll it.
pub async fn syscall_async<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: Call,
) -> Outcome {
    let (call, give_up) = (&call, on_signal(task));
    if futex::is_robust_unlock(call) {
        return Outcome::of(
            run_steps_async(task, give_up, futex::robust_unlock(futexes, task, call)).await,
        );
    }
    if call.syscall == Syscall::FutexWaitv {
        let result = async {
            let deadline = retry_async(task, give_up, |_| futex2::waitv(task, call)).await?;
            let (count, entries) = (futex2::count(call), futex2::entries(futexes, task, call));
            sleep::future(task, Waitv::new(futexes, task, count, entries), deadline).await
        };
        return Outcome::of_wait(Restart::IfRestartable, result.await);
    }
    if !may_block(call) {
        return Outcome::of(
            retry_async(task, give_up, |keys| immediate(futexes, task, keys, call)).await,
        );
    }
    let sleeper @ Sleeper { request, deadline } =
        match retry_async(task, give_up, |_| decode(futexes, task, call)).await {
            Ok(sleeper) => sleeper,
            Err(error) => return Outcome::of(Err(error)),
        };
    let result = match request {
        Request::Wait(watch) => futexes.wait_async(task, watch, deadline).await.map(|()| 0),
        Request::LockPi(lock) => futexes.wait_in_graph(task, lock, deadline).await.map(|()| 0),
        Request::WaitRequeuePi(wait) => {
            futexes.wait_in_graph(task, wait, deadline).await.map(|()| 0)
        }
    };
    sleeper.outcome(call, result)
}

/// Whether the call may block on one word.
fn may_block(call: &Call) -> bool {
    call.syscall == Syscall::FutexWait || futex::may_block(call)
}

/// Makes a call that cannot block.
#[inline(never)] // Its frame is on the stack of no wait.
fn immediate<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    call: &Call,
) -> Attempt<usize> {
    match call.syscall {
        Syscall::FutexWake => futex2::wake(futexes, task, keys, call),
        Syscall::FutexRequeue => futex2::requeue(futexes, task, keys, call),
        Syscall::SetRobustList => Ok(thread::set_robust_list(task, call)?),
        Syscall::GetRobustList => thread::get_robust_list(task, call),
        Syscall::SetTidAddress => Ok(thread::set_tid_address(task, call)),
        _ => futex::immediate(futexes, task, keys, call),
    }
}

/// Decodes a call that may block.
#[inline(never)] // In a loop, every call would pay for the decoding of all.
fn decode<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
) -> Attempt<Sleeper> {
    match call.syscall {
        Syscall::FutexWait => futex2::wait(futexes, task, call),
        _ => futex::decode(task, call),
    }
}
