//! `set_robust_list`, `get_robust_list` and `set_tid_address`.

use kfutex::hosted::Protection;
use kfutex::linux::Syscall::{GetRobustList, SetRobustList, SetTidAddress};
use kfutex::{Size, Width, Word};

use crate::stage::*;
use crate::support::abi::*;

/// The head and length that `get_robust_list` reports, or its error.
fn robust_list_of(s: &Stage, id: usize) -> Result<[u64; 2], isize> {
    let out = s.pages();
    match s.sys(call(GetRobustList, [id, out[0].0, out[1].0])) {
        0 => Ok(out.map(|field| s.space.load(field, Size::U64).unwrap())),
        error => Err(error),
    }
}

#[test]
fn get_robust_list_returns_what_was_set_unchecked() {
    let s = Stage::new();
    assert_eq!(robust_list_of(&s, 0), Ok([0, 24]));
    for head in [KERNEL.0, 1, 0] {
        assert_eq!(s.sys(call(SetRobustList, [head, 24])), 0);
        assert_eq!(s.sys(call(SetRobustList, [8, 25])), -EINVAL);
        assert_eq!(robust_list_of(&s, 0), Ok([head as u64, 24]));
    }
}

#[test]
fn get_robust_list_reads_another_thread_only_if_the_kernel_permits() {
    let s = Stage::new();
    let (sibling, stranger) = (s.task(), s.process(s.machine.space()));
    let head = s.robust_list(&sibling, 0).head;
    assert_eq!(robust_list_of(&s, sibling.tid() as usize), Ok([head.0 as u64, 24]));
    assert_eq!(robust_list_of(&s, stranger.main.tid() as usize), Err(-EPERM));
    assert_eq!([9999, usize::MAX].map(|id| robust_list_of(&s, id)), [Err(-ESRCH); 2]);
}

#[test]
fn get_robust_list_finds_the_thread_then_writes_the_length_then_the_head() {
    let s = Stage::new();
    let (length, read_only) = (s.page(), s.page_with(Protection::ReadOnly).0);
    assert_eq!(s.sys(call(GetRobustList, [9999, read_only, read_only])), -ESRCH);
    assert_eq!(s.sys(call(GetRobustList, [0, length.0, read_only])), -EFAULT);
    assert_eq!(s.sys(call(GetRobustList, [0, read_only, length.0])), -EFAULT);
    assert_eq!(s.space.load(length, Size::U64), Ok(24));
}

#[test]
fn a_32_bit_program_has_a_robust_list_of_its_own_width() {
    let s = Stage::new();
    let set = |length| s.sys(call(SetRobustList, [0x1234, length]).with_width(Width::Bits32));
    assert_eq!([set(24), set(12)], [-EINVAL, 0]);
    assert_eq!(robust_list_of(&s, 0), Ok([0, 24]));

    let out = kfutex::UserAddr(s.record(Size::U32, &[7; 4]));
    assert_eq!(s.sys(call(GetRobustList, [0, out.0, out.0 + 8]).with_width(Width::Bits32)), 0);
    assert_eq!([0, 4, 8, 12].map(|at| s.get(out.offset(at))), [0x1234, 7, 12, 7]);
}

#[test]
fn set_tid_address_returns_the_id_and_exit_clears_the_last_word_set() {
    for s in Stage::each() {
        let words = [(); 2].map(|()| s.held_by(&s.main));
        for word in words {
            assert_eq!(s.sys(call(SetTidAddress, [word.0])), s.main.tid() as isize);
        }
        let joiners =
            [(); 2].map(|()| s.sleeper(Word::shared(words[1]).holds(s.main.tid().into())));
        s.futexes.exit(&s.main);
        assert_eq!((words.map(|word| s.get(word)), ended(&joiners)), ([s.main.tid(), 0], vec![0]));
    }
}

#[test]
fn a_null_or_bad_tid_address_makes_exit_clear_nothing() {
    let read_only = |s: &Stage| s.page_with(Protection::ReadOnly).0;
    for address in [|_: &Stage| 0, |_: &Stage| UNMAPPED.0, |_: &Stage| KERNEL.0, read_only] {
        let s = Stage::new();
        let word = s.held_by(&s.main);
        for address in [word.0, address(&s)] {
            assert_eq!(s.sys(call(SetTidAddress, [address])), s.main.tid() as isize);
        }
        s.futexes.exit(&s.main);
        assert_eq!(s.get(word), s.main.tid());
    }
}
