//! Every operation, with a fault injected at each position in turn.
//!
//! It all runs on one thread: the other waiters are futures, and what happens while the caller
//! sleeps runs inside its `park`. So each position is reached the same way every time.

#[path = "../support/mod.rs"]
mod support;

mod cases;
mod construction;
mod faults;
mod hooks;
mod panics;
mod plan;
mod stage;
mod sweep;
