//! The edges of what the library offers to kernels that differ from the hosted one.

#[path = "../support/allocations.rs"]
mod allocations;
#[path = "../support/stage/mod.rs"]
mod stage;
#[path = "../support/mod.rs"]
mod support;

mod aids;
mod faults;
mod kernel;
mod memory;
mod parker;
mod preempted;
mod sleep;
mod withdraw;
