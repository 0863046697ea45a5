//! Who is woken, in what order, and wake-op.

use kfutex::hosted::Protection;
use kfutex::{Bitset, Condition, Error, Size, Task, Update, UserAddr, WakeOp, Word};

use crate::stage::*;

#[test]
fn waiters_wake_by_priority_and_then_in_order_of_arrival() {
    for s in Stage::each() {
        let [word] = s.words();
        let waiters = s.sleepers_at(word, [0, 5, 0, u16::MAX, 5, 1, 0, 5]);
        assert_eq!(s.wake(word, 0), 0);
        assert_eq!(order(&waiters, || _ = s.wake(word, 1)), [3, 1, 4, 7, 5, 0, 2, 6]);
    }
}

#[test]
fn the_order_holds_whichever_waiter_leaves() {
    let s = Stage::new();
    let [word] = s.words();
    for leaver in 0..6 {
        let waiters = s.sleepers_at(word, [2, 1, 2, 1, 2, 1]);
        assert_eq!(waiters[leaver].interrupt(), Err(Error::Interrupted));
        let expected: Vec<_> = [0, 2, 4, 1, 3, 5].into_iter().filter(|at| *at != leaver).collect();
        assert_eq!(order(&waiters, || _ = s.wake(word, 1)), expected);
    }
}

#[test]
fn a_plain_waiter_queues_by_its_own_priority_and_keeps_its_place() {
    for s in Stage::each() {
        let ([word], boosted) = (s.words(), s.task());
        let _booster = s.locker(s.held_by(&boosted), 9);
        let waiters = [s.task(), boosted, s.task()].map(|task| s.wait(&task, word.holds(0), None));
        s.reprioritise(&waiters[2].task, 5);
        assert_eq!(order(&waiters, || _ = s.wake(word, 1)), [0, 1, 2]);
    }
}

#[test]
fn a_bitset_has_64_bits_and_only_matching_waiters_count() {
    for s in Stage::each() {
        let [word] = s.words();
        let bitsets = [1, 1 << 63, 1, 1 << 63 | 1, u64::MAX, 1 << 63];
        let waiters = bitsets.map(|bits| s.sleeper(word.holds(0).with_bitset(Bitset(bits))));
        let wake = |bits| s.futexes.wake_bitset(&s.main, word, 3, Bitset(bits));
        assert_eq!(wake(0), Err(Error::Invalid));
        assert_eq!((wake(1 << 63), ended(&waiters)), (Ok(3), vec![1, 3, 4]));
        assert_eq!(s.wake(word, usize::MAX), 3);
    }
}

#[test]
fn a_large_wake_unparks_exactly_its_count_in_order() {
    let s = Stage::playing(Form::Blocking);
    let [word] = s.words();
    let waiters = s.sleepers(word, 40);
    let mut hooks = trace(|| assert_eq!(s.wake(word, 37), 37));
    hooks.retain(|hook| matches!(hook, Hook::Unpark(_)));
    assert_eq!(hooks, Vec::from_iter(waiters[..37].iter().map(|one| Hook::Unpark(one.task.id()))));
    assert_eq!(ended(&waiters), Vec::from_iter(0..37));
}

#[test]
fn waiters_that_leave_at_every_step_of_a_large_wake_succeed_if_it_counted_them() {
    for leavers in [0..1, 5..9, 19..20, 0..20] {
        let counts = at_every_step(|step| {
            let s = Stage::new();
            let [word] = s.words();
            let waiters = s.sleepers(word, 20);
            let leave = || waiters[leavers.clone()].iter().for_each(|one| _ = one.interrupt());
            let (woken, ()) = step.preempt(|| s.wake(word, usize::MAX), leave);
            assert_eq!(waiters.iter().filter(|one| one.end().is_ok()).count(), woken);
            woken
        });
        assert!(counts.iter().all(|count| [20, 20 - leavers.len()].contains(count)));
    }
}

#[test]
fn a_large_wake_is_one_step_to_newcomers_and_to_other_wakes() {
    at_every_step(|step| {
        let s = Stage::new();
        let [word] = s.words();
        let waiters = s.sleepers(word, 14);
        let rival = || (s.wake(word, usize::MAX), s.sleepers_at(word, [9]));
        let (first, (second, [newcomer])) = step.preempt(|| s.wake(word, usize::MAX), rival);
        assert!(matches!((first, second, newcomer.is_asleep()), (1, 14, false) | (14, 0, true)));
        assert_eq!(ended(&waiters).len(), 14);
    });
}

