//! Where the specifications disagree.

use kfutex::linux::Outcome;
use kfutex::linux::Syscall::{FutexRequeue, FutexWait, FutexWaitv, FutexWake};
use kfutex::{Cancel, Clock, Deadline, Error, Nanos, NodeId, Requeue, Size, UserAddr, Word};

use crate::stage::*;
use crate::support::Job;
use crate::support::abi::*;
use crate::{ANY, WORD};

#[test]
fn the_typed_api_takes_all_four_word_sizes() {
    for s in Stage::each() {
        for word in SIZES.map(|size| Word::private(s.page()).sized(size)) {
            let waiter = s.sleeper(word.holds(0));
            assert_eq!((s.wake(word, 1), waiter.end()), (1, Ok(())));
        }
    }
}

#[test]
fn the_abi_refuses_other_sizes_than_32_bits() {
    for s in Stage::each() {
        let [word, other] = s.pages().map(|page| page.0);
        for flags in [SIZE_U8, SIZE_U16, SIZE_U64].map(|size| size | PRIVATE) {
            let entries = s.entries(&[(0, word, flags), (0, other, flags)]);
            assert_eq!(s.sys(call(FutexWait, [word, 0, 1, flags])), -EINVAL);
            assert_eq!(s.sys(call(FutexWake, [word, 1, 1, flags])), -EINVAL);
            assert_eq!(s.sys(call(FutexWaitv, [entries, 2])), -EINVAL);
            assert_eq!(s.sys(call(FutexRequeue, [entries, 0, 1, 1])), -EINVAL);
        }
    }
}

#[test]
fn the_abi_takes_all_sizes_if_the_kernel_opts_in() {
    for s in Stage::each_with(Stage::builder().all_sizes(true)) {
        for (flags, size) in [SIZE_U8, SIZE_U16, SIZE_U32, SIZE_U64].into_iter().zip(SIZES) {
            let (word, other, full) = (s.record(Size::U64, &[u64::MAX]), s.page().0, size.mask());
            let entries = s.entries(&[(full, word, flags), (0, other, flags)]);
            let one = s.asleep_in(call(FutexWait, [word, full as usize, 1, flags]));
            let many = s.asleep_in(call(FutexWaitv, [entries, 2]));
            assert_eq!(s.sys(call(FutexRequeue, [entries, 0, 1, 0])), 1);
            assert_eq!(s.sys(call(FutexWake, [other, 1, 9, flags])), 1);
            assert_eq!([one.end().raw(), many.end().raw()], [0, 1]);
        }
    }
}

#[test]
fn private_and_shared_calls_on_one_address_never_meet() {
    for s in Stage::each() {
        let word = s.page().0;
        for (scope, other) in [(PRIVATE, 0), (0, PRIVATE)] {
            let waiter = s.asleep_in(futex([word, WAIT | scope]));
            assert_eq!(s.sys(futex([word, WAKE | other, 1])), 0);
            assert_eq!(s.sys(call(FutexWake, [word, ANY, 1, SIZE_U32 | other])), 0);
            assert_eq!(s.sys(call(FutexWake, [word, ANY, 1, SIZE_U32 | scope])), 1);
            assert_eq!(waiter.end().raw(), 0);
        }
    }
}

#[test]
fn a_hint_of_minus_one_is_the_callers_node_and_only_the_abi_writes_it_back() {
    for s in Stage::each_with(Stage::builder().nodes(3)) {
        let pair = UserAddr(s.record(Size::U32, &[0, u64::MAX]));
        let (word, task) = (Word::private(pair).with_node_hint(), s.task());
        task.set_node(NodeId(2));
        let waiter = s.wait(&task, word.holds(0), None).asleep();
        assert_eq!((s.wake(word, 1), s.get(pair.offset(4))), (0, u32::MAX));
        s.main.set_node(NodeId(2));
        assert_eq!(s.sys(call(FutexWake, [pair.0, ANY, 1, WORD | NUMA])), 1);
        assert_eq!((waiter.end(), s.get(pair.offset(4))), (Ok(()), 2));
    }
}

/// A `futex_waitv` on two words. Once it has queued on the first, that is woken and `spoil` gets
/// the second.
fn waitv_undone_by(spoil: impl Fn(&Stage, UserAddr)) -> Vec<isize> {
    let run = |s: Stage| {
        let [first, second] = s.pages();
        let entries = s.entries(&[(0, first.0, WORD), (0, second.0, WORD)]);
        let meddle = |_| {
            if !holds_lock() && s.wake(Word::private(first), 1) == 1 {
                spoil(&s, second);
            }
        };
        observe(meddle, || s.sys(call(FutexWaitv, [entries, 2])))
    };
    Stage::each().map(run).collect()
}

