//! Arguments and counts.

use kfutex::{Bitset, Word};

use crate::stage::*;
use crate::support::abi::*;

#[test]
fn the_fourth_argument_is_a_count_for_requeue_and_wake_op_and_a_pointer_only_for_waits() {
    for s in Stage::each() {
        let [x, y, lock] = s.pages();
        let waiters = s.sleepers(Word::private(x), 5);
        assert_eq!(s.sys(futex([x.0, REQUEUE | PRIVATE, 0, 2, y.0])), 2);
        assert_eq!(s.sys(futex([x.0, CMP_REQUEUE | PRIVATE, 0, 2, y.0, 0])), 2);
        assert_eq!(s.sys(futex([x.0, WAKE_OP | PRIVATE, 1, 2, y.0, packed_op(0, 0, 0, 0)])), 3);
        assert_eq!(ended(&waiters), [0, 1, 4]);
        for op in [WAKE, WAKE_BITSET, CMP_REQUEUE_PI, TRYLOCK_PI, UNLOCK_PI] {
            assert_eq!(
                s.sys(futex([lock.0, op, 1, 2, x.0, (op == WAKE_BITSET).into()])),
                0,
                "{op}"
            );
        }
        for op in [WAIT, WAIT_BITSET, LOCK_PI, LOCK_PI2, WAIT_REQUEUE_PI] {
            assert_eq!(s.sys(futex([lock.0, op, 0, 2, x.0, 1])), -EFAULT, "{op}");
        }
    }
}

#[test]
fn a_moved_waiter_is_not_woken_and_answers_to_its_new_word_only() {
    for s in Stage::each() {
        let [from, to] = s.pages();
        let waiter = s.sleeper(Word::private(from).holds(0));
        let hooks = trace(|| assert_eq!(s.sys(futex([from.0, REQUEUE | PRIVATE, 0, 1, to.0])), 1));
        assert!(!hooks.iter().any(|hook| matches!(hook, Hook::Unpark(_))));
        assert_eq!((s.wake(Word::private(from), 9), waiter.result()), (0, None));
        assert_eq!((s.wake(Word::private(to), 9), waiter.end()), (1, Ok(())));
    }
}

#[test]
fn disjoint_bitsets_wake_nobody_and_keep_their_place() {
    for s in Stage::each() {
        let addr = s.page();
        let word = Word::private(addr);
        let waiters = [1, 2, 1, 2].map(|bits| s.sleeper(word.holds(0).with_bitset(Bitset(bits))));
        let wake = |bits| s.sys(futex([addr.0, WAKE_BITSET | PRIVATE, 1, 0, 0, bits]));
        assert_eq!((wake(4), ended(&waiters)), (0, vec![]));
        assert_eq!((wake(2), ended(&waiters)), (1, vec![1]));
        assert_eq!(order(&waiters, || _ = wake(3)), [0, 2, 3]);
    }
}

#[test]
fn wake_op_updates_a_word_that_nobody_waits_on_and_sign_extends_its_operands() {
    let s = Stage::new();
    let [first, second] = s.pages();
    let wake_op = |packed| s.sys(futex([first.0, WAKE_OP | PRIVATE, 1, 1, second.0, packed]));
    let (add, less_than) = (1, 2);
    assert_eq!((wake_op(packed_op(add, -2, 0, 0)), s.get(second).cast_signed()), (0, -2));

    let waiter = s.sleeper(Word::private(second).holds(s.get(second).into()));
    assert_eq!(wake_op(packed_op(add, 0, less_than, -3)), 0);
    assert_eq!((wake_op(packed_op(add, 0, less_than, 1)), waiter.end()), (1, Ok(())));
}
