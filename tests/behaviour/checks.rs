//! Which error wins when a call has several, as on Linux.

use kfutex::hosted::Protection;
use kfutex::linux::Syscall::{FutexRequeue, FutexWait, FutexWaitv, FutexWake};
use kfutex::{Size, UserAddr};

use crate::stage::*;
use crate::support::abi::*;
use crate::{ANY, MONOTONIC, WORD};

const BAD: usize = UNMAPPED.0;

#[test]
fn the_timeout_is_read_before_the_clock_flag_and_the_word_are_checked() {
    let s = Stage::new();
    for op in [WAIT, WAIT_BITSET, LOCK_PI, LOCK_PI2, WAIT_REQUEUE_PI] {
        let op = op | PRIVATE | CLOCK_REALTIME;
        assert_eq!(s.sys(futex([1, op, 0, BAD])), -EFAULT, "{op}");
        assert_eq!(s.sys(futex([BAD, op, 0, s.timespec(-1, 0), BAD + 4, ANY])), -EINVAL, "{op}");
    }
}

#[test]
fn an_unknown_operation_or_flag_comes_before_the_word() {
    let s = Stage::new();
    let clockless =
        [WAKE_BITSET, REQUEUE, CMP_REQUEUE, WAKE_OP, UNLOCK_PI, TRYLOCK_PI, CMP_REQUEUE_PI];
    for op in clockless.map(|op| op | CLOCK_REALTIME).into_iter().chain([14, 127, WAKE | 1 << 20]) {
        assert_eq!(s.sys(futex([1, op, 1, BAD, 1])), -ENOSYS, "{op}");
    }
}

#[test]
fn bitsets_counts_and_alignment_come_before_the_address() {
    let s = Stage::new();
    assert_eq!(s.sys(futex([KERNEL.0, WAIT_BITSET])), -EINVAL);
    assert_eq!(s.sys(futex([KERNEL.0, WAKE_BITSET, 1])), -EINVAL);
    assert_eq!(s.sys(futex([KERNEL.0, REQUEUE, usize::MAX, 0, KERNEL.0])), -EINVAL);
    assert_eq!(s.sys(futex([KERNEL.0 + 1, WAKE, 1])), -EINVAL);
    assert_eq!(s.sys(call(FutexWake, [KERNEL.0, ANY, 0, WORD])), -EFAULT);
}

#[test]
fn the_first_word_comes_before_the_second_and_both_before_the_value() {
    let s = Stage::new();
    let word = s.page().0;
    for op in [CMP_REQUEUE, CMP_REQUEUE_PI] {
        assert_eq!(s.sys(futex([BAD, op, 1, 1, word + 1, 1])), -EFAULT, "{op}");
        assert_eq!(s.sys(futex([word + 1, op, 1, 1, BAD, 1])), -EINVAL, "{op}");
        assert_eq!(s.sys(futex([word, op, 1, 1, BAD, 1])), -EFAULT, "{op}");
    }
}

#[test]
fn wait_requeue_pi_checks_the_lock_first() {
    let s = Stage::new();
    assert_eq!(s.sys(futex([1, WAIT_REQUEUE_PI, 0, 0, BAD])), -EFAULT);
    assert_eq!(s.sys(futex([BAD, WAIT_REQUEUE_PI, 0, 0, BAD])), -EINVAL);
}

#[test]
fn cmp_requeue_pi_wakes_exactly_one() {
    let s = Stage::new();
    let [from, lock] = s.pages().map(|page| page.0);
    let requeue = |count| s.sys(futex([from, CMP_REQUEUE_PI | PRIVATE, count, 1, lock, 1]));
    assert_eq!([0, 1, 2].map(requeue), [-EINVAL, -EAGAIN, -EINVAL]);
}

