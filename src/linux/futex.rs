//! `futex(uaddr, op, val, timeout or val2, uaddr2, val3)`

use lock_api::RawMutex;

use super::call::{Call, Syscall};
use super::request::{Request, Sleeper};
use super::{timespec, wake_op};
use crate::contract::{
    Bitset, Clock, Deadline, Error, Nanos, Result, Task, UserAddr, Watch, Width, Word, valid,
};
use crate::futexes::Futexes;
use crate::pi::{LockPi, WaitRequeuePi};
use crate::requeue::{Requeue, Requeued};
use crate::robust_unlock::{PendingSlot, RobustUnlock};
use crate::user::{Attempt, Keys};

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
const ROBUST_UNLOCK: u32 = 512;
const ROBUST_LIST32: u32 = 1024;
const FLAGS: u32 = PRIVATE | CLOCK_REALTIME | ROBUST_UNLOCK | ROBUST_LIST32;

/// The operation, if the call is `futex`. The flags that only some operations take stay in.
fn op(call: &Call) -> Option<u32> {
    is_futex(call).then(|| call.uint::<1>() & !(PRIVATE | ROBUST_LIST32))
}

#[inline]
fn is_futex(call: &Call) -> bool {
    matches!(call.syscall, Syscall::Futex | Syscall::FutexTime32)
}

/// The word and count of the call, if it is `FUTEX_WAKE_PRIVATE`.
#[inline]
pub(super) fn private_wake(call: &Call) -> Option<(Word, usize)> {
    (is_futex(call) && call.uint::<1>() == WAKE | PRIVATE)
        .then(|| (Word::private(call.addr::<0>()), at_least_one(call.int::<2>())))
}

/// The word, value and bitset of the call, if it is a private wait with no timeout.
#[inline]
pub(super) fn untimed_private_wait(call: &Call) -> Option<(UserAddr, u32, Bitset)> {
    let bitset = match call.uint::<1>() ^ PRIVATE {
        WAIT => Bitset::ANY,
        op if op & !CLOCK_REALTIME == WAIT_BITSET => bitset(call),
        _ => return None,
    };
    (is_futex(call) && call.addr::<3>().0 == 0 && call.resumed.is_none())
        .then(|| (call.addr::<0>(), call.uint::<2>(), bitset))
}

/// What a call that waits on its first word waits for.
#[inline]
pub(super) fn watch(call: &Call) -> Watch {
    let watch = first(call).holds(call.uint::<2>().into());
    if call.uint::<1>() & !FLAGS == WAIT_BITSET { watch.with_bitset(bitset(call)) } else { watch }
}

pub(super) fn is_robust_unlock(call: &Call) -> bool {
    matches!(op(call).map(|op| op ^ ROBUST_UNLOCK), Some(WAKE | WAKE_BITSET | UNLOCK_PI))
}

pub(super) fn may_block(call: &Call) -> bool {
    let op = op(call).map(|op| op & !(CLOCK_REALTIME | ROBUST_UNLOCK));
    matches!(op, Some(WAIT | WAIT_BITSET | LOCK_PI | LOCK_PI2 | WAIT_REQUEUE_PI))
}

/// Decodes a call that has `FUTEX_ROBUST_UNLOCK`. The fifth argument of these points to a slot.
pub(super) fn robust_unlock<'a, T: Task, L: RawMutex>(
    futexes: &'a Futexes<T, L>,
    task: &'a T,
    call: &Call,
) -> RobustUnlock<'a, T, L> {
    let width = if call.uint::<1>() & ROBUST_LIST32 == 0 { Width::Bits64 } else { Width::Bits32 };
    let bitset = match op(call).map(|op| op & !ROBUST_UNLOCK) {
        Some(WAKE) => Some(Bitset::ANY),
        Some(WAKE_BITSET) => Some(bitset(call)),
        _ => None,
    };
    let wake = bitset.map(|bitset| (at_least_one(call.int::<2>()), bitset));
    RobustUnlock::new(futexes, task, first(call), PendingSlot::new(call.addr::<4>(), width), wake)
}

/// Makes a call that cannot block. The fourth argument of these is a count, or nothing.
#[inline]
pub(super) fn immediate<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    call: &Call,
) -> Attempt<usize> {
    match op(call).ok_or(Error::Unsupported)? {
        WAKE => wake(futexes, task, keys, call, Bitset::ANY),
        WAKE_BITSET => wake(futexes, task, keys, call, bitset(call)),
        op @ (REQUEUE | CMP_REQUEUE) => plain_requeue(futexes, task, keys, call, op == CMP_REQUEUE),
        CMP_REQUEUE_PI => requeue_pi(futexes, task, keys, call),
        WAKE_OP => wake_op(futexes, task, keys, call),
        UNLOCK_PI => futexes.attempt_unlock_pi(task, keys, first(call)).map(|()| 0),
        TRYLOCK_PI => futexes.attempt_try_lock_pi(task, keys, first(call)).map(|()| 0),
        _ => Err(Error::Unsupported.into()),
    }
}

#[inline(never)] // Its arguments are on the stack of no other call.
fn wake<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    call: &Call,
    bitset: Bitset,
) -> Attempt<usize> {
    futexes.attempt_wake(task, keys, first(call), at_least_one(call.int::<2>()), bitset)
}

#[inline(never)] // As for `wake`.
fn plain_requeue<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    call: &Call,
    compares: bool,
) -> Attempt<usize> {
    let op = Requeue::new(first(call), second(call));
    requeue(
        futexes,
        task,
        keys,
        call,
        if compares { op.if_holds(call.uint::<5>().into()) } else { op },
    )
}

#[inline(never)] // As for `wake`.
fn requeue_pi<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    call: &Call,
) -> Attempt<usize> {
    futexes.graph()?;
    valid(call.int::<2>() == 1)?;
    let (from, more) = (first(call).holds(call.uint::<5>().into()), count(call.int::<3>())?);
    futexes.attempt_requeue_pi(task, keys, &from, &second(call), more).map(total)
}

#[inline(never)] // As for `wake`.
fn wake_op<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    call: &Call,
) -> Attempt<usize> {
    let counts = [call.int::<2>(), call.int::<3>()].map(at_least_one);
    wake_op::run(futexes, task, keys, [first(call), second(call)], counts, call.uint::<5>())
}

/// Decodes a call that may block. The fourth argument of these points to a timeout.
pub(super) fn decode(task: &impl Task, call: &Call) -> Attempt<Sleeper> {
    let op = call.uint::<1>() & !FLAGS;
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
    if call.uint::<1>() & ROBUST_UNLOCK != 0 || (is_realtime && matches!(op, WAIT | LOCK_PI)) {
        return Err(Error::Unsupported.into());
    }
    let watch = watch(call);
    let request = match op {
        WAIT | WAIT_BITSET => Request::Wait(watch),
        WAIT_REQUEUE_PI => Request::WaitRequeuePi(WaitRequeuePi { watch, lock: second(call) }),
        _ => Request::LockPi(LockPi(first(call))),
    };
    Ok(Sleeper { request, deadline })
}

/// Makes a requeue with the counts in the third and fourth arguments, and gives Linux's result.
#[inline]
pub(super) fn requeue<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    call: &Call,
    op: Requeue,
) -> Attempt<usize> {
    let op = op.wake(count(call.int::<2>())?).move_up_to(count(call.int::<3>())?);
    futexes.attempt_requeue(task, keys, &op).map(total)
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
