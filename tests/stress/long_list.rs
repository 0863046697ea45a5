//! The cost of a robust list of a million entries, in accesses and in memory.

use std::sync::atomic::Ordering::Relaxed;

use kfutex::{Builder, Task, UserAddr, Width};

use crate::allocations::allocations;
use crate::kernel::{ACCESSES, RESCHEDULES};
use crate::rig::Rig;
use crate::support::abi::OWNER_DIED;

const LONG: usize = if cfg!(miri) { 100 } else { 1_000_000 };
const HEAD: usize = 4;

/// Far too little for a walk that recurses, or keeps a byte for each entry.
const STACK_BYTES: usize = 128 << 10;

/// An entry is a pointer and then its lock.
fn entry(index: usize) -> usize {
    16 + 8 * index
}

/// Exits with `length` held locks on a list that ends at `end`. Returns the accesses that it took.
fn exit_with(length: usize, end: usize) -> usize {
    let rig = Rig::new(Builder::new(1).buckets(1), entry(length) / 4);
    let (task, word) = (&rig.workers[0], |addr| rig.memory.word(UserAddr(addr)));
    word(HEAD).store(entry(0) as u32, Relaxed);
    word(HEAD + 4).store(4, Relaxed);
    for index in 0..length {
        let next = if index + 1 < length { entry(index + 1) } else { end };
        word(entry(index)).store(next as u32, Relaxed);
        word(entry(index) + 4).store(task.id().0 as u32, Relaxed);
    }
    task.state().set_robust_list(Width::Bits32, UserAddr(HEAD));

    let exit = || {
        assert_eq!(allocations(|| rig.futexes.exit(task)), 0);
        assert!(RESCHEDULES.get() >= length / 1024, "the walk keeps the CPU");
        ACCESSES.get()
    };
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    let accesses =
        std::thread::scope(|scope| thread.spawn_scoped(scope, exit).unwrap().join().unwrap());
    assert!((0..length).all(|index| word(entry(index) + 4).load(Relaxed) == OWNER_DIED));
    accesses
}

#[test]
fn a_million_entries_take_three_accesses_each_and_no_memory() {
    // The head's three fields; then for each entry its pointer, its lock, and the store.
    assert_eq!(exit_with(10, HEAD), 3 + 3 * 10);
    assert_eq!(exit_with(LONG, HEAD), 3 + 3 * LONG);
}

#[test]
fn a_cycle_ends_the_walk_within_three_laps() {
    let length = LONG / 50;
    for end in [0, length / 2, length - 1].map(entry) {
        // A later lap finds each lock marked, and makes no store.
        assert!(exit_with(length, end) <= 3 + (3 + 2 + 2) * length);
    }
}
