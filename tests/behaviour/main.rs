//! What each Linux call returns: the choices made where the specifications differ, and the results
//! measured on Linux 6.18.
#![cfg(target_pointer_width = "64")]

#[path = "../support/stage/mod.rs"]
mod stage;
#[path = "../support/mod.rs"]
mod support;

mod checks;
mod decisions;
mod measured;
mod numbers;
mod restart;
mod robust_unlock;
mod stores;
mod threads;
mod widths;

/// The flags of the usual futex2 word, and the mask that matches every waiter of it.
const WORD: usize = support::abi::SIZE_U32 | support::abi::PRIVATE;
const ANY: usize = u32::MAX as usize;

/// The clock ids.
const REALTIME: usize = 0;
const MONOTONIC: usize = 1;
