//! Loom models of the library as it ships. `cargo xtask loom` runs them.
//!
//! A model sets a scene, races a few threads, and returns what they saw. It lists the outcomes
//! that are right, and fails on any other, and on one that no schedule reaches. A lost wake is a
//! thread that never ends, which loom reports as a deadlock. The reported owners may never form a
//! cycle. After every schedule, each priority must be what they imply, and the futexes must be idle.

#![cfg(all(test, kfutex_loom))]
#![deny(clippy::undocumented_unsafe_blocks)]

mod explore;
mod job;
mod kernel;
mod models;
mod race;
mod stacks;
