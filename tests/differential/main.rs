//! The library against the host's Linux: the same random calls on both, with the same effects.
//!
//! After every step, both must agree on which threads are asleep, what the others' calls returned,
//! what the words hold, and each thread's effective priority.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `KFUTEX_DIFF_SEED` | The seed of the first round. Each later round takes the next. |
//! | `KFUTEX_DIFF_CALLS` | How many system calls to compare, at least. |

#[cfg(all(target_os = "linux", target_arch = "x86_64", target_pointer_width = "64", not(miri)))]
mod suite;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_pointer_width = "64", not(miri)))]
#[path = "../support/mod.rs"]
mod support;

#[cfg(not(all(
    target_os = "linux",
    target_arch = "x86_64",
    target_pointer_width = "64",
    not(miri)
)))]
#[test]
#[ignore = "skipped: it needs an x86-64 Linux to compare with"]
fn library_matches_linux() {}
