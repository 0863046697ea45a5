//! Results measured on Linux 6.18, x86-64.

use kfutex::hosted::Protection;
use kfutex::linux::Syscall::{FutexRequeue, FutexWait, FutexWaitv, FutexWake, SetRobustList};
use kfutex::{NodeId, Size, UserAddr, Word};

use crate::stage::*;
use crate::support::abi::*;
use crate::{ANY, WORD};

const MINUS_ONE: usize = usize::MAX;

#[test]
fn wait_with_a_zero_timeout_is_etimedout_if_equal_and_eagain_if_not() {
    for s in Stage::each() {
        let wait = |value| s.sys(futex([s.page().0, WAIT | PRIVATE, value, s.timespec(0, 0)]));
        assert_eq!([wait(0), wait(1)], [-ETIMEDOUT, -EAGAIN]);
    }
}

#[test]
fn wait_with_a_billion_nanoseconds_or_negative_seconds_is_einval() {
    let s = Stage::new();
    for timeout in [s.timespec(0, 1_000_000_000), s.timespec(-1, 0), s.timespec(0, -1)] {
        let wait = |value| s.sys(futex([s.page().0, WAIT | PRIVATE, value, timeout]));
        assert_eq!([wait(0), wait(1)], [-EINVAL; 2]);
    }
}

#[test]
fn wait_wake_and_lock_pi_with_clock_realtime_are_enosys() {
    let s = Stage::new();
    for op in [WAIT, WAKE, LOCK_PI] {
        assert_eq!(s.sys(futex([s.page().0, op | PRIVATE | CLOCK_REALTIME])), -ENOSYS, "{op}");
    }
}

#[test]
fn futex_fd_is_enosys() {
    let s = Stage::new();
    assert_eq!(s.sys(futex([s.page().0, FD | PRIVATE])), -ENOSYS);
}

#[test]
fn wake_ignores_garbage_in_the_timeout_argument() {
    let s = Stage::new();
    let word = s.page();
    let waiters = s.sleepers(Word::private(word), 2);
    for garbage in [1, KERNEL.0] {
        assert_eq!(s.sys(futex([word.0, WAKE | PRIVATE, 1, garbage])), 1);
    }
    assert_eq!(ended(&waiters), [0, 1]);
}

#[test]
fn wake_on_null_or_an_inaccessible_page_is_zero_unless_shared() {
    let s = Stage::new();
    for word in [0, s.page_with(Protection::None).0] {
        assert_eq!([PRIVATE, 0].map(|scope| s.sys(futex([word, WAKE | scope, 1]))), [0, -EFAULT]);
    }
}

#[test]
fn wake_on_a_kernel_address_is_efault() {
    let s = Stage::new();
    assert_eq!([PRIVATE, 0].map(|scope| s.sys(futex([KERNEL.0, WAKE | scope, 1]))), [-EFAULT; 2]);
}

#[test]
fn wait_on_read_only_anonymous_memory_waits_if_private_and_is_efault_if_shared() {
    for s in Stage::each() {
        let word = s.page_with(Protection::ReadOnly).0;
        let waiter = s.asleep_in(futex([word, WAIT | PRIVATE]));
        assert_eq!(s.sys(futex([word, WAIT])), -EFAULT);
        assert_eq!((s.sys(futex([word, WAKE | PRIVATE, 1])), waiter.end().raw()), (1, 0));
    }
}

