//! A kernel without a heap.

use std::alloc::Layout;
use std::mem::MaybeUninit;

use kfutex::{Builder, Error, Futexes, NodeId, WAITV_MAX, Word};

use crate::allocations::allocations;
use crate::kernel::*;
use crate::stage::{Lock, PAST, Stage};
use crate::support::Job;
use crate::support::hooked::Loan;

/// `bytes` of memory that start `skew` bytes past a multiple of 256.
fn region(bytes: usize, skew: usize) -> Loan {
    let memory = Box::leak(Box::<[u8]>::new_uninit_slice(bytes + skew + 256));
    let start = memory.as_ptr().addr().wrapping_neg() % 256 + skew;
    &mut memory[start..][..bytes]
}

fn spare() -> Option<*const [MaybeUninit<u8>]> {
    let memory = SPARE.take()?;
    let pointer = &raw const *memory;
    SPARE.set(Some(memory));
    Some(pointer)
}

/// The result of a `waitv` of `count` words whose deadline has passed, and its allocations.
fn waitv(rig: &Rig, count: usize) -> (Option<Error>, usize) {
    let (watches, mut result) = (vec![Word::private(rig.page()).holds(0); count], None);
    let allocations = allocations(|| result = rig.futexes.waitv(&rig.main, &watches, PAST).err());
    (result, allocations)
}

#[test]
#[cfg_attr(miri, ignore = "the memory is never given back")]
fn only_a_waitv_of_more_than_two_words_borrows_and_it_gives_the_same_memory_back() {
    let rig = Rig::new();
    for count in [0, 1, 2, WAITV_MAX + 1] {
        assert_eq!((waitv(&rig, count).1, ASKED_FOR.take()), (0, None));
    }
    for count in [3, WAITV_MAX] {
        // With no loan it uses the heap.
        assert_eq!(waitv(&rig, count), (Some(Error::TimedOut), 1));
        let layout = ASKED_FOR.take().unwrap();
        let (size, align) = (layout.size(), layout.align());
        for (bytes, skew, error) in [
            (size, 0, Error::TimedOut),
            (size + align - 1, 1, Error::TimedOut),
            (size - 1, 0, Error::NoMemory),
            (size, 1, Error::NoMemory),
            (0, 1, Error::NoMemory),
        ] {
            SPARE.set(Some(region(bytes, skew)));
            let lent = spare();
            assert_eq!((waitv(&rig, count), spare()), ((Some(error), 0), lent));
        }
        SPARE.take();
    }
}

#[test]
#[cfg_attr(miri, ignore = "the memory is never given back")]
fn a_future_keeps_its_loan_until_it_is_dropped_even_if_it_is_withdrawn() {
    let rig = Rig::new();
    SPARE.set(Some(region(4096, 0)));
    let (lent, dead) = (spare(), rig.task_at(0));
    let job = rig.asleep(&dead, rig.prepare(Wait::Five));
    rig.futexes.withdraw(&dead);
    assert_eq!(spare(), None);
    drop(job);
    assert_eq!(spare(), lent);
}

fn builder() -> Builder {
    Builder::new(1).buckets(8).nodes(3).default_node(NodeId(1)).owner_locks(5)
}

type Built = kfutex::Result<Futexes<Async, Lock>>;

/// Builds with what `fit` makes of each layout, which must not touch the heap.
fn build(fit: impl Fn(NodeId, Layout) -> Option<Loan>) -> Built {
    let mut asked = Vec::new();
    let _: Built = builder().build_without_heap(|node, layout| {
        asked.push((node, layout));
        Some(region(layout.size(), 0))
    });
    asked.sort_by_key(|(node, _)| *node);
    assert!(asked.iter().map(|(node, _)| node.0).eq(0..3));
    let mut regions: Vec<_> = asked.into_iter().map(|(node, layout)| fit(node, layout)).collect();
    let mut built = Err(Error::Unsupported);
    let place = |node: NodeId, _| regions[usize::from(node.0)].take();
    assert_eq!(allocations(|| built = builder().build_without_heap(place)), 0);
    built
}

#[test]
#[cfg_attr(miri, ignore = "the memory is never given back")]
fn futexes_that_are_built_in_exactly_the_memory_asked_for_work_on_every_node() {
    let s = Stage::new();
    let futexes = build(|_, layout| Some(region(layout.size(), 0))).unwrap();
    let ([owner, task], addr) = ([(); 2].map(|()| Async::new(s.space.thread())), s.page());
    for node in 0..3 {
        s.set(addr.offset(4), node);
        let word = Word::private(addr).with_node_hint();
        let mut wait = Job::asleep(futexes.wait_async(&task, word.holds(0), None));
        assert_eq!((futexes.wake(&owner, word, 1), wait.poll()), (Ok(1), Some(Ok(()))));
    }
    futexes.try_lock_pi(&owner, Word::private(addr)).unwrap();
    let mut locker = Job::asleep(futexes.lock_pi_async(&task, Word::private(addr), None));
    futexes.exit(&owner);
    assert!(locker.poll() == Some(Ok(())) && futexes.is_idle());
}

#[test]
#[cfg_attr(miri, ignore = "the memory is never given back")]
fn a_node_whose_memory_is_missing_short_or_misaligned_is_no_memory() {
    for bad in (0..3).map(NodeId) {
        let flaws: [fn(usize) -> Option<Loan>; 3] =
            [|_| None, |size| Some(region(size - 1, 0)), |size| Some(region(size, 1))];
        for flaw in flaws {
            let fit = |node, layout: Layout| {
                if node == bad { flaw(layout.size()) } else { Some(region(layout.size(), 0)) }
            };
            assert_eq!(build(fit).err(), Some(Error::NoMemory));
        }
    }
    for (builder, error) in [
        (builder().owner_locks(usize::MAX), Error::NoMemory),
        (builder().buckets(usize::MAX), Error::NoMemory),
        (builder().nodes(1), Error::Invalid),
    ] {
        let built: Built = builder.build_without_heap(|_, _| panic!("it asks for memory"));
        assert_eq!(built.err(), Some(error));
    }
}
