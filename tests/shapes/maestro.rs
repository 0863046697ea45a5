//! A kernel like Maestro, which has no global allocator: its own memory holds the tables, and what a
//! long `futex_waitv` needs. `no_allocator/` links such a kernel for real.

use std::alloc::Layout;
use std::cell::Cell;
use std::mem::MaybeUninit;

use kfutex::Builder;
use kfutex::linux::{self, Call, Outcome};

use crate::kernel::Thread;
use crate::locks::{InterruptsOff, without_heap};
use crate::memories::TryThenFault;
use crate::schedulers::MarkThenSwitch;
use crate::shape::{FutexesOf, Shape};

type Memory = &'static mut [MaybeUninit<u8>];

/// Stands for the kernel's page allocator.
fn pages(count: usize) -> Memory {
    Box::leak(Box::new_uninit_slice(count * 4096))
}

thread_local! {
    /// The pages that the running task can lend, unless they are out on loan.
    static SPARE: Cell<Option<Memory>> = Cell::new(Some(pages(SPARE_PAGES)));
}

const SPARE_PAGES: usize = 8;

pub struct This;

impl Shape for This {
    type Lock = InterruptsOff;
    type Scheduler = MarkThenSwitch;
    type Mm = TryThenFault;

    fn build(builder: Builder) -> FutexesOf<Self> {
        let mut memory = Some(pages(16));
        without_heap(|| builder.build_without_heap(|_, _| memory.take())).unwrap()
    }

    fn lend_memory(layout: Layout) -> Option<Memory> {
        assert!(layout.size() + layout.align() <= SPARE_PAGES * 4096);
        SPARE.take()
    }

    fn return_memory(memory: Memory) {
        assert_eq!(memory.len(), SPARE_PAGES * 4096, "this is not what was lent");
        SPARE.set(Some(memory));
    }

    fn syscall(futexes: &FutexesOf<Self>, thread: &Thread<Self>, call: Call) -> Outcome {
        // This also makes the pages of a new task, before the heap is watched.
        assert!(SPARE.with(|spare| spare.take().map(|pages| spare.set(Some(pages))).is_some()));
        without_heap(|| linux::syscall(futexes, thread, call))
    }

    fn exit(futexes: &FutexesOf<Self>, thread: &Thread<Self>) {
        without_heap(|| futexes.exit(thread));
    }
}