#[test]
fn a_misaligned_word_is_einval() {
    let s = Stage::new();
    let [word, other] = s.pages().map(|page| page.0);
    let two_words = [REQUEUE, CMP_REQUEUE, WAKE_OP, WAIT_REQUEUE_PI, CMP_REQUEUE_PI];
    let one_word = [WAIT, WAKE, WAIT_BITSET, WAKE_BITSET, LOCK_PI, LOCK_PI2, TRYLOCK_PI];
    for odd in word + 1..word + 4 {
        for op in one_word.into_iter().chain(two_words) {
            assert_eq!(s.sys(futex([odd, op | PRIVATE, 1, 0, other, 1])), -EINVAL, "{op}");
        }
        for op in two_words {
            assert_eq!(s.sys(futex([other, op | PRIVATE, 1, 0, odd, 1])), -EINVAL, "{op}");
        }
        assert_eq!(s.sys(call(FutexWait, [odd, 0, ANY, WORD])), -EINVAL);
        assert_eq!(s.sys(call(FutexWake, [odd, ANY, 1, WORD])), -EINVAL);
        assert_eq!(s.sys(call(FutexWaitv, [s.entries(&[(0, odd, WORD)]), 1])), -EINVAL);
    }
}

#[test]
fn an_empty_bitset_is_einval() {
    let s = Stage::new();
    let word = s.page().0;
    assert_eq!(s.sys(futex([word, WAIT_BITSET | PRIVATE])), -EINVAL);
    assert_eq!(s.sys(futex([word, WAKE_BITSET | PRIVATE, 1])), -EINVAL);
    assert_eq!(s.sys(call(FutexWait, [word, 0, 0, WORD])), -EINVAL);
    assert_eq!(s.sys(call(FutexWake, [word, 0, 1, WORD])), -EINVAL);
}

#[test]
fn a_negative_requeue_count_is_einval() {
    let s = Stage::new();
    let [from, to] = s.pages().map(|page| page.0);
    let entries = s.entries(&[(0, from, WORD), (0, to, WORD)]);
    for (wake, moved) in [(MINUS_ONE, 1), (1, MINUS_ONE)] {
        for op in [REQUEUE, CMP_REQUEUE, CMP_REQUEUE_PI] {
            assert_eq!(s.sys(futex([from, op | PRIVATE, wake, moved, to])), -EINVAL, "{op}");
        }
        assert_eq!(s.sys(call(FutexRequeue, [entries, 0, wake, moved])), -EINVAL);
    }
}

#[test]
fn wake_with_count_0_or_minus_1_wakes_one_and_futex_wake_with_0_wakes_none() {
    let s = Stage::new();
    let word = s.page();
    let waiters = s.sleepers(Word::private(word), 4);
    assert_eq!(s.sys(call(FutexWake, [word.0, ANY, 0, WORD])), 0);
    assert_eq!([0, MINUS_ONE].map(|count| s.sys(futex([word.0, WAKE | PRIVATE, count]))), [1, 1]);
    assert_eq!(ended(&waiters), [0, 1]);
}

#[test]
fn cmp_requeue_that_wakes_1_and_moves_2_of_five_waiters_is_3() {
    for s in Stage::each() {
        let [from, to] = s.pages();
        let waiters = s.sleepers(Word::private(from), 5);
        assert_eq!(s.sys(futex([from.0, CMP_REQUEUE | PRIVATE, 1, 2, to.0, 1])), -EAGAIN);
        assert_eq!(s.sys(futex([from.0, CMP_REQUEUE | PRIVATE, 1, 2, to.0, 0])), 3);
        assert_eq!(ended(&waiters), [0]);
        assert_eq!((s.wake(Word::private(to), 9), ended(&waiters)), (2, vec![0, 1, 2]));
    }
}

#[test]
fn requeue_onto_the_same_word_is_allowed_and_counted() {
    let s = Stage::new();
    let word = s.page();
    let waiters = s.sleepers(Word::private(word), 4);
    assert_eq!(s.sys(futex([word.0, REQUEUE | PRIVATE, 1, 2, word.0])), 3);
    assert_eq!(s.sys(futex([word.0, REQUEUE | PRIVATE, 0, 99, word.0])), 3);
    assert_eq!(order(&waiters, || _ = s.wake(Word::private(word), 1)), [1, 2, 3]);
}

