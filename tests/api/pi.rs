//! One PI lock and its word.

use kfutex::hosted::{Object, Protection};
use kfutex::{Error, Requeue, Size, Task, TaskId, Update, WakeOp, Word};

use crate::stage::*;
use crate::support::abi::{OWNER_DIED, WAITERS};

#[test]
fn a_lock_without_an_owner_is_taken_at_once_and_keeps_only_owner_died() {
    for s in Stage::each() {
        for value in [0, WAITERS, OWNER_DIED, OWNER_DIED | WAITERS] {
            let lock = s.page();
            s.set(lock, value);
            s.space.evict(lock);
            assert_eq!(s.lock_here(lock, PAST).end(), Ok(()));
            assert_eq!(s.get(lock), s.main.tid() | value & OWNER_DIED);
            assert_eq!((s.unlock_pi(&s.main, lock), s.get(lock)), (Ok(()), 0));
        }
    }
}

#[test]
fn a_waiter_sets_waiters_boosts_the_owner_and_is_handed_the_lock() {
    for s in Stage::each() {
        let lock = s.held_by(&s.main);
        let locker = s.locker(lock, 7);
        assert_eq!((s.get(lock), s.main.runs_at()), (s.main.tid() | WAITERS, 7));
        assert_eq!(locker.task.blocked_on(), Some(s.main.id()));

        s.unlock_pi(&s.main, lock).unwrap();
        assert_eq!((s.get(lock), s.main.runs_at()), (locker.task.tid() | WAITERS, 0));
        assert_eq!(s.futexes.try_lock_pi(&s.task_at(7), Word::private(lock)), Err(Error::Busy));
        assert_eq!((locker.end(), locker.task.blocked_on()), (Ok(()), None));
    }
}

#[test]
fn try_lock_neither_waits_nor_boosts() {
    let s = Stage::new();
    let [lock] = s.words();
    assert_eq!(s.futexes.try_lock_pi(&s.main, lock), Ok(()));
    assert_eq!(
        (s.futexes.try_lock_pi(&s.task_at(9), lock), s.main.runs_at()),
        (Err(Error::Busy), 0)
    );
}

#[test]
fn the_lock_goes_round_by_priority_and_then_in_order_of_arrival() {
    for s in Stage::each() {
        let lock = s.held_by(&s.main);
        let lockers = [1, 5, 1, 9, 5].map(|priority| s.locker(lock, priority));
        assert_eq!(s.pass_around(lock, &lockers), [3, 1, 4, 0, 2]);
    }
}

#[test]
fn the_owner_is_lowered_by_a_timeout_a_signal_a_drop_and_an_unlock() {
    for s in Stage::each() {
        let [x, y] = [(); 2].map(|()| s.held_by(&s.main));
        let timed = s.lock_pi(&s.task_at(9), Word::private(x), at(1)).asleep();
        let [signalled, dropped, _last] =
            [(y, 7), (x, 5), (y, 3)].map(|(lock, at)| s.locker(lock, at));
        assert_eq!(s.main.runs_at(), 9);
        s.advance(1);
        assert_eq!((timed.end(), s.main.runs_at()), (Err(Error::TimedOut), 7));
        assert_eq!((signalled.interrupt(), s.main.runs_at()), (Err(Error::Interrupted), 5));
        assert_eq!([&timed, &signalled].map(|left| left.task.blocked_on()), [None; 2]);
        drop(dropped);
        assert_eq!(s.main.runs_at(), 3);
        assert_eq!((s.unlock_pi(&s.main, y), s.main.runs_at()), (Ok(()), 0));
    }
}

#[test]
fn a_lock_and_an_unlock_at_every_step_of_each_other_leave_the_locker_owner() {
    for (form, locker_leads) in FORMS.into_iter().flat_map(|form| [(form, true), (form, false)]) {
        at_every_step(|step| {
            let s = Stage::playing(form);
            let owner = s.task();
            let lock = s.held_by(&owner);
            let (take, give) = (|| s.lock_here(lock, None), || s.unlock_pi(&owner, lock).unwrap());
            let locker =
                if locker_leads { step.race(take, give).0 } else { step.race(give, take).1 };
            assert_eq!((locker.end(), s.get(lock) & !WAITERS), (Ok(()), s.main.tid()));
        });
    }
}

#[test]
fn a_lock_that_changes_hands_in_user_mode_at_every_step_boosts_its_true_owner() {
    at_every_step(|step| {
        let s = Stage::new();
        let owners = [s.task(), s.task()];
        let (lock, [old, new]) =
            (s.held_by(&owners[0]), owners.each_ref().map(|task| task.tid().into()));
        let pass = || s.space.update(lock, Size::U32, |word| if word == old { new } else { word });
        let (_locker, seen) = step.race(|| s.locker(lock, 5), pass);
        assert_eq!(
            owners.each_ref().map(Actor::runs_at),
            if seen == Ok(old) { [0, 5] } else { [5, 0] }
        );
    });
}

