//! Waiting on many words.

use kfutex::hosted::Object;
use kfutex::{Bitset, Error, WAITV_MAX, Watch, Word};

use crate::stage::*;

/// Words of every size and scope, each with a value of its own.
fn mixed(s: &Stage, count: usize) -> (Vec<Word>, Vec<Watch>) {
    let (anonymous, object) = (s.page(), s.space.map_object(&Object::new(1)));
    let word = |index: usize| {
        let addr = [anonymous, anonymous, object][index % 3].offset(8 * index);
        let (scope, size) =
            ([Word::private, Word::shared, Word::shared][index % 3], SIZES[index % 4]);
        s.space.store(addr, size, index as u64).unwrap();
        (scope(addr).sized(size), scope(addr).sized(size).holds(index as u64))
    };
    (0..count).map(word).unzip()
}

#[test]
fn a_waitv_of_any_length_returns_the_index_of_the_woken_word() {
    for s in Stage::each() {
        let (words, watches) = mixed(&s, WAITV_MAX);
        for count in 1..=WAITV_MAX {
            let index = if count % 2 == 0 { count - 1 } else { count / 3 };
            let waiter = s.waitv(&watches[..count], None).asleep();
            assert_eq!(s.futexes.waiters(), count);
            assert_eq!((s.wake(words[index], 9), waiter.end()), (1, Ok(index)));
        }
    }
}

#[test]
fn a_waitv_takes_1_to_128_words() {
    for s in Stage::each() {
        let (_, watches) = mixed(&s, 129);
        let results = [0, 128, 129].map(|count| s.waitv(&watches[..count], PAST).end());
        assert_eq!(results, [Error::Invalid, Error::TimedOut, Error::Invalid].map(Err));
    }
}

#[test]
fn one_bad_word_anywhere_fails_the_whole_wait() {
    for s in Stage::each() {
        for index in [0, 1, 2, 127] {
            let (words, mut watches) = mixed(&s, WAITV_MAX);
            for (bad, error) in [
                (words[index].holds(255), Error::Mismatch),
                (Word::private(UNMAPPED).holds(0), Error::Fault),
                (watches[index].with_bitset(Bitset(0)), Error::Invalid),
            ] {
                watches[index] = bad;
                assert_eq!((s.waitv(&watches, None).end(), s.futexes.waiters()), (Err(error), 0));
            }
        }
    }
}

#[test]
fn of_several_woken_words_the_highest_index_is_returned() {
    let s = Stage::new();
    let (words, watches) = mixed(&s, 5);
    let waiter = s.waitv(&watches, None).asleep();
    assert_eq!([1, 3, 0].map(|index| s.wake(words[index], 1)), [1; 3]);
    assert_eq!(waiter.end(), Ok(3));
}

#[test]
fn a_timeout_or_a_signal_takes_the_waiter_off_every_word() {
    for s in Stage::each() {
        let (_, watches) = mixed(&s, 12);
        let [timed, other] = [at(1), None].map(|deadline| s.waitv(&watches, deadline).asleep());
        s.advance(1);
        assert_eq!((timed.end(), s.futexes.waiters()), (Err(Error::TimedOut), 12));
        assert_eq!((other.interrupt(), s.futexes.waiters()), (Err(Error::Interrupted), 0));
    }
}

#[test]
fn each_word_has_its_own_bitset_and_keeps_its_index_through_a_requeue() {
    for s in Stage::each() {
        let [word, other] = s.words();
        let watches = [1, 2, 4].map(|bits| word.holds(0).with_bitset(Bitset(bits)));
        let waiter = s.waitv(&watches, None).asleep();
        assert_eq!(s.move_all(word, other), Ok((0, 3)));
        assert_eq!(s.futexes.wake_bitset(&s.main, other, 9, Bitset(2)), Ok(1));
        assert_eq!(waiter.end(), Ok(1));
    }
}

#[test]
fn absent_pages_are_faulted_in() {
    for s in Stage::each() {
        let pages = s.pages::<4>();
        pages.iter().for_each(|page| s.space.evict(*page));
        let waiter = s.waitv(&pages.map(|page| Word::private(page).holds(0)), None).asleep();
        assert_eq!((s.space.faults(), s.futexes.waiters()), (4, 4));
        assert_eq!((s.wake(Word::private(pages[2]), 1), waiter.end()), (1, Ok(2)));
    }
}
