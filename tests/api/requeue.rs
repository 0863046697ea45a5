//! Moving plain waiters.

use kfutex::hosted::Object;
use kfutex::{Error, Requeue, Size, Word};

use crate::stage::*;

#[test]
fn a_requeue_wakes_the_first_and_moves_the_next_for_any_counts() {
    for buckets in [1, 16] {
        let s = Stage::with(Stage::builder().buckets(buckets));
        let [from, to] = s.words();
        for (wake, moves) in (0..=8).flat_map(|wake| (0..=8).map(move |moves| (wake, moves))) {
            let waiters = s.sleepers_at(from, [3, 3, 3, 2, 1, 1, 1]);
            let (woken, served) = (wake.min(7), (wake + moves).min(7));
            let op = Requeue::new(from, to).wake(wake).move_up_to(moves);
            assert_eq!(s.requeue(op), Ok((woken, served - woken)));
            assert_eq!(ended(&waiters), Vec::from_iter(0..woken));
            assert_eq!(s.wake(to, 9), served - woken);
            assert_eq!(order(&waiters, || _ = s.wake(from, 1)), Vec::from_iter(served..7));
        }
    }
}

#[test]
fn moved_waiters_queue_behind_those_of_their_priority() {
    for s in Stage::each() {
        let [from, to] = s.words();
        let mut waiters = Vec::from(s.sleepers_at(from, [1, 5, 1, 9]));
        waiters.extend(s.sleepers_at(to, [5, 1, 0]));
        assert_eq!(s.move_all(from, to), Ok((0, 4)));
        assert_eq!(order(&waiters, || _ = s.wake(to, 1)), [3, 4, 1, 5, 0, 2, 6]);
    }
}

#[test]
fn a_requeue_compares_its_source_at_each_size_only_if_asked() {
    let s = Stage::new();
    for size in SIZES {
        let (addr, [to]) = (s.page(), s.words());
        let from = Word::private(addr).sized(size);
        let _waiters = s.sleepers(from, 2);
        let op = Requeue::new(from, to).move_up_to(1);
        s.space.store(addr, size, size.mask()).unwrap();
        s.space.evict(addr);
        assert_eq!(s.requeue(op.if_holds(size.mask() >> 1)), Err(Error::Mismatch));
        assert_eq!(s.requeue(op.if_holds(size.mask())), Ok((0, 1)));
        s.space.unmap(addr);
        assert_eq!(s.requeue(op.if_holds(size.mask())), Err(Error::Fault));
        assert_eq!(s.requeue(op), Ok((0, 1)));
    }
    let byte = Word::private(s.page()).sized(Size::U8);
    assert_eq!(s.requeue(Requeue::new(byte, byte).if_holds(256)), Err(Error::Invalid));
}

#[test]
fn a_waiter_moves_across_sizes_scopes_and_processes_with_its_deadline() {
    for s in Stage::each() {
        let (object, other) = (Object::new(1), s.process(s.machine.space()));
        let [here, there] = [&s, &other].map(|s| Word::shared(s.space.map_object(&object)));
        let [from, to] = [&s, &other].map(|s| Word::private(s.page()).sized(Size::U16));
        let waiters = [at(1), None].map(|deadline| s.wait(&s.task(), from.holds(0), deadline));
        assert_eq!([s.move_all(from, here), other.move_all(there, to)], [Ok((0, 2)); 2]);
        s.advance(1);
        assert_eq!(waiters[0].end(), Err(Error::TimedOut));
        assert_eq!((other.wake(to, 9), waiters[1].end()), (1, Ok(())));
    }
}
