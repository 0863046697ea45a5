//! Addresses, deadlines and status numbers.

use kfutex::hosted::{Object, Protection};
use kfutex::zircon::{self, Owner, Status, TIME_INFINITE};
use kfutex::{Error, Size, TaskId, UserAddr, Word};

use crate::stage::*;

#[test]
fn the_status_numbers_are_those_of_errors_h() {
    let statuses = [
        (Status::OK, 0),
        (Status::BAD_HANDLE, -11),
        (Status::WRONG_TYPE, -12),
        (Status::NOT_FOUND, -25),
        (Status::ACCESS_DENIED, -30),
        (Error::Unsupported.into(), -2),
        (Error::NoMemory.into(), -4),
        (Error::Interrupted.into(), -6),
        (Error::Invalid.into(), -10),
        (Error::Fault.into(), -10),
        (Error::Mismatch.into(), -20),
        (Error::TimedOut.into(), -21),
        (Error::NoSuchTask.into(), -25),
        (Error::Denied.into(), -30),
    ];
    assert_eq!(statuses.map(|(status, _)| status.0), statuses.map(|(_, number)| number));
}

#[test]
fn a_null_or_misaligned_pointer_is_invalid_args_ahead_of_a_mismatch() {
    for s in Stage::each() {
        let (futexes, task, word) = (&*s.futexes, &s.main, s.page());
        for bad in [UserAddr(0), word.offset(1), word.offset(6)] {
            assert_eq!(s.zx_assign([word, bad], 1, Owner::BadHandle), [Status::INVALID_ARGS; 3]);
            assert_eq!(s.zx_assign([bad, word], 1, Owner::None)[1..], [Status::INVALID_ARGS; 2]);
            assert_eq!(zircon::wake(futexes, task, bad, 1), Status::INVALID_ARGS);
            assert_eq!(zircon::wake_single_owner(futexes, task, bad), Status::INVALID_ARGS);
            assert_eq!(zircon::get_owner(futexes, task, bad, word), Status::INVALID_ARGS);
        }
    }
}

#[test]
fn only_a_word_that_is_compared_must_be_readable_and_the_status_says_why_it_is_not() {
    for s in Stage::each() {
        for (bad, refused) in [
            (UNMAPPED, Status::NOT_FOUND),
            (s.page_with(Protection::None), Status::ACCESS_DENIED),
            (KERNEL, Status::INVALID_ARGS),
        ] {
            let ok = Status::OK;
            assert_eq!(s.zx_assign([s.page(), bad], 0, Owner::None), [refused, ok, ok]);
            assert_eq!(s.zx_assign([bad, s.page()], 0, Owner::None)[1..], [refused; 2]);
            s.zx_wake(bad, 1);
            assert_eq!(s.zx_owner(bad), 0);
        }
    }
}

#[test]
fn a_word_that_cannot_be_read_is_reported_ahead_of_a_bad_handle_whatever_its_tag() {
    let s = Stage::new();
    let tag = if usize::BITS == 64 { 0x5a << (usize::BITS - 8) } else { 0 };
    for (bad, status) in
        [(UNMAPPED, Status::NOT_FOUND), (s.page_with(Protection::None), Status::ACCESS_DENIED)]
    {
        let bad = UserAddr(bad.0 | tag);
        assert_eq!(s.zx_assign([s.page(), bad], 0, Owner::BadHandle)[0], status);
        assert_eq!(s.zx_assign([bad, s.page()], 0, Owner::WrongType)[1..], [status; 2]);
    }
}

#[test]
fn a_requeue_onto_the_same_futex_is_invalid_args_ahead_of_a_mismatch() {
    let s = Stage::new();
    assert_eq!(s.zx_assign([s.page(); 2], 1, Owner::None)[1..], [Status::INVALID_ARGS; 2]);
}

#[test]
fn get_owner_writes_a_whole_koid_or_is_invalid_args() {
    let s = Stage::new();
    let ([word, koid], id) = (s.pages(), 0x1234_5678_9abc_def0);
    let _waiter = s.zx_sleeper(0, word, Some(&Actor::new(s.space.thread_with_id(TaskId(id)))));
    let get_owner = |koid| zircon::get_owner(&s.futexes, &s.main, word, koid);
    assert_eq!((get_owner(koid), s.space.load(koid, Size::U64)), (Status::OK, Ok(id)));
    let bad = [UserAddr(0), KERNEL, s.page_with(Protection::ReadOnly)];
    assert_eq!(bad.map(get_owner), [Status::INVALID_ARGS; 3]);
}