#[test]
fn wake_op_checks_both_addresses_before_its_operation_and_the_write_after() {
    let s = Stage::new();
    let (word, read_only) = (s.page().0, s.page_with(Protection::ReadOnly).0);
    let (bad_update, bad_condition) = (packed_op(7, 0, 0, 0), packed_op(0, 0, 15, 0));
    assert_eq!(s.sys(futex([word, WAKE_OP, 1, 1, read_only, bad_update])), -EFAULT);
    assert_eq!(s.sys(futex([word, WAKE_OP | PRIVATE, 1, 1, read_only, bad_update])), -ENOSYS);
    assert_eq!(s.sys(futex([word, WAKE_OP | PRIVATE, 1, 1, read_only, bad_condition])), -EFAULT);
}

#[test]
fn unlock_pi_checks_the_owner_before_the_alignment() {
    let s = Stage::new();
    let odd = s.page().offset(1);
    assert_eq!(s.sys(futex([BAD + 1, UNLOCK_PI | PRIVATE])), -EFAULT);
    assert_eq!(s.sys(futex([odd.0, UNLOCK_PI | PRIVATE])), -EPERM);
    for (at, byte) in s.main.tid().to_ne_bytes().into_iter().enumerate() {
        s.space.store(odd.offset(at), Size::U8, byte.into()).unwrap();
    }
    assert_eq!(s.sys(futex([odd.0, UNLOCK_PI | PRIVATE])), -EINVAL);
}

#[test]
fn futex_wait_checks_flags_then_the_clock_then_the_timeout_then_an_empty_mask() {
    let s = Stage::new();
    let word = s.page().0;
    assert_eq!(s.sys(call(FutexWait, [word, 0, ANY, WORD | 16, BAD, MONOTONIC])), -EINVAL);
    assert_eq!(s.sys(call(FutexWait, [word, 0, ANY, WORD, BAD, 7])), -EINVAL);
    assert_eq!(s.sys(call(FutexWait, [word, 0, 0, WORD, BAD, MONOTONIC])), -EFAULT);
}

#[test]
fn futex_waitv_checks_its_arguments_then_the_timeout_then_the_entries_then_the_words() {
    for s in Stage::each() {
        let word = s.page().0;
        for (count, flags) in [(0, 0), (129, 0), (1, 1)] {
            assert_eq!(s.sys(call(FutexWaitv, [BAD, count, flags, BAD])), -EINVAL);
        }
        let bad_flags = s.entries(&[(0, KERNEL.0, WORD), (0, word, WORD | 16)]);
        assert_eq!(s.sys(call(FutexWaitv, [bad_flags, 2, 0, BAD])), -EFAULT);
        assert_eq!(s.sys(call(FutexWaitv, [bad_flags, 2])), -EINVAL);

        let reserved = s.entries(&[(0, word, WORD)]);
        s.set(UserAddr(reserved + 20), 1);
        assert_eq!(s.sys(call(FutexWaitv, [reserved, 1])), -EINVAL);

        // Every key comes before any value, and a private key needs no mapping.
        let after_mismatch =
            |flags| s.sys(call(FutexWaitv, [s.entries(&[(1, word, WORD), (0, BAD, flags)]), 2]));
        assert_eq!([SIZE_U32, WORD].map(after_mismatch), [-EFAULT, -EAGAIN]);
    }
}

#[test]
fn futex_requeue_checks_its_flags_then_the_entries_then_the_counts_then_the_value() {
    let s = Stage::new();
    let entries = s.entries(&[(1, s.page().0, WORD), (0, s.page().0, WORD)]);
    assert_eq!(s.sys(call(FutexRequeue, [BAD, 1])), -EINVAL);
    assert_eq!(s.sys(call(FutexRequeue, [0, 0])), -EINVAL);
    assert_eq!(s.sys(call(FutexRequeue, [BAD, 0, usize::MAX])), -EFAULT);
    assert_eq!(s.sys(call(FutexRequeue, [entries, 0, usize::MAX])), -EINVAL);
    assert_eq!(s.sys(call(FutexRequeue, [entries, 0, 1])), -EAGAIN);
}
