//! Kernels that do what the traits allow, but the hosted machine never does.

mod unwinding_lock;
