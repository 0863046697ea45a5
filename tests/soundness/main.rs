//! Kernels that do what the traits allow, but the hosted machine never does.

#[path = "../support/mod.rs"]
mod support;

mod preemptive;
mod unwinding_lock;