#[test]
#[cfg(target_pointer_width = "64")]
fn addresses_that_differ_in_their_tag_name_one_futex() {
    for s in Stage::each() {
        let ([x, y], owner) = (s.pages(), s.task());
        let tagged = |addr: UserAddr, tag: usize| UserAddr(addr.0 | tag << 56);
        let waiter = s.zx_sleeper(0, tagged(x, 0x0a), Some(&owner));
        assert_eq!(s.zx_owner(tagged(x, 0x0b)), owner.tid());
        let statuses = s.zx_assign([tagged(x, 1), tagged(x, 2)], 1, Owner::None);
        assert_eq!(statuses, [Status::BAD_STATE, Status::INVALID_ARGS, Status::INVALID_ARGS]);
        s.zx_requeue([x, tagged(y, 0x0c)], 0, 1, None);
        s.zx_wake(tagged(y, 0xff), 1);
        assert_eq!(waiter.end(), Status::OK);
        let null = tagged(UserAddr(0), 1);
        assert_eq!(zircon::wake(&s.futexes, &s.main, null, 1), Status::INVALID_ARGS);
    }
}

#[test]
fn the_word_is_never_written() {
    let s = Stage::new();
    let (words @ [x, y], owner) = (s.pages(), s.task());
    let hooks = trace(|| {
        let waiters = [(); 5].map(|()| s.zx_sleeper(1, x, Some(&owner)));
        s.zx_wake_single_owner(x);
        s.zx_requeue_single_owner(words, 1, Some(&owner));
        s.zx_requeue(words, 1, 1, Some(&owner));
        s.futexes.exit(&owner);
        s.zx_wake(y, 2);
        assert_eq!(waiters.map(|waiter| waiter.end()), [Status::OK; 5]);
    });
    assert!(hooks.contains(&Hook::Load(x, kfutex::Size::U32)));
    assert!(!hooks.iter().any(|hook| matches!(hook, Hook::Exchange(..))));
}

#[test]
fn the_value_is_signed_and_its_page_may_be_read_only_or_absent() {
    for s in Stage::each() {
        let word = s.page_with(Protection::ReadOnly);
        s.set(word, u32::MAX);
        s.space.evict(word);
        assert_eq!(s.zx_wait(&s.main, word, -1, None, 0).end(), Status::TIMED_OUT);
    }
}

#[test]
fn a_deadline_is_absolute_and_monotonic_and_follows_a_requeued_waiter() {
    for s in Stage::each() {
        let words @ [word, _] = s.pages();
        s.advance(100);
        for past in [i64::MIN, -1, 100] {
            assert_eq!(s.zx_wait(&s.main, word, 0, None, past).end(), Status::TIMED_OUT);
        }
        let waiters =
            [101, TIME_INFINITE].map(|at| s.zx_wait(&s.task(), word, 0, None, at).asleep());
        s.zx_requeue(words, 0, 2, Some(&s.main));
        s.advance(1);
        assert_eq!(waiters[0].end(), Status::TIMED_OUT);
        s.advance(u64::MAX);
        assert!(waiters[1].is_asleep());
    }
}

#[test]
fn a_futex_is_local_to_its_process_and_apart_from_linuxs() {
    for s in Stage::each() {
        let word = s.space.map_object(&Object::new(1));
        let child = s.process(s.space.fork());
        let (ours, linuxs) = (s.zx_sleeper(0, word, None), s.sleeper(Word::private(word).holds(0)));
        child.zx_wake(word, 9);
        assert_eq!((s.wake(Word::shared(word), 9), ours.result()), (0, None));
        s.zx_wake(word, 9);
        assert_eq!((ours.end(), linuxs.result()), (Status::OK, None));
    }
}

#[test]
fn a_store_and_a_wake_at_every_step_of_a_wait_end_it() {
    for is_owned in [false, true] {
        let statuses = at_every_step(|step| {
            let s = Stage::new();
            let (word, owner) = (s.page(), is_owned.then_some(&s.main));
            let wait = || s.zx_wait(&s.task_at(5), word, 0, owner, TIME_INFINITE);
            let (waiter, ()) = step.race(wait, || {
                s.set(word, 1);
                s.zx_wake(word, 1);
            });
            assert!(matches!(waiter.end(), Status::OK | Status::BAD_STATE));
            assert_eq!(s.main.runs_at(), 0);
            waiter.end()
        });
        assert!(statuses.contains(&Status::OK) && statuses.contains(&Status::BAD_STATE));
    }
}

#[test]
fn calls_that_meet_no_owner_take_no_owner_lock() {
    let s = Stage::new();
    let [from, to] = s.pages();
    let is_lock = |hook: &Hook| matches!(hook, Hook::Lock(_));
    let owner_lock =
        trace(|| s.futexes.priority_changed(&s.main)).into_iter().find(is_lock).unwrap();
    let hooks = trace(|| {
        let [leaves, moves] = [3, 5].map(|priority| s.zx_sleeper(priority, from, None));
        s.zx_requeue([from, to], 0, 1, None);
        s.zx_wake(to, 1);
        assert_eq!((moves.end(), leaves.interrupt()), (Status::OK, Status::INTERNAL_INTR_RETRY));
    });
    assert!(hooks.iter().any(is_lock) && !hooks.contains(&owner_lock));
}
