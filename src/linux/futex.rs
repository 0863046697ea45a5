//! `futex(uaddr, op, val, timeout or val2, uaddr2, val3)`

use lock_api::RawMutex;

use super::blocking::{Blocking, Step};
use super::call::Call;
use super::{timespec, wake_op};
use crate::error::{Error, Result, valid};
use crate::futexes::Futexes;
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

#[inline]
pub(super) fn start<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
) -> Result<Step> {
    // The clock flag stays in, since only waits take it.
    let op = call.uint::<1>() & !PRIVATE;
    if let WAKE | WAKE_BITSET = op {
        let (word, count) = (word(call, call.addr::<0>()), at_least_one(call.int::<2>()));
        let bitset = if op == WAKE { Bitset::ANY } else { bitset(call) };
        return futexes.wake_bitset(task, word, count, bitset).map(Step::Done);
    }
    match op & !CLOCK_REALTIME {
        WAIT | WAIT_BITSET | LOCK_PI | LOCK_PI2 | WAIT_REQUEUE_PI => blocking(task, call),
        _ => immediate(futexes, task, call, op).map(Step::Done),
    }
}

/// The operations whose fourth argument points to a timeout.
#[inline(never)]
fn blocking(task: &impl Task, call: &Call) -> Result<Step> {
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
    let first = word(call, call.addr::<0>());
    let watch = first.holds(call.uint::<2>().into());
    let request = match op {
        WAIT | LOCK_PI if is_realtime => return Err(Error::Unsupported),
        WAIT => Blocking::Wait(watch),
        WAIT_BITSET => Blocking::Wait(watch.with_bitset(bitset(call))),
        WAIT_REQUEUE_PI => Blocking::WaitRequeuePi(watch, word(call, call.addr::<4>())),
        _ => Blocking::LockPi(first),
    };
    Ok(Step::Block(request, deadline))
}

/// The operations whose fourth argument is a count, or nothing.
#[inline(never)]
fn immediate<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
    op: u32,
) -> Result<usize> {
    let (first, second) = (word(call, call.addr::<0>()), word(call, call.addr::<4>()));
    let (val, val2, val3) = (call.int::<2>(), call.int::<3>(), call.uint::<5>());
    match op {
        REQUEUE => requeue(futexes, task, Requeue::new(first, second), val, val2),
        CMP_REQUEUE => {
            requeue(futexes, task, Requeue::new(first, second).if_holds(val3.into()), val, val2)
        }
        WAKE_OP => wake_op::run(
            futexes,
            task,
            (first, at_least_one(val)),
            (second, at_least_one(val2)),
            val3,
        ),
        UNLOCK_PI => futexes.unlock_pi(task, first).map(|()| 0),
        TRYLOCK_PI => futexes.try_lock_pi(task, first).map(|()| 0),
        CMP_REQUEUE_PI => {
            futexes.graph()?;
            valid(val == 1)?;
            futexes.requeue_pi(task, first.holds(val3.into()), second, count(val2)?).map(total)
        }
        _ => Err(Error::Unsupported),
    }
}

/// Makes a requeue with Linux's counts, and gives Linux's result.
#[inline]
pub(super) fn requeue<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    op: Requeue,
    wake_count: i32,
    move_count: i32,
) -> Result<usize> {
    futexes.requeue(task, op.wake(count(wake_count)?).move_up_to(count(move_count)?)).map(total)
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
fn word(call: &Call, addr: UserAddr) -> Word {
    if call.uint::<1>() & PRIVATE == 0 { Word::shared(addr) } else { Word::private(addr) }
}

#[inline]
fn bitset(call: &Call) -> Bitset {
    Bitset(call.uint::<5>().into())
}
