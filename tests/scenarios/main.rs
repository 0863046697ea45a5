//! The faults that futex implementations are known for, each as a scenario that would show it.

#[path = "../support/allocations.rs"]
mod allocations;
#[path = "../support/stage/mod.rs"]
mod stage;
#[path = "../support/mod.rs"]
mod support;

mod arguments;
mod inheritance;
mod leaving;
mod lost_wakes;
mod memory;
mod rivals;
mod robust;
mod time;
mod weak_memory;
