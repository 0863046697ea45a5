//! 32-bit programs, 32-bit time, and the bits of a register that do not count.

use kfutex::linux::Syscall::{Futex, FutexTime32, FutexWait, FutexWaitv, FutexWake};
use kfutex::linux::{Call, Outcome, Restart};
use kfutex::{Size, UserAddr, Width, Word};

use crate::stage::*;
use crate::support::abi::*;
use crate::{ANY, MONOTONIC, WORD};

const GARBAGE: usize = 0x0012_3456 << 32;

fn narrow(call: Call) -> Call {
    call.with_width(Width::Bits32)
}

#[track_caller]
fn assert_times_out_after(s: &Stage, wait: Call, nanos: u64) {
    let waiter = s.asleep_in(wait);
    s.advance(nanos - 1);
    assert!(waiter.is_asleep());
    s.advance(1);
    assert_eq!(waiter.end().raw(), -ETIMEDOUT);
}

#[test]
fn a_32_bit_timespec_is_two_32_bit_fields() {
    for s in Stage::each() {
        let timeout = s.record(Size::U32, &[2, 5, u64::MAX, u64::MAX]);
        let wait = narrow(call(FutexTime32, [s.page().0, WAIT, 0, timeout]));
        assert_times_out_after(&s, wait, 2 * SECOND + 5);
    }
}

#[test]
fn a_32_bit_timespec_is_signed() {
    let s = Stage::new();
    for fields in [[1 << 31, 0], [0, 1 << 31], [0, SECOND]] {
        let wait = call(FutexTime32, [s.page().0, WAIT, 0, s.record(Size::U32, &fields)]);
        assert_eq!(s.sys(narrow(wait)), -EINVAL);
    }
}

#[test]
fn a_32_bit_program_has_64_bit_seconds_and_need_not_clear_the_padding() {
    for s in Stage::each() {
        let (word, timeout) = (s.page().0, s.timespec(1 << 32, GARBAGE as i64 | 5));
        let wait = call(Futex, [word, WAIT_BITSET, 0, timeout, 0, ANY]);
        assert_eq!(s.sys(wait), -EINVAL);
        let deadline = at((1 << 32) * SECOND + 5).unwrap();
        let outcome = s.asleep_in(narrow(wait)).interrupt();
        assert_eq!(outcome, Outcome::Interrupted(Restart::IfUnhandled(deadline)));
        let wait = narrow(call(FutexWait, [word, 0, ANY, WORD, timeout, MONOTONIC]));
        assert_times_out_after(&s, wait, deadline.time().0);
    }
}

#[test]
fn a_timespec_need_not_be_aligned() {
    let s = Stage::new();
    let timeout = s.page().offset(3);
    let bytes = [1_u64, 300].into_iter().flat_map(u64::to_ne_bytes);
    for (at, byte) in bytes.enumerate() {
        s.space.store(timeout.offset(at), Size::U8, byte.into()).unwrap();
    }
    assert_times_out_after(&s, futex([s.page().0, WAIT, 0, timeout.0]), SECOND + 300);
}

#[test]
fn the_upper_halves_of_a_32_bit_programs_registers_are_ignored() {
    for s in Stage::each() {
        let word = s.page().0;
        let dirty = |syscall, args: [usize; 6]| narrow(call(syscall, args.map(|a| a | GARBAGE)));
        let waiters = [
            dirty(FutexTime32, [word, WAIT | PRIVATE, 0, 0, 0, 0]),
            dirty(FutexWait, [word, 0, ANY, WORD, 0, 0]),
            dirty(FutexWaitv, [s.entries(&[(0, word, WORD)]), 1, 0, 0, 0, 0]),
        ];
        let waiters = waiters.map(|call| s.asleep_in(call));
        assert_eq!(s.sys(dirty(FutexWake, [word, ANY, 2, WORD, 0, 0])), 2);
        assert_eq!(s.sys(futex([word, WAKE | PRIVATE, 9])), 1);
        assert_eq!(waiters.map(|waiter| waiter.end().raw()), [0; 3]);
    }
}

#[test]
fn the_upper_halves_of_int_arguments_are_ignored_for_any_program() {
    let s = Stage::new();
    let [from, to] = s.pages().map(|page| page.0);
    let waiters = s.sleepers(Word::private(UserAddr(from)), 4);
    let [op, one, zero] = [CMP_REQUEUE | PRIVATE, 1, 0].map(|arg| arg | GARBAGE);
    assert_eq!(s.sys(futex([from, op, one, one, to, zero])), 2);
    assert_eq!(ended(&waiters), [0]);
}

#[test]
fn a_32_bit_program_cannot_use_64_bit_words() {
    for s in Stage::each_with(Stage::builder().all_sizes(true)) {
        let wait = call(FutexWait, [s.page().0, 1, ANY, SIZE_U64]);
        assert_eq!([s.sys(wait), s.sys(narrow(wait))], [-EAGAIN, -EINVAL]);
    }
}
