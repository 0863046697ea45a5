//! Waiting on one word.

use kfutex::hosted::{PAGE_SIZE, Protection};
use kfutex::{Bitset, Clock, Deadline, Error, Nanos, Size, Task, UserAddr, Word};

use crate::stage::*;

#[test]
fn a_wait_compares_every_bit_of_its_word_and_no_other() {
    for s in Stage::each() {
        for size in SIZES {
            let addr = UserAddr(s.record(Size::U64, &[u64::MAX; 3])).offset(8);
            let (word, top) = (Word::private(addr).sized(size), size.mask() ^ size.mask() >> 1);
            s.space.store(addr, size, top).unwrap();
            let results = [top, 0, top | 1].map(|value| s.wait_here(word.holds(value), PAST).end());
            assert_eq!(results, [Error::TimedOut, Error::Mismatch, Error::Mismatch].map(Err));
        }
    }
}

#[test]
fn neighbouring_words_are_separate_futexes_up_to_the_end_of_a_page() {
    for s in Stage::each_with(Stage::builder().buckets(1)) {
        for size in SIZES {
            let end = s.page().offset(PAGE_SIZE);
            let words =
                [1, 2, 3].map(|n| Word::shared(UserAddr(end.0 - n * size.bytes())).sized(size));
            let waiters = words.map(|word| s.sleeper(word.holds(0)));
            assert_eq!((s.wake(words[1], 9), ended(&waiters)), (1, vec![1]));
        }
    }
}

#[test]
fn a_word_must_be_aligned_to_its_size_and_hold_its_value() {
    for s in Stage::each() {
        let addr = s.page();
        let misaligned =
            SIZES[1..].iter().map(|&size| Word::private(addr.offset(size.bytes() / 2)).sized(size));
        for word in misaligned {
            assert_eq!(s.wait_here(word.holds(1), None).end(), Err(Error::Invalid));
            assert_eq!(s.futexes.wake(&s.main, word, 1), Err(Error::Invalid));
        }
        let too_wide =
            SIZES[..3].iter().map(|&size| Word::private(addr).sized(size).holds(size.mask() + 1));
        for watch in too_wide.chain([Word::private(addr).holds(1).with_bitset(Bitset(0))]) {
            assert_eq!(s.wait_here(watch, None).end(), Err(Error::Invalid));
        }
    }
}

#[test]
fn a_word_out_of_reach_is_a_fault() {
    for s in Stage::each() {
        for addr in [UserAddr(0), UNMAPPED, KERNEL, s.page_with(Protection::None)] {
            for word in [Word::private(addr), Word::shared(addr)] {
                assert_eq!(s.wait_here(word.holds(0), None).end(), Err(Error::Fault));
            }
        }
    }
}

#[test]
fn a_mismatch_takes_no_lock() {
    for s in Stage::each() {
        for word in [Word::private(s.page()), Word::shared(s.page())] {
            let hooks =
                trace(|| assert_eq!(s.wait_here(word.holds(1), None).end(), Err(Error::Mismatch)));
            assert!(!hooks.iter().any(|hook| matches!(hook, Hook::Lock(_))));
        }
    }
}

#[test]
fn a_deadline_has_64_bits_on_either_clock() {
    for s in Stage::each() {
        for clock in [Clock::Monotonic, Clock::Realtime] {
            let deadline = Deadline::new(clock, Nanos(u64::MAX));
            let waiter = s.wait(&s.task(), Word::private(s.page()).holds(0), Some(deadline));
            s.machine.set_clock(clock, Nanos(u64::MAX - 1));
            assert!(waiter.is_asleep());
            s.machine.set_clock(clock, Nanos(u64::MAX));
            assert_eq!(waiter.end(), Err(Error::TimedOut));
        }
    }
}

#[test]
fn a_stray_unpark_or_a_store_alone_does_not_end_a_wait() {
    for s in Stage::each() {
        let addr = s.page();
        let waiter = s.sleeper(Word::private(addr).holds(0));
        s.set(addr, 1);
        waiter.task.unpark();
        assert!(waiter.is_asleep());
        assert_eq!(waiter.interrupt(), Err(Error::Interrupted));
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_tag_is_no_part_of_the_key() {
    let s = Stage::new();
    let addr = s.page();
    for scope in [Word::private, Word::shared] {
        let waiter = s.sleeper(scope(addr.offset(0x0a << 56)).holds(0));
        assert_eq!((s.wake(scope(addr.offset(0x0b << 56)), 1), waiter.end()), (1, Ok(())));
    }
}