#[test]
fn wake_op_makes_each_update_at_each_size_and_spares_the_neighbours() {
    let s = Stage::new();
    for size in SIZES {
        for (update, expected) in [
            (Update::Set(-1), size.mask()),
            (Update::Add(3), 0b1111),
            (Update::Add(-13), size.mask()),
            (Update::Or(0b0110), 0b1110),
            (Update::AndNot(0b0110), 0b1000),
            (Update::Xor(0b0110), 0b1010),
        ] {
            let addr = s.page().offset(size.bytes());
            s.space.store(addr, size, 0b1100).unwrap();
            let word = Word::private(addr).sized(size);
            assert_eq!(s.futexes.wake_op(&s.main, WakeOp::new(word, word, update)), Ok(0));
            let at = |n| s.space.load(UserAddr(addr.0 - size.bytes() + n * size.bytes()), size);
            assert_eq!([0, 1, 2].map(at), [0, expected, 0].map(Ok), "{update:?} {size:?}");
        }
    }
}

#[test]
fn wake_op_tests_the_old_value_as_a_signed_number_of_each_size() {
    use Condition::{Eq, Ge, Gt, Le, Lt, Ne};
    let s = Stage::new();
    let conditions: [fn(i64) -> Condition; 6] = [Eq, Ne, Lt, Le, Gt, Ge];
    let truths = [[0, 1, 0], [1, 0, 1], [0, 0, 1], [0, 1, 1], [1, 0, 0], [1, 1, 0]];
    for size in SIZES {
        let woken = |condition| {
            let word = Word::private(UserAddr(s.record(Size::U64, &[u64::MAX]))).sized(size);
            let _waiter = s.sleeper(word.holds(size.mask()));
            let op = WakeOp::new(word, word, Update::Set(7)).wake_second_if(condition, 1);
            s.futexes.wake_op(&s.main, op).unwrap()
        };
        assert_eq!(conditions.map(|condition| [-2, -1, 0].map(condition).map(woken)), truths);
    }
}

#[test]
fn wake_op_wakes_many_on_both_words_in_one_bucket_or_two() {
    for s in Stage::each_with(Stage::builder().buckets(1)).chain(Stage::each()) {
        let (first, second) = (Word::private(s.page()), Word::shared(s.page()).sized(Size::U8));
        let waiters = [first, second].map(|word| s.sleepers(word, 8));
        let op = WakeOp::new(first, second, Update::Add(1)).wake_first(6);
        assert_eq!(s.futexes.wake_op(&s.main, op.wake_second_if(Condition::Eq(0), 7)), Ok(13));
        assert_eq!(waiters.each_ref().map(|waiters| ended(waiters).len()), [6, 7]);
    }
}

#[test]
fn wake_op_faults_its_word_in_and_wakes_nobody_if_it_cannot_write() {
    let s = Stage::new();
    let ([first], absent, read_only) = (s.words(), s.page(), s.page_with(Protection::ReadOnly));
    let waiter = s.sleeper(first.holds(0));
    let op = |addr| WakeOp::new(first, Word::private(addr), Update::Add(1)).wake_first(1);
    assert_eq!(
        (s.futexes.wake_op(&s.main, op(read_only)), waiter.result()),
        (Err(Error::Fault), None)
    );
    s.space.evict(absent);
    assert_eq!((s.futexes.wake_op(&s.main, op(absent)), s.get(absent)), (Ok(1), 1));
}

#[test]
fn wake_op_is_atomic_against_a_store_and_a_wait_at_every_step() {
    at_every_step(|step| {
        let s = Stage::new();
        let addr = s.page();
        let op = WakeOp::new(Word::private(s.page()), Word::private(addr), Update::Add(1));
        let wake_op = || s.futexes.wake_op(&s.main, op.wake_second_if(Condition::Ge(0), 1));
        let (woken, waiter) = step.race(wake_op, || {
            s.space.update(addr, Size::U32, |old| old + 16).unwrap();
            s.wait(&s.task(), Word::private(addr).holds(16), None)
        });
        assert_eq!((woken, s.get(addr)), (Ok(waiter.end().is_ok().into()), 17));
    });
}