#[test]
fn a_shared_lock_passes_between_address_spaces() {
    for s in Stage::each() {
        let (object, other) = (Object::new(1), s.process(s.machine.space()));
        other.page();
        let [here, there] = [&s, &other].map(|s| s.space.map_object(&object));
        s.futexes.try_lock_pi(&s.main, Word::shared(here)).unwrap();
        let locker = other.lock_pi(&other.task_at(7), Word::shared(there), None).asleep();
        assert_eq!(s.main.runs_at(), 7);
        assert_eq!(
            (s.futexes.unlock_pi(&s.main, Word::shared(here)), locker.end()),
            (Ok(()), Ok(()))
        );
        assert_eq!((other.get(there), s.main.runs_at()), (locker.task.tid() | WAITERS, 0));
    }
}

#[test]
fn a_lock_is_a_writable_32_bit_word_that_can_hold_its_callers_id() {
    for s in Stage::each() {
        let (lock, wide) = (s.page(), Actor::new(s.space.thread_with_id(TaskId(1 << 30))));
        for size in [Size::U8, Size::U16, Size::U64] {
            assert_eq!(
                s.lock_pi(&s.main, Word::private(lock).sized(size), None).end(),
                Err(Error::Invalid)
            );
        }
        assert_eq!(s.lock_pi(&wide, Word::private(lock), None).end(), Err(Error::Invalid));
        s.space.protect(lock, Protection::ReadOnly);
        for value in [0, wide.tid() - 1] {
            s.set(lock, value);
            assert_eq!((s.lock_here(lock, None).end(), s.get(lock)), (Err(Error::Fault), value));
        }
    }
}

#[test]
fn a_task_waits_for_one_lock_at_a_time() {
    let s = Stage::new();
    let locker = s.locker(s.held_by(&s.main), 5);
    let second = s.lock_pi(&locker.task, Word::private(s.held_by(&s.main)), None);
    assert_eq!((second.end(), s.main.runs_at()), (Err(Error::Invalid), 5));
    assert_eq!(locker.task.blocked_on(), Some(s.main.id()));
}

#[test]
fn an_unlock_that_cannot_write_the_word_changes_nothing() {
    for s in Stage::each() {
        let lock = s.held_by(&s.main);
        let locker = s.locker(lock, 5);
        s.space.protect(lock, Protection::ReadOnly);
        assert_eq!(s.unlock_pi(&s.main, lock), Err(Error::Fault));
        assert_eq!((locker.result(), s.main.runs_at()), (None, 5));
        s.space.protect(lock, Protection::ReadWrite);
        assert_eq!((s.unlock_pi(&s.main, lock), locker.end()), (Ok(()), Ok(())));
    }
}

#[test]
fn a_word_evicted_at_every_step_of_an_unlock_is_faulted_in() {
    at_every_step(|step| {
        let s = Stage::new();
        let lock = s.held_by(&s.main);
        let locker = s.locker(lock, 5);
        let (unlocked, ()) = step.race(|| s.unlock_pi(&s.main, lock), || s.space.evict(lock));
        assert_eq!(
            (unlocked, locker.end(), s.get(lock)),
            (Ok(()), Ok(()), locker.task.tid() | WAITERS)
        );
    });
}

#[test]
fn a_word_rewritten_under_its_waiters_is_refused_and_the_graph_stands() {
    for s in Stage::each() {
        let (lock, impostor) = (s.held_by(&s.main), s.task());
        let locker = s.locker(lock, 5);
        for value in [0, WAITERS, 9999, impostor.tid() | WAITERS] {
            s.set(lock, value);
            assert_eq!(
                s.lock_pi(&s.task_at(9), Word::private(lock), None).end(),
                Err(Error::Invalid)
            );
            assert_eq!(s.futexes.try_lock_pi(&s.task(), Word::private(lock)), Err(Error::Invalid));
            assert_eq!(s.unlock_pi(&s.main, lock), Err(Error::Denied));
            assert_eq!((s.get(lock), s.main.runs_at(), impostor.runs_at()), (value, 5, 0));
        }
        assert_eq!(s.unlock_pi(&impostor, lock), Err(Error::Invalid));
        s.set(lock, s.main.tid());
        assert_eq!((s.unlock_pi(&s.main, lock), locker.end()), (Ok(()), Ok(())));
    }
}

