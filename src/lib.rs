//! The futex subsystem for kernels.
//!
//! A kernel implements [`Mm`] and [`Task`], makes one [`Futexes`] with a [`Builder`], and forwards
//! its system calls to [`linux::syscall`] or the functions in [`zircon`]. It calls
//! [`Futexes::exit`] when a task ends. Every call that can block has an async form.
//!
//! Below the two ABIs is a typed API, the methods of [`Futexes`]:
//!
//! | To | Call |
//! |---|---|
//! | Sleep on one word, or many | [`wait`](Futexes::wait), [`waitv`](Futexes::waitv) |
//! | Wake | [`wake`](Futexes::wake), [`wake_bitset`](Futexes::wake_bitset), [`wake_op`](Futexes::wake_op) |
//! | Move waiters | [`requeue`](Futexes::requeue) |
//! | Lock with priority inheritance | [`lock_pi`](Futexes::lock_pi), [`try_lock_pi`](Futexes::try_lock_pi), [`unlock_pi`](Futexes::unlock_pi) |
//! | Wait for a condition under such a lock | [`wait_requeue_pi`](Futexes::wait_requeue_pi), [`requeue_pi`](Futexes::requeue_pi) |
//! | Release a robust lock | [`robust_unlock`](Futexes::robust_unlock), [`robust_unlock_pi`](Futexes::robust_unlock_pi) |
//! | Follow a task's life | [`priority_changed`](Futexes::priority_changed), [`exec`](Futexes::exec), [`exit`](Futexes::exit), [`withdraw`](Futexes::withdraw) |
//!
//! The crate is `no_std`. It uses `alloc` to build its tables and for a long `waitv`, and can do
//! without.
//!
//! # Features
//!
//! - `std`: the module `hosted`, a ready `Mm` and `Task` on threads.
//! - `testkit`: the module `testkit`, checks that a kernel runs against its own hooks.
//! - `no-alloc`: for a kernel with no global allocator. It takes away `Builder::build`,
//!   `Builder::build_in` and `Futexes::for_process`, so only the kernel itself should set it, never a
//!   library. Use [`Builder::build_without_heap`] and [`Task::lend_memory`]. The other two features
//!   need `alloc`, and bring it back.

#![no_std]
#![deny(unsafe_code, missing_docs, missing_debug_implementations)]
#![deny(clippy::undocumented_unsafe_blocks)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]
#![cfg_attr(not(test), deny(clippy::unreachable, clippy::todo, clippy::unimplemented))]

#[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
extern crate alloc;
#[cfg(any(feature = "std", test, kfutex_loom))]
extern crate std;

// The layers, from the bottom. A module imports from its own layer and those before it.

// Contract: what a kernel implements, the plain types around that, and access to user memory.
mod contract;
mod key;
mod user;

// Queues: where waiters are kept. All pointers to waiters are here.
#[expect(unsafe_code)]
mod bucket;
#[expect(unsafe_code)]
mod graph;

// Tables: from a word to its bucket.
mod builder;
mod futexes;
mod numa;

// Operations: the typed API.
mod exit;
mod pi;
mod requeue;
mod robust;
mod robust_unlock;
mod sleep;
mod wait;
mod waitv;
mod wake;
mod wake_op;

// ABIs: decoding only.
pub mod linux;
pub mod zircon;

// Aids: a ready embedding, and checks for a kernel's own.
#[cfg(feature = "std")]
pub mod hosted;
#[cfg(feature = "testkit")]
pub mod testkit;

pub use lock_api;

pub use crate::builder::Builder;
#[cfg(all(feature = "_count", not(kfutex_loom)))]
#[doc(hidden)]
pub use crate::contract::sync::counted::field_accesses;
pub use crate::contract::{
    Access, Backing, Bitset, Clock, Critical, CriticalLock, Deadline, Error, Fault, Inheritance,
    Mm, Nanos, NodeId, ObjectId, Parker, Priority, Result, Size, SpaceId, SpinLock, Task, TaskId,
    TaskState, UserAddr, Watch, Width, Word,
};
pub use crate::futexes::Futexes;
pub use crate::requeue::{Requeue, Requeued};
pub use crate::robust_unlock::PendingSlot;
pub use crate::sleep::Cancel;
pub use crate::waitv::WAITV_MAX;
pub use crate::wake_op::{Condition, Update, WakeOp};

#[cfg(doctest)]
#[doc = include_str!("../docs/porting.md")]
struct Porting;

#[cfg(doctest)]
#[doc = include_str!("../docs/porting-recipes.md")]
struct PortingRecipes;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
