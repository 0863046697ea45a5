//! Making the tables when memory runs out.

use std::mem::MaybeUninit;
use std::sync::Arc;

use kfutex::hosted::Thread;
use kfutex::{Builder, Error, Futexes, NodeId};

use crate::plan::{Harm, Hook, LIVE_BLOCKS, Plan, unharmed};

fn builder() -> Builder {
    Builder::new(1).buckets(4).nodes(3).default_node(NodeId(1))
}

/// Fails each allocation of `build` in turn, and returns how many it makes.
fn sweep(build: impl Fn() -> Result<Futexes<Thread>, Error>) -> usize {
    let fails = |position: &usize| {
        [Harm::FailOnce, Harm::FailForGood].into_iter().all(|harm| {
            let before = LIVE_BLOCKS.get();
            let plan = Plan { hooks: &[Hook::Allocate], harm, position: *position };
            let (result, has_failed) = plan.apply(&build);
            let expected = if has_failed { Err(Error::NoMemory) } else { Ok(true) };
            assert_eq!(result.map(|futexes| futexes.is_idle()), expected);
            assert_eq!(LIVE_BLOCKS.get(), before, "a leak at position {position}");
            has_failed
        })
    };
    (0..).take_while(fails).count()
}

#[test]
fn build_reports_each_failed_allocation() {
    assert!(sweep(|| builder().build()) >= 3);
}

#[test]
fn for_process_reports_each_failed_allocation() {
    let system = Arc::new(builder().build().unwrap());
    assert_eq!(sweep(|| system.for_process(8)), 1);
    assert_eq!(Arc::strong_count(&system), 1);
}

/// Memory for a table. It is never given back, and does not count as a leak.
fn place() -> &'static mut [MaybeUninit<u8>] {
    let memory = unharmed(|| Box::leak(Box::new_uninit_slice(4096)));
    LIVE_BLOCKS.set(LIVE_BLOCKS.get() - 1);
    memory
}

#[test]
#[cfg_attr(miri, ignore = "placed tables are never given back")]
fn build_in_reports_each_failed_allocation_and_each_node_without_memory() {
    assert!(sweep(|| builder().build_in(|_, _| Some(place()))) > 0);
    for full in (0..3).map(NodeId) {
        let before = LIVE_BLOCKS.get();
        let result: Result<Futexes<Thread>, _> =
            builder().build_in(|node, _| (node != full).then(place));
        assert_eq!(result.err(), Some(Error::NoMemory));
        assert_eq!(LIVE_BLOCKS.get(), before);
    }
}
