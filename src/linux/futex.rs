//! `futex(uaddr, op, val, timeout or val2, uaddr2, val3)`

use lock_api::RawMutex;

use super::blocking::{Blocking, Request};
use super::call::{Call, Syscall};
use super::{timespec, wake_op};
use crate::error::{Error, Result, valid};
use crate::flow::apart;
use crate::futexes::Futexes;
use crate::pi::{AwaitLock, AwaitRequeue};
use crate::requeue::{Requeue, Requeued};
use crate::task::Task;
use crate::time::{Clock, Deadline, Nanos};
use crate::word::{Bitset, UserAddr, Word};

const WAIT: u32 = 0;
const WAKE: u32 = 1;
const REQUEUE: u32 = 3;
const CMP_REQUEUE: u32 = 4;
const WAKE_OP: u32 = 5;
const LOCK_PI: u32 = 6;
const UNLOCK_PI: u32 = 7;
const TRYLOCK_PI: u32 = 8;
const WAIT_BITSET: u32 = 9;
const WAKE_BITSET: u32 = 10;
const WAIT_REQUEUE_PI: u32 = 11;
const CMP_REQUEUE_PI: u32 = 12;
const LOCK_PI2: u32 = 13;

const PRIVATE: u32 = 128;
const CLOCK_REALTIME: u32 = 256;

/// The operation, if the call is `futex`. The clock flag stays in, since only waits take it.
#[inline]
fn op(call: &Call) -> Option<u32> {
    matches!(call.syscall, Syscall::Futex | Syscall::FutexTime32)
        .then(|| call.uint::<1>() & !PRIVATE)
}

#[inline]
pub(super) fn is_wake(call: &Call) -> bool {
    matches!(op(call), Some(WAKE | WAKE_BITSET))
}

#[inline]
pub(super) fn may_block(call: &Call) -> bool {
    let op = op(call).map(|op| op & !CLOCK_REALTIME);
    matches!(op, Some(WAIT | WAIT_BITSET | LOCK_PI | LOCK_PI2 | WAIT_REQUEUE_PI))
}

#[inline(never)]
pub(super) fn wake<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
) -> Result<usize> {
    let bitset = if op(call) == Some(WAKE) { Bitset::ANY } else { bitset(call) };
    futexes.wake_bitset(task, first(call), at_least_one(call.int::<2>()), bitset)
}

/// Makes a call that cannot block. The fourth argument of these is a count, or nothing.
#[inline]
pub(super) fn immediate<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
) -> Result<usize> {
    match op(call).ok_or(Error::Unsupported)? {
        WAKE | WAKE_BITSET => wake(futexes, task, call),
        op @ (REQUEUE | CMP_REQUEUE) => plain_requeue(futexes, task, call, op == CMP_REQUEUE),
        CMP_REQUEUE_PI => requeue_pi(futexes, task, call),
        WAKE_OP => apart(|| {
            let counts = [call.int::<2>(), call.int::<3>()].map(at_least_one);
            wake_op::run(futexes, task, [first(call), second(call)], counts, call.uint::<5>())
        }),
        UNLOCK_PI => futexes.unlock_pi(task, first(call)).map(|()| 0),
        TRYLOCK_PI => futexes.try_lock_pi(task, first(call)).map(|()| 0),
        _ => Err(Error::Unsupported),
    }
}

/// Decodes a call that may block. The fourth argument of these points to a timeout.
#[inline(never)]
pub(super) fn blocking(task: &impl Task, call: &Call) -> Result<Blocking> {
    let op = call.uint::<1>() & !(PRIVATE | CLOCK_REALTIME);
    let is_realtime = call.uint::<1>() & CLOCK_REALTIME != 0;
    let deadline = match call.addr::<3>() {
        _ if call.resumed.is_some() => call.resumed,
        UserAddr(0) => None,
        timeout => {
            let clock =
                if is_realtime || op == LOCK_PI { Clock::Realtime } else { Clock::Monotonic };
            let origin = if op == WAIT { task.now(clock) } else { Nanos(0) };
            let time = timespec::read(task, call, timeout)?;
            Some(Deadline::new(clock, Nanos(origin.0.saturating_add(time.0))))
        }
    };
    let watch = first(call).holds(call.uint::<2>().into());
    let request = match op {
        WAIT | LOCK_PI if is_realtime => return Err(Error::Unsupported),
        WAIT => Request::Wait(watch),
        WAIT_BITSET => Request::Wait(watch.with_bitset(bitset(call))),
        WAIT_REQUEUE_PI => Request::WaitRequeuePi(AwaitRequeue { watch, lock: second(call) }),
        _ => Request::LockPi(AwaitLock(first(call))),
    };
    Ok(Blocking { request, deadline })
}

#[inline(never)]
fn plain_requeue<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
    compares: bool,
) -> Result<usize> {
    let op = Requeue::new(first(call), second(call));
    requeue(futexes, task, call, if compares { op.if_holds(call.uint::<5>().into()) } else { op })
}

#[inline(never)]
fn requeue_pi<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
) -> Result<usize> {
    futexes.graph()?;
    valid(call.int::<2>() == 1)?;
    let from = first(call).holds(call.uint::<5>().into());
    futexes.requeue_pi(task, from, second(call), count(call.int::<3>())?).map(total)
}

/// Makes a requeue with the counts in the third and fourth arguments, and gives Linux's result.
#[inline]
pub(super) fn requeue<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
    op: Requeue,
) -> Result<usize> {
    let op = op.wake(count(call.int::<2>())?).move_up_to(count(call.int::<3>())?);
    futexes.requeue(task, op).map(total)
}

fn total(requeued: Requeued) -> usize {
    requeued.woken + requeued.moved
}

fn count(value: i32) -> Result<usize> {
    usize::try_from(value).map_err(|_| Error::Invalid)
}

/// A wake with a count of zero or less wakes one.
#[inline]
pub(super) fn at_least_one(value: i32) -> usize {
    value.max(1).unsigned_abs() as usize
}

#[inline]
fn first(call: &Call) -> Word {
    word(call, call.addr::<0>())
}

#[inline]
fn second(call: &Call) -> Word {
    word(call, call.addr::<4>())
}

#[inline]
fn word(call: &Call, addr: UserAddr) -> Word {
    if call.uint::<1>() & PRIVATE == 0 { Word::shared(addr) } else { Word::private(addr) }
}

#[inline]
fn bitset(call: &Call) -> Bitset {
    Bitset(call.uint::<5>().into())
}
