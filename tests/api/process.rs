//! A table for each process.

use kfutex::hosted::Object;
use kfutex::{Error, Word};

use crate::stage::*;

/// A new process with a private table, and its view of a word that all of them share.
fn spawn(parent: &Stage, object: &Object) -> (Stage, Word) {
    let mut child = parent.process(parent.machine.space());
    child.futexes = parent.futexes.for_process(0).unwrap().into();
    let shared = Word::shared(child.space.map_object(object));
    (child, shared)
}

#[test]
fn private_words_use_the_processs_own_locks_and_shared_words_the_systems() {
    for s in Stage::each_with(Stage::builder().buckets(1)) {
        let object = Object::new(1);
        let (a, in_a) = spawn(&s, &object);
        let (b, in_b) = spawn(&a, &object);
        let [system, own_a, own_b] = [&s, &a, &b].map(|s| s.bucket_of(Word::private(s.page())));
        assert!(system != own_a && system != own_b && own_a != own_b);
        assert_eq!([a.bucket_of(in_a), b.bucket_of(in_b)], [system; 2]);

        let [private] = a.words();
        let waiter = a.waitv(&[private.holds(0), in_a.holds(0)], None).asleep();
        assert_eq!([&s, &a, &b].map(|s| s.futexes.waiters()), [1, 2, 1]);
        assert_eq!((b.wake(in_b, 1), waiter.end()), (1, Ok(1)));
    }
}

#[test]
fn a_requeue_may_stay_in_the_table_or_leave_it_but_not_enter_it() {
    for s in Stage::each() {
        let (child, shared) = spawn(&s, &Object::new(1));
        let [x, y] = child.words();
        let waiter = child.sleeper(x.holds(0));
        assert_eq!([child.move_all(x, y), child.move_all(y, shared)], [Ok((0, 1)); 2]);
        assert_eq!(child.move_all(shared, x), Err(Error::Invalid));
        assert_eq!(child.requeue_pi(shared, child.page(), 0), Err(Error::Invalid));
        assert_eq!((child.wake(shared, 1), waiter.end()), (1, Ok(())));
    }
}

#[test]
fn a_boost_passes_through_the_tables_of_two_processes() {
    for s in Stage::each() {
        let object = Object::new(1);
        let [(a, in_a), (b, in_b)] = [(); 2].map(|()| spawn(&s, &object));
        let [middle, holder] = [a.task(), b.task()];
        b.futexes.try_lock_pi(&holder, in_b).unwrap();
        let _links = [
            b.lock_pi(&holder, Word::private(b.held_by(&b.main)), None).asleep(),
            a.lock_pi(&middle, in_a, None).asleep(),
            a.locker(a.held_by(&middle), 9),
        ];
        assert_eq!(b.main.runs_at(), 9);
    }
}

#[test]
fn a_table_too_large_is_no_memory() {
    assert_eq!(Stage::new().futexes.for_process(usize::MAX).unwrap_err(), Error::NoMemory);
}
