//! Bounded workloads on real threads. `cargo xtask sanitize` runs them under the sanitizers.
//!
//! A lost wake shows as a hang, which a watchdog turns into a failure.

#[path = "../support/allocations.rs"]
mod allocations;
#[path = "../support/mod.rs"]
mod support;

mod accounting;
mod inheritance;
mod kernel;
mod locks;
mod long_list;
mod plain;
mod rig;
mod robust;
