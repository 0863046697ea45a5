//! Keys, contention, and pages that are not there.

use std::collections::BTreeSet;

use kfutex::hosted::{Object, PAGE_SIZE, Protection};
use kfutex::{Error, Requeue, Update, WakeOp, Word};

use crate::allocations::allocations;
use crate::stage::*;

#[test]
fn one_object_at_two_addresses_is_one_futex() {
    for s in Stage::each() {
        let (object, other) = (Object::new(2), s.process(s.machine.space()));
        let [here, again] = [(); 2].map(|()| s.space.map_object(&object));
        other.page();
        let there = other.space.map_object(&object);
        let _waiters = s.sleepers(Word::shared(here.offset(PAGE_SIZE + 8)), 2);
        assert_eq!([8, PAGE_SIZE].map(|at| s.wake(Word::shared(again.offset(at)), 1)), [0, 0]);
        assert_eq!(s.wake(Word::shared(again.offset(PAGE_SIZE + 8)), 1), 1);
        assert_eq!(other.wake(Word::shared(there.offset(PAGE_SIZE + 8)), 1), 1);
    }
}

#[test]
fn two_objects_at_one_address_are_two_futexes() {
    for s in Stage::each() {
        let old = Object::new(1);
        let addr = s.space.map_object(&old);
        let first = s.sleeper(Word::shared(addr).holds(0));
        s.space.map_object_at(addr, &Object::new(1));
        let second = s.sleeper(Word::shared(addr).holds(0));
        assert_eq!((s.wake(Word::shared(addr), 9), second.end()), (1, Ok(())));
        assert_eq!((s.wake(Word::shared(s.space.map_object(&old)), 9), first.end()), (1, Ok(())));
    }
}

#[test]
fn anonymous_memory_at_one_address_of_two_processes_is_two_futexes() {
    for s in Stage::each() {
        let addr = s.page();
        let child = s.process(s.space.fork());
        for word in [Word::private(addr), Word::shared(addr)] {
            let waiter = s.sleeper(word.holds(0));
            assert_eq!((child.wake(word, 1), s.wake(word, 1), waiter.end()), (0, 1, Ok(())));
        }
    }
}

#[test]
fn a_shared_wait_needs_no_write_access_to_a_file_mapping() {
    for s in Stage::each() {
        let file = Object::new(1);
        let [reader, writer] = [(); 2].map(|()| s.space.map_object(&file));
        s.space.protect(reader, Protection::ReadOnly);
        let waiters = s.sleepers(Word::shared(reader), 2);
        assert_eq!([writer, reader].map(|addr| s.wake(Word::shared(addr), 1)), [1, 1]);
        assert_eq!(ended(&waiters), [0, 1]);
    }
}

#[test]
fn independent_words_share_no_lock_but_by_chance_and_allocate_nothing() {
    let s = Stage::of(Stage::builder().buckets(4096).build().unwrap(), Form::Blocking);
    let words = s.words::<32>();
    let locks: BTreeSet<_> = words.iter().map(|word| s.bucket_of(*word)).collect();
    assert!(locks.len() >= 24, "32 words have {} locks", locks.len());

    let [word, other, ..] = words;
    assert!(!trace(|| _ = s.wake(word, 1)).iter().any(|hook| matches!(hook, Hook::Lock(_))));
    let _waiters = s.sleepers(word, 6);
    let count = allocations(|| {
        assert_eq!(s.futexes.wait(&s.main, other.holds(0), PAST), Err(Error::TimedOut));
        s.futexes.requeue(&s.main, Requeue::new(word, other).move_up_to(9)).unwrap();
        assert_eq!(s.wake(other, 9), 6);
    });
    assert_eq!(count, 0);
}

#[test]
fn a_waitv_allocates_only_for_more_than_two_words_and_then_once() {
    let s = Stage::new();
    let watch = Word::private(s.page()).holds(0);
    let counts = [1, 2, 3, 128].map(|words| {
        let watches = vec![watch; words];
        allocations(|| assert_eq!(s.futexes.waitv(&s.main, &watches, PAST), Err(Error::TimedOut)))
    });
    assert_eq!(counts, [0, 0, 1, 1]);
}

#[test]
fn no_task_is_unparked_under_a_lock() {
    let s = Stage::playing(Form::Blocking);
    let ([x, y], lock) = (s.words(), s.held_by(&s.main));
    let _waiters = (s.sleepers(x, 18), s.locker(lock, 5));
    let mut under_lock = Vec::new();
    let watch = |hook| under_lock.extend(matches!(hook, Hook::Unpark(_)).then(holds_lock));
    observe(watch, || {
        s.wake(x, 6);
        s.futexes.requeue(&s.main, Requeue::new(x, y).wake(6)).unwrap();
        s.futexes.wake_op(&s.main, WakeOp::new(x, y, Update::Add(1)).wake_first(6)).unwrap();
        s.unlock_pi(&s.main, lock).unwrap();
    });
    assert_eq!(under_lock, [false; 19]);
}

/// An [`Actor`] itself fails the test if a page is faulted in under a lock.
#[test]
fn a_page_evicted_at_every_step_of_a_wait_is_faulted_in_with_no_lock_held() {
    for form in FORMS {
        let faults = at_every_step(|step| {
            let s = Stage::playing(form);
            let addr = s.page();
            let wait = || s.wait_here(Word::private(addr).holds(0), PAST);
            assert_eq!(step.race(wait, || s.space.evict(addr)).0.end(), Err(Error::TimedOut));
            s.space.faults()
        });
        assert_eq!(BTreeSet::from_iter(faults), [0, 1].into());
    }
}

#[test]
fn a_page_unmapped_at_every_step_of_a_wait_is_efault_until_the_waiter_is_queued() {
    for form in FORMS {
        let mut results = at_every_step(|step| {
            let s = Stage::playing(form);
            let addr = s.page();
            let wait = || s.wait_here(Word::shared(addr).holds(0), PAST);
            step.race(wait, || s.space.unmap(addr)).0.end()
        });
        results.dedup();
        assert_eq!(results, [Err(Error::Fault), Err(Error::TimedOut)]);
    }
}

#[test]
fn a_shared_key_is_computed_again_after_a_fault() {
    let s = Stage::new();
    let addr = s.space.map_object(&Object::new(1));
    s.space.evict(addr);
    let remap = |hook| {
        if hook == Hook::FaultIn {
            s.space.map_object_at(addr, &Object::new(1));
        }
    };
    let waiter = observe(remap, || s.sleeper(Word::shared(addr).holds(0)));
    assert_eq!((s.space.faults(), s.wake(Word::shared(addr), 1), waiter.end()), (1, 1, Ok(())));
}
