//! A check of the memory that a kernel lends to a wait on many words.

use core::alloc::Layout;
use core::mem::MaybeUninit;

use super::harness::Harness;
use super::probe::{Check, Probe, Step, Stop, ensure};
use crate::Task;

/// What a wait on a few words asks for, roughly.
const LOAN: Layout = Layout::new::<[u64; 128]>();
const LOANS: usize = 256;

pub(super) const fn checks<H: Harness>() -> [Check<H>; 1] {
    [Check {
        name: "lend-memory",
        rule: "lend_memory gives memory that fits the layout, and does so again once it is returned.",
        fix: "Honour the layout's size and alignment, and take the memory back in return_memory.",
        body: lend_memory,
    }]
}

fn lend_memory<H: Harness>(probe: &Probe<H>) -> Step {
    for loan in 0..LOANS {
        let Some(memory) = probe.task.lend_memory(LOAN) else {
            ensure!(loan == 0, "it ran out after {loan} loans, though each was returned");
            return Err(Stop::Needs("Task::lend_memory"));
        };
        let (bytes, padding) = (memory.len(), memory.as_ptr().align_offset(LOAN.align()));
        memory.fill(MaybeUninit::new(0xa5));
        probe.task.return_memory(memory);
        let usable = bytes.saturating_sub(padding);
        ensure!(usable >= LOAN.size(), "{usable} aligned bytes were lent for {}", LOAN.size());
    }
    Ok(())
}