#[test]
fn in_a_waitv_a_wake_already_received_wins_over_eagain() {
    assert_eq!(waitv_undone_by(|s, word| s.set(word, 1)), [0; 2]);
    assert_eq!(waitv_undone_by(|s, word| s.space.evict(word)), [0; 2]);
}

#[test]
fn in_a_waitv_efault_wins_over_a_wake() {
    assert_eq!(waitv_undone_by(|s, word| s.space.unmap(word)), [-EFAULT; 2]);
}

#[test]
fn a_timed_out_wait_is_etimedout() {
    for s in Stage::each() {
        let waiter = s.asleep_in(futex([s.page().0, WAIT | PRIVATE, 0, s.timespec(1, 0)]));
        s.advance(SECOND);
        assert_eq!(waiter.end().raw(), -ETIMEDOUT);
    }
}

#[test]
fn a_requeue_returns_the_sum_on_the_abi_and_both_counts_in_the_typed_api() {
    for s in Stage::each() {
        let [from, to] = s.pages();
        let waiters = s.sleepers(Word::private(from), 9);
        let entries = s.entries(&[(0, from.0, WORD), (0, to.0, WORD)]);
        assert_eq!(s.sys(futex([from.0, REQUEUE | PRIVATE, 1, 2, to.0])), 3);
        assert_eq!(s.sys(call(FutexRequeue, [entries, 0, 1, 1])), 2);
        let op = Requeue::new(Word::private(from), Word::private(to)).wake(1).move_up_to(9);
        let done = s.futexes.requeue(&s.main, op).unwrap();
        assert_eq!((done.woken, done.moved, ended(&waiters)), (1, 3, vec![0, 3, 5]));
    }
}

#[test]
fn andn_clears_the_bits_of_its_operand() {
    let s = Stage::new();
    let word = s.record(Size::U32, &[0b1100]);
    assert_eq!(s.sys(futex([word, WAKE_OP | PRIVATE, 1, 1, word, packed_op(3, 0b0110, 0, 0)])), 0);
    assert_eq!(s.get(UserAddr(word)), 0b1000);
}

#[test]
fn a_realtime_deadline_follows_the_clock_when_it_is_set() {
    for s in Stage::each() {
        s.machine.set_clock(Clock::Realtime, Nanos(90 * SECOND));
        let op = WAIT_BITSET | PRIVATE | CLOCK_REALTIME;
        let waiter = s.asleep_in(futex([s.page().0, op, 0, s.timespec(100, 0), 0, ANY]));
        s.machine.set_clock(Clock::Realtime, Nanos(0));
        s.advance(50 * SECOND);
        assert!(waiter.is_asleep());
        s.machine.set_clock(Clock::Realtime, Nanos(100 * SECOND));
        assert_eq!(waiter.end().raw(), -ETIMEDOUT);
    }
}

#[test]
fn the_kernel_gets_the_clock_and_the_deadline_unconverted() {
    let s = Stage::playing(Form::Blocking);
    let op = WAIT_BITSET | PRIVATE | CLOCK_REALTIME;
    let wait = futex([s.page().0, op, 0, s.timespec(2_000_000, 7), 0, ANY]);
    let mut parked_until = None;
    let interrupt = |hook| {
        if let Hook::Park(deadline) = hook {
            parked_until = deadline;
            s.main.signal();
        }
    };
    assert_eq!(observe(interrupt, || s.sys(wait)), -EINTR);
    assert_eq!(parked_until, Some(Deadline::new(Clock::Realtime, Nanos(2_000_000 * SECOND + 7))));
}

#[test]
fn a_requeue_holds_both_locks_and_takes_them_in_one_order() {
    let s = Stage::new();
    let [x, y] = s.words_apart();
    let _waiters = [x, y].map(|word| s.sleepers(word, 1));
    let locking = |from, to| {
        let op = Requeue::new(from, to).move_up_to(1);
        let mut hooks = trace(|| assert_eq!(s.futexes.requeue(&s.main, op).unwrap().moved, 1));
        hooks.retain(|hook| matches!(hook, Hook::Lock(_) | Hook::Unlocked));
        hooks
    };
    let there = locking(x, y);
    assert!(matches!(there[..], [Hook::Lock(a), Hook::Lock(b), _, _] if a < b), "{there:?}");
    assert_eq!(there, locking(y, x));
}