/// The result of a `FUTEX_WAKE_OP`, what it leaves in its second word, and whether it woke the
/// waiter of the first.
fn wake_op(packed: usize) -> (isize, u32, bool) {
    let s = Stage::new();
    let [first, second] = s.pages();
    let waiter = s.sleeper(Word::private(first).holds(0));
    let result = s.sys(futex([first.0, WAKE_OP | PRIVATE, 1, 1, second.0, packed]));
    (result, s.get(second), !waiter.is_asleep())
}

#[test]
fn wake_op_that_sets_0xfff_stores_all_ones() {
    assert_eq!(wake_op(packed_op(0, 0xfff, 0, 0)), (1, u32::MAX, true));
}

#[test]
fn wake_op_decodes_each_update_and_each_comparison() {
    let s = Stage::new();
    let [first, second] = s.pages();
    let run = |packed| {
        s.set(second, 6);
        let waiter = s.sleeper(Word::private(second).holds(6));
        let woken = s.sys(futex([first.0, WAKE_OP | PRIVATE, 1, 1, second.0, packed]));
        assert_eq!(waiter.interrupt().is_ok(), woken == 1);
        woken
    };
    for (update, stored) in [3, 9, 7, 4, 5].into_iter().enumerate() {
        assert_eq!((run(packed_op(update, 3, 0, 6)), s.get(second)), (1, stored));
    }
    let woken = [[0, 1, 0], [1, 0, 1], [0, 0, 1], [0, 1, 1], [1, 0, 0], [1, 1, 0]];
    for (comparison, woken) in woken.into_iter().enumerate() {
        assert_eq!([5, 6, 7].map(|operand| run(packed_op(0, 0, comparison, operand))), woken);
    }
}

#[test]
fn wake_op_that_shifts_by_33_stores_2() {
    assert_eq!(wake_op(packed_op(8, 33, 0, 0)), (1, 2, true));
}

#[test]
fn wake_op_with_an_unknown_comparison_is_enosys_after_the_store() {
    assert_eq!(wake_op(packed_op(0, 5, 6, 0)), (-ENOSYS, 5, false));
}

#[test]
fn wake_op_with_an_unknown_update_is_enosys_without_a_store() {
    assert_eq!(wake_op(packed_op(5, 5, 0, 0)), (-ENOSYS, 0, false));
}

#[test]
fn a_futex2_mask_or_value_wider_than_the_word_is_einval() {
    let s = Stage::new();
    let (word, wide) = (s.page().0, 1 << 32 | 1);
    let entries = s.entries(&[(wide as u64, word, WORD), (0, word + 4, WORD)]);
    assert_eq!(s.sys(call(FutexWait, [word, wide, ANY, WORD])), -EINVAL);
    assert_eq!(s.sys(call(FutexWait, [word, 0, wide, WORD])), -EINVAL);
    assert_eq!(s.sys(call(FutexWake, [word, wide, 1, WORD])), -EINVAL);
    assert_eq!(s.sys(call(FutexWaitv, [entries, 2])), -EINVAL);
    assert_eq!(s.sys(call(FutexRequeue, [entries, 0, 1, 1])), -EINVAL);
}

#[test]
fn futex2_numa_writes_back_the_node_for_minus_one() {
    for s in Stage::each_with(Stage::builder().nodes(2)) {
        let pair = s.record(Size::U32, &[0, u64::MAX]);
        s.main.set_node(NodeId(1));
        assert_eq!(s.sys(call(FutexWait, [pair, 1, ANY, WORD | NUMA])), -EAGAIN);
        assert_eq!(s.get(UserAddr(pair + 4)), 1);
    }
}

#[test]
fn futex2_numa_with_an_absent_node_or_a_misaligned_pair_is_einval() {
    let s = Stage::new();
    for pair in [s.record(Size::U32, &[0, 1]), s.page().0 + 4] {
        assert_eq!(s.sys(call(FutexWait, [pair, 0, ANY, WORD | NUMA])), -EINVAL);
        assert_eq!(s.sys(call(FutexWake, [pair, ANY, 1, WORD | NUMA])), -EINVAL);
    }
}

