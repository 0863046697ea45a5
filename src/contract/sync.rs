//! The atomics, cell and mutex that the library is built on.
//!
//! With `--cfg kfutex_loom` they are loom's, so the models run the code that ships.

pub(crate) use imp::{
    AtomicBool, AtomicPtr, AtomicU16, AtomicUsize, Cell, Mutex, MutexGuard, Ordering, fence,
};

#[cfg(not(kfutex_loom))]
mod imp {
    #[cfg(not(feature = "_count"))]
    pub(crate) use core::cell::Cell;
    pub(crate) use core::sync::atomic::{
        AtomicBool, AtomicPtr, AtomicU16, AtomicUsize, Ordering, fence,
    };

    pub(crate) use lock_api::{Mutex, MutexGuard};

    #[cfg(feature = "_count")]
    pub(crate) use super::counted::Cell;
}

#[cfg(all(feature = "_count", not(kfutex_loom)))]
pub(crate) mod counted;

#[cfg(kfutex_loom)]
#[path = "sync/loom.rs"]
mod imp;