#[test]
fn a_waiter_that_leaves_follows_a_requeue_to_its_new_bucket() {
    let moved = at_every_step(|step| {
        let s = Stage::new();
        let [x, y] = s.words_apart();
        let mut wait = Job::asleep(s.futexes.wait_async(&s.main, x.holds(0), None));
        let requeue = || s.futexes.requeue(&s.main, Requeue::new(x, y).move_up_to(1)).unwrap();
        let (left, requeued) = step.race(|| wait.future.as_mut().cancel(), requeue);
        assert_eq!((left, s.futexes.waiters()), (Err(Error::Interrupted), 0));
        requeued.moved
    });
    assert!(moved.contains(&0) && moved.contains(&1));
}

#[test]
fn a_robust_list_is_walked_far_past_2048_entries_and_the_kernel_may_reschedule() {
    let s = Stage::new();
    let list = s.robust_list(&s.main, 5000);
    let hooks = trace(|| s.futexes.exit(&s.main));
    assert!((0..5000).all(|index| s.get(list.lock(index)) == OWNER_DIED));
    assert!(hooks.contains(&Hook::Reschedule));
    assert!(format!("{:?}", Stage::builder()).contains("robust_limit: 1048576"));
}

#[test]
fn a_cycle_ends_the_robust_walk_early() {
    let s = Stage::new();
    let list = s.robust_list(&s.main, 3);
    list.point(list.entry(2), list.entry(1));
    let hooks = trace(|| s.futexes.exit(&s.main));
    assert_eq!([0, 1, 2].map(|index| s.get(list.lock(index))), [OWNER_DIED; 3]);
    assert!(hooks.iter().filter(|hook| **hook == Hook::Load(list.entry(1), Size::U32)).count() < 5);
}

#[test]
fn an_exit_marks_a_robust_lock_and_then_wakes_one() {
    let s = Stage::playing(Form::Blocking);
    let (lock, held) = (s.robust_list(&s.main, 1).lock(0), s.main.tid() | WAITERS);
    s.set(lock, held);
    let waiters = [(); 2].map(|()| s.asleep_in(futex([lock.0, WAIT, held as usize])));
    let mut at_unpark = Vec::new();
    let look = |hook| at_unpark.extend(matches!(hook, Hook::Unpark(_)).then(|| s.get(lock)));
    observe(look, || s.futexes.exit(&s.main));
    assert_eq!((at_unpark, ended(&waiters)), (vec![OWNER_DIED | WAITERS], vec![0]));
}

#[test]
fn bit_0_of_a_robust_pointer_means_a_pi_lock() {
    for s in Stage::each() {
        let list = s.robust_list(&s.main, 2);
        (0..2).for_each(|index| list.mark_pi(index));
        let locker = s.asleep_in(futex([list.lock(0).0, LOCK_PI]));
        // A PI lock owes a plain waiter nothing.
        s.set(list.lock(1), s.main.tid() | WAITERS);
        let plain = s.asleep_in(futex([list.lock(1).0, WAIT, s.get(list.lock(1)) as usize]));
        s.futexes.exit(&s.main);
        assert_eq!((locker.end(), plain.result()), (Outcome::Value(0), None));
        assert_eq!(s.get(list.lock(0)), locker.task.tid() | OWNER_DIED | WAITERS);
        assert_eq!(s.get(list.lock(1)), OWNER_DIED | WAITERS);
    }
}

#[test]
fn a_pending_entry_of_another_owner_wakes_one_only_if_waiters_is_clear() {
    for s in Stage::each() {
        for (value, pi_bit, woken) in [(77, 0, 1), (77 | WAITERS, 0, 0), (77, 1, 0)] {
            let dying = s.task();
            let list = s.robust_list(&dying, 0);
            list.set_pending(list.entry(0).offset(pi_bit));
            s.set(list.lock(0), value);
            let waiters = [(); 2].map(|()| s.asleep_in(futex([list.lock(0).0, WAIT, value as _])));
            s.futexes.exit(&dying);
            assert_eq!((ended(&waiters).len(), s.get(list.lock(0))), (woken, value));
        }
    }
}

#[test]
fn with_all_sizes_a_requeue_may_join_words_of_two_sizes() {
    let s = Stage::with(Stage::builder().all_sizes(true));
    let [from, to] = s.pages();
    let waiter = s.sleeper(Word::private(from).holds(0));
    let entries = s.entries(&[(0, from.0, WORD), (0, to.0, SIZE_U8 | PRIVATE)]);
    assert_eq!(s.sys(call(FutexRequeue, [entries, 0, 0, 1])), 1);
    assert_eq!((s.wake(Word::private(to).sized(Size::U8), 1), waiter.end()), (1, Ok(())));
}