#[test]
fn futex2_mpol_is_accepted() {
    for s in Stage::each() {
        let word = s.page().0;
        let waiter = s.asleep_in(call(FutexWait, [word, 0, ANY, WORD | MPOL]));
        assert_eq!(s.sys(call(FutexWake, [word, ANY, 1, WORD | MPOL])), 1);
        assert_eq!(waiter.end().raw(), 0);
    }
}

#[test]
fn futex_waitv_with_the_same_word_twice_waits() {
    for s in Stage::each() {
        let word = s.page().0;
        let waiter = s.asleep_in(call(FutexWaitv, [s.entries(&[(0, word, WORD); 2]), 2]));
        assert_eq!((s.sys(futex([word, WAKE | PRIVATE, 1])), waiter.end().raw()), (1, 0));
    }
}

#[test]
fn futex_waitv_with_a_null_array_is_einval_and_with_an_unreadable_one_efault() {
    for s in Stage::each() {
        let arrays = [0, s.page_with(Protection::None).0, UNMAPPED.0, KERNEL.0];
        let results = arrays.map(|array| s.sys(call(FutexWaitv, [array, 1])));
        assert_eq!(results, [-EINVAL, -EFAULT, -EFAULT, -EFAULT]);
    }
}

#[test]
fn futex_waitv_with_a_bad_clock_is_einval_only_with_a_timeout() {
    let s = Stage::new();
    let entries = s.entries(&[(1, s.page().0, WORD)]);
    let waitv = |timeout| s.sys(call(FutexWaitv, [entries, 1, 0, timeout, 7]));
    assert_eq!([waitv(s.timespec(0, 0)), waitv(0)], [-EINVAL, -EAGAIN]);
}

#[test]
fn unlock_pi_by_a_non_owner_is_eperm() {
    let s = Stage::new();
    for lock in [s.page(), s.held_by(&s.task())] {
        assert_eq!(s.sys(futex([lock.0, UNLOCK_PI | PRIVATE])), -EPERM);
    }
}

#[test]
fn lock_pi_twice_is_edeadlk() {
    for s in Stage::each() {
        for op in [LOCK_PI, LOCK_PI2, TRYLOCK_PI] {
            let lock = s.page();
            assert_eq!([(); 2].map(|()| s.sys(futex([lock.0, op | PRIVATE]))), [0, -EDEADLK]);
            assert_eq!(s.get(lock), s.main.tid());
        }
    }
}

#[test]
fn lock_pi_naming_a_thread_that_does_not_exist_is_esrch_and_waiters_stays_set() {
    for s in Stage::each() {
        let lock = s.record(Size::U32, &[9999]);
        assert_eq!(s.sys(futex([lock, LOCK_PI | PRIVATE])), -ESRCH);
        assert_eq!(s.get(UserAddr(lock)), 9999 | WAITERS);
    }
}

#[test]
fn set_robust_list_with_a_wrong_length_is_einval() {
    let s = Stage::new();
    let results = [0, 12, 23, 25, 24].map(|length| s.sys(call(SetRobustList, [8, length])));
    assert_eq!(results, [-EINVAL, -EINVAL, -EINVAL, -EINVAL, 0]);
}

#[test]
fn exit_with_a_pending_entry_that_has_no_owner_wakes_one_and_leaves_the_word() {
    for s in Stage::each() {
        for value in [0, OWNER_DIED] {
            let dying = s.task();
            let list = s.robust_list(&dying, 0);
            list.set_pending(list.entry(0));
            s.set(list.lock(0), value);
            let waiters = [(); 2].map(|()| s.asleep_in(futex([list.lock(0).0, WAIT, value as _])));
            s.futexes.exit(&dying);
            assert_eq!((ended(&waiters), s.get(list.lock(0))), (vec![0], value));
        }
    }
}
