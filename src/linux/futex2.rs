//! The futex2 calls, whose flags give each word a size, a scope and a node.

use lock_api::RawMutex;

use super::call::Call;
use super::request::{Request, Sleeper};
use super::{futex, timespec};
use crate::contract::{
    Bitset, Clock, Deadline, Error, Hint, Result, Size, Task, UserAddr, Watch, Width, Word, valid,
};
use crate::futexes::Futexes;
use crate::requeue::Requeue;
use crate::user::{self, Attempt, Keys};
use crate::waitv::WAITV_MAX;

const SIZE: u32 = 3;
const NUMA: u32 = 4;
const MPOL: u32 = 8;
const PRIVATE: u32 = 128;

const CLOCK_REALTIME: i32 = 0;
const CLOCK_MONOTONIC: i32 = 1;

/// `struct futex_waitv` is a 64-bit value and address, 32 bits of flags, and 32 reserved bits.
const ENTRY_BYTES: usize = 24;

/// `futex_waitv(entries, count, flags, timeout, clock)`. It returns the deadline: the entries are
/// read as the wait begins.
pub(super) fn waitv(task: &impl Task, call: &Call) -> Attempt<Option<Deadline>> {
    let (array, count) = (call.addr::<0>(), count(call));
    valid(call.uint::<2>() == 0 && (1..=WAITV_MAX).contains(&count) && array.0 != 0)?;
    deadline(task, call, call.addr::<3>(), call.int::<4>())
}

/// The length of `futex_waitv`'s array.
pub(super) fn count(call: &Call) -> usize {
    call.uint::<1>() as usize
}

/// `futex_wait(uaddr, value, mask, flags, timeout, clock)`
pub(super) fn wait<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
) -> Attempt<Sleeper> {
    let word = word(futexes, call, call.addr::<0>(), call.uint::<3>())?;
    let watch = word.holds(fitting(word, call.long::<1>())?);
    let watch = watch.with_bitset(Bitset(fitting(word, call.long::<2>())?));
    let deadline = deadline(task, call, call.addr::<4>(), call.int::<5>())?;
    Ok(Sleeper { request: Request::Wait(watch), deadline })
}

/// `futex_wake(uaddr, mask, count, flags)`
#[inline(never)] // Its arguments are on the stack of no other call.
pub(super) fn wake<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    call: &Call,
) -> Attempt<usize> {
    let word = word(futexes, call, call.addr::<0>(), call.uint::<3>())?;
    let bitset = Bitset(fitting(word, call.long::<1>())?);
    let count = if call.int::<2>() == 0 { 0 } else { futex::at_least_one(call.int::<2>()) };
    futexes.attempt_wake(task, keys, word, count, bitset)
}

/// `futex_requeue(two entries, flags, wake count, move count)`
#[inline(never)] // Its arguments are on the stack of no other call.
pub(super) fn requeue<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    call: &Call,
) -> Attempt<usize> {
    valid(call.uint::<1>() == 0 && call.addr::<0>().0 != 0)?;
    let entry = entries(futexes, task, call);
    let (from, to) = (entry(0)?, entry(1)?);
    // Linux wants the same flags on both. Sizes can differ only where the kernel has opted in.
    valid(Word { addr: to.word.addr, size: to.word.size, ..from.word } == to.word)?;
    let op = Requeue::new(from.word, to.word).if_holds(from.value);
    futex::requeue(futexes, task, keys, call, op)
}

/// Reads the array of `struct futex_waitv` that the first argument points to, by index.
pub(super) fn entries<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    call: &Call,
) -> impl Fn(usize) -> Attempt<Watch> {
    move |index| {
        let array = call.addr::<0>();
        let field =
            |offset, size| user::read(task.mm(), array.offset(index * ENTRY_BYTES + offset), size);
        let (value, addr) = (field(0, Size::U64)?, field(8, Size::U64)?);
        let (flags, reserved) = (field(16, Size::U32)?, field(20, Size::U32)?);
        valid(reserved == 0)?;
        let word = word(futexes, call, user::pointer(addr)?, flags as u32)?;
        Ok(word.holds(fitting(word, value)?))
    }
}

fn word<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    call: &Call,
    addr: UserAddr,
    flags: u32,
) -> Result<Word> {
    valid(flags & !(SIZE | NUMA | MPOL | PRIVATE) == 0)?;
    let size = match (flags & SIZE, futexes.system().all_sizes) {
        (0, true) => Size::U8,
        (1, true) => Size::U16,
        (2, _) => Size::U32,
        // A 32-bit program has no register to pass the value in.
        (3, true) if call.width == Width::Bits64 => Size::U64,
        _ => return Err(Error::Invalid),
    };
    let hint = if flags & NUMA == 0 { Hint::None } else { Hint::WriteBack };
    let word =
        Word { addr, size, shared: flags & PRIVATE == 0, hint, follows_policy: flags & MPOL != 0 };
    valid(futexes.system().nodes.fit(word))?;
    Ok(word)
}

fn fitting(word: Word, value: u64) -> Result<u64> {
    valid(value <= word.size.mask()).map(|()| value)
}

/// An absolute timeout. Without one, the clock is not looked at.
fn deadline(
    task: &impl Task,
    call: &Call,
    timeout: UserAddr,
    clock: i32,
) -> Attempt<Option<Deadline>> {
    let clock = match clock {
        _ if timeout.0 == 0 => return Ok(None),
        CLOCK_REALTIME => Clock::Realtime,
        CLOCK_MONOTONIC => Clock::Monotonic,
        _ => return Err(Error::Invalid.into()),
    };
    Ok(Some(Deadline::new(clock, timespec::read(task, call, timeout)?)))
}