#[test]
fn plain_calls_that_reach_a_pi_waiter_are_invalid() {
    for s in Stage::each() {
        let (lock, [other]) = (s.held_by(&s.main), s.words());
        let (word, locker) = (Word::private(lock), s.locker(lock, 5));
        let wake_op = WakeOp::new(word, other, Update::Or(0)).wake_first(1);
        assert_eq!(s.futexes.wake(&s.main, word, 1), Err(Error::Invalid));
        assert_eq!(s.futexes.wake_op(&s.main, wake_op), Err(Error::Invalid));
        assert_eq!(s.requeue(Requeue::new(word, other).wake(1)), Err(Error::Invalid));
        assert_eq!([other, word].map(|to| s.move_all(word, to)), [Err(Error::Invalid); 2]);
        assert_eq!((locker.result(), s.main.runs_at()), (None, 5));
    }
}

#[test]
fn pi_calls_are_invalid_while_a_plain_waiter_is_in_front() {
    for s in Stage::each() {
        let lock = s.held_by(&s.main);
        let (word, locker) = (Word::private(lock), s.locker(lock, 5));
        let plain = s.wait(&s.task_at(9), word.holds(s.get(lock).into()), None).asleep();
        assert_eq!(s.lock_pi(&s.task(), word, None).end(), Err(Error::Invalid));
        assert_eq!((s.unlock_pi(&s.main, lock), s.main.runs_at()), (Err(Error::Invalid), 5));
        assert_eq!((s.futexes.wake(&s.main, word, 9), plain.end()), (Err(Error::Invalid), Ok(())));
        assert_eq!((s.unlock_pi(&s.main, lock), locker.end()), (Ok(()), Ok(())));
    }
}

#[test]
fn plain_waiters_requeued_among_pi_waiters_lend_nothing_and_get_no_lock() {
    for s in Stage::each() {
        let (lock, [other]) = (s.held_by(&s.main), s.words());
        let [first, second] = [5, 3].map(|priority| s.locker(lock, priority));
        let plain = s.sleepers_at(other, [5, 4, 3]);
        assert_eq!(s.move_all(other, Word::private(lock)), Ok((0, 3)));
        assert_eq!((first.interrupt(), s.main.runs_at()), (Err(Error::Interrupted), 3));
        assert_eq!(
            (s.move_all(Word::private(lock), other), s.wake(other, 9)),
            (Err(Error::Invalid), 2)
        );
        assert_eq!((s.unlock_pi(&s.main, lock), second.end()), (Ok(()), Ok(())));
        assert_eq!(ended(&plain), [0, 1]);
    }
}

#[test]
fn a_pi_waiter_among_plain_ones_of_its_priority_keeps_its_owner_and_stops_a_requeue() {
    for (ahead, behind) in [(1, 0), (3, 2)] {
        for s in Stage::each() {
            let (lock, [other]) = (s.held_by(&s.main), s.words());
            let (word, front) = (Word::private(lock), s.locker(lock, 9));
            let plain = |_| s.wait(&s.task_at(3), word.holds(s.get(lock).into()), None).asleep();
            let mut waiters: Vec<_> = (0..ahead).map(plain).collect();
            let locker = s.locker(lock, 3);
            waiters.extend((0..behind).map(plain));

            assert_eq!((front.interrupt(), s.main.runs_at()), (Err(Error::Interrupted), 3));
            assert_eq!((s.move_all(word, other), s.wake(other, 9)), (Err(Error::Invalid), ahead));
            assert_eq!((s.unlock_pi(&s.main, lock), locker.end()), (Ok(()), Ok(())));
            assert_eq!(s.wake(word, 9), behind);
            assert!(waiters.iter().all(|waiter| waiter.end().is_ok()));
        }
    }
}

#[test]
fn only_a_shared_word_may_name_an_owner_in_another_process() {
    let s = Stage::new();
    let (stranger, lock) = (s.machine.space().thread(), s.page());
    s.set(lock, stranger.id().0 as u32);
    assert_eq!(s.futexes.try_lock_pi(&s.main, Word::private(lock)), Err(Error::Denied));
    assert_eq!(s.futexes.try_lock_pi(&s.main, Word::shared(lock)), Err(Error::Busy));
}

#[test]
fn a_lock_in_a_read_only_object_is_a_fault_even_for_its_owner() {
    let s = Stage::new();
    let lock = s.space.map_object(&Object::new(1));
    s.set(lock, s.main.tid());
    s.space.protect(lock, Protection::ReadOnly);
    assert_eq!(s.futexes.try_lock_pi(&s.main, Word::shared(lock)), Err(Error::Fault));
}
