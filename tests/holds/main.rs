//! How much the library does in one hold of a lock, and which locks it holds.
//!
//! Nothing here is timed. `cargo test --test holds -- --nocapture` prints what is counted.

#[path = "../support/stage/mod.rs"]
mod stage;
#[path = "../support/mod.rs"]
mod support;

mod chains;
mod crowds;
mod locks;
mod meter;
mod one_step;
