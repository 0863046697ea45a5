//! A table for each node.

use std::alloc::Layout;
use std::mem::MaybeUninit;

use kfutex::{Builder, Error, NodeId, Size, UserAddr, Word};

use crate::stage::*;

fn three_nodes() -> Builder {
    Stage::builder().nodes(3).default_node(NodeId(1))
}

/// The word at `addr`, after its hint has been set to `node`.
fn on_node(s: &Stage, addr: UserAddr, size: Size, node: u64) -> Word {
    s.space.store(addr.offset(size.bytes()), size, node).unwrap();
    Word::private(addr).sized(size).with_node_hint()
}

/// The node in whose table a wake finds the one waiter of the 32-bit word at `addr`.
fn node_of(s: &Stage, addr: UserAddr) -> Option<u64> {
    (0..3).find(|&node| s.wake(on_node(s, addr, Size::U32, node), 1) == 1)
}

#[test]
fn a_hint_of_any_size_chooses_the_table() {
    for s in Stage::each_with(three_nodes()) {
        for size in SIZES {
            let addr = s.page().offset(2 * size.bytes());
            let waiters = [0, 1, 2].map(|node| s.sleeper(on_node(&s, addr, size, node).holds(0)));
            s.main.set_node(NodeId(2));
            assert_eq!(
                (s.wake(on_node(&s, addr, size, u64::MAX), 9), ended(&waiters)),
                (1, vec![2])
            );
            assert_eq!((s.wake(on_node(&s, addr, size, 0), 9), ended(&waiters)), (1, vec![0, 2]));
        }
    }
}

#[test]
fn an_absent_node_a_misaligned_pair_and_an_unreadable_hint_are_refused() {
    let s = Stage::with(three_nodes());
    s.main.set_node(NodeId(3));
    for size in SIZES {
        let wake = |word| s.futexes.wake(&s.main, word, 1);
        for (offset, node) in [(0, 3), (0, u64::MAX - 1), (0, u64::MAX), (size.bytes(), 0)] {
            assert_eq!(wake(on_node(&s, s.page().offset(offset), size, node)), Err(Error::Invalid));
        }
        assert_eq!(wake(Word::private(UNMAPPED).sized(size).with_node_hint()), Err(Error::Fault));
    }
}

#[test]
fn a_hint_must_be_wide_enough_for_every_node() {
    let s = Stage::with(Stage::builder().buckets(1).nodes(300));
    let wake = |size, node| s.futexes.wake(&s.main, on_node(&s, s.page(), size, node), 1);
    assert_eq!([wake(Size::U8, 0), wake(Size::U16, 299)], [Err(Error::Invalid), Ok(0)]);
}

#[test]
fn a_word_without_a_hint_is_on_the_default_node_wherever_its_caller_runs() {
    for s in Stage::each_with(three_nodes()) {
        let addr = s.page();
        let _waiter = s.sleeper(Word::private(addr).holds(0));
        assert_eq!(node_of(&s, addr), Some(1));
    }
}

#[test]
fn a_requeue_and_a_waitv_reach_across_nodes() {
    for s in Stage::each_with(three_nodes()) {
        let addrs = s.pages::<3>();
        let words = [0, 1, 2].map(|node| on_node(&s, addrs[node], Size::U32, node as u64));
        let waiter = s.waitv(&words.map(|word| word.holds(0)), None).asleep();
        let target = s.page();
        assert_eq!(s.move_all(words[0], on_node(&s, target, Size::U32, 2)), Ok((0, 1)));
        assert_eq!(
            (node_of(&s, addrs[0]), node_of(&s, target), waiter.end()),
            (None, Some(2), Ok(0))
        );
    }
}

#[test]
fn a_memory_policy_ranks_below_a_hint_and_above_the_caller_and_the_default() {
    let s = Stage::with(three_nodes());
    for (hint, policy, node) in [
        (None, Some(2), 2),
        (None, None, 1),
        (None, Some(77), 1),
        (Some(0), Some(2), 0),
        (Some(u64::MAX), Some(2), 2),
        (Some(u64::MAX), None, 0),
    ] {
        let addr = s.page();
        s.space.set_policy(addr, policy.map(NodeId));
        let word = hint.map_or(Word::private(addr), |node| on_node(&s, addr, Size::U32, node));
        let _waiter = s.sleeper(word.with_memory_policy().holds(0));
        assert_eq!(node_of(&s, addr), Some(node), "{hint:?} {policy:?}");
    }
}

#[test]
fn a_memory_policy_counts_only_for_a_word_that_asks() {
    let s = Stage::with(three_nodes());
    let addr = s.page();
    s.space.set_policy(addr, Some(NodeId(2)));
    let _waiter = s.sleeper(Word::private(addr).holds(0));
    assert_eq!(node_of(&s, addr), Some(1));
}

fn leak(bytes: usize) -> &'static mut [MaybeUninit<u8>] {
    Box::leak(Box::new_uninit_slice(bytes))
}

#[test]
fn build_in_puts_each_nodes_table_in_that_nodes_memory() {
    let mut ranges = [0..0, 0..0, 0..0];
    let place = |node: NodeId, layout: Layout| {
        let memory = leak(layout.size() + layout.align());
        ranges[usize::from(node.0)] = memory.as_ptr().addr()..memory.as_ptr().addr() + memory.len();
        Some(memory)
    };
    let s = Stage::of(three_nodes().build_in(place).unwrap(), Form::Blocking);
    for (range, node) in ranges.iter().zip(0..) {
        assert!(range.contains(&s.bucket_of(on_node(&s, s.page(), Size::U32, node))));
    }
}

#[test]
fn a_build_fails_without_memory_or_its_default_node() {
    let error = |built: kfutex::Result<Subsystem>| built.unwrap_err();
    assert_eq!(error(three_nodes().build_in(|_, _| None)), Error::NoMemory);
    assert_eq!(
        error(three_nodes().build_in(|_, layout| Some(leak(layout.size() - 1)))),
        Error::NoMemory
    );
    for buckets in [usize::MAX, usize::MAX / 4] {
        assert_eq!(error(Stage::builder().buckets(buckets).build()), Error::NoMemory);
    }
    assert_eq!(error(three_nodes().nodes(1).build()), Error::Invalid);
    assert_eq!(error(Stage::builder().nodes(0).build()), Error::Invalid);
}

#[test]
fn a_hint_must_have_a_value_to_spare_for_each_node_and_for_minus_one() {
    for (nodes, result) in [(254, Ok(0)), (255, Err(Error::Invalid))] {
        let s = Stage::with(Stage::builder().buckets(1).nodes(nodes));
        let word = Word::private(s.page()).sized(Size::U8).with_node_hint();
        assert_eq!(s.futexes.wake(&s.main, word, 1), result);
    }
}
