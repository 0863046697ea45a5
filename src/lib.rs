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
//! | Follow a task's life | [`priority_changed`](Futexes::priority_changed), [`exec`](Futexes::exec), [`exit`](Futexes::exit) |
//!
//! The crate is `no_std`. It needs `alloc` to build its tables, and for a long `waitv`.
//!
//! # Features
//!
//! - `std`: the module `hosted`, a ready `Mm` and `Task` on threads.
//! - `testkit`: the module `testkit`, checks that a kernel runs against its own hooks.

#![no_std]
#![deny(unsafe_code, missing_docs, missing_debug_implementations)]
#![deny(clippy::undocumented_unsafe_blocks)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]
#![cfg_attr(not(test), deny(clippy::unreachable, clippy::todo, clippy::unimplemented))]

extern crate alloc;
#[cfg(any(feature = "std", test, kfutex_loom))]
extern crate std;

// The layers, from the bottom. A module imports from its own layer and those before it.

// Contract: what a kernel implements, and the plain types around that.
mod error;
mod flow;
mod key;
mod mm;
#[expect(unsafe_code)]
mod sync;
mod task;
mod time;
mod user;
mod word;

// Queues: where waiters are kept. All raw pointers are here.
#[expect(unsafe_code)]
mod bucket;
mod builder;
mod futexes;
#[expect(unsafe_code)]
mod graph;
#[expect(unsafe_code)]
mod node;
mod numa;
#[expect(unsafe_code)]
mod queue;
#[expect(unsafe_code)]
mod slots;
#[expect(unsafe_code)]
mod table;
#[expect(unsafe_code)]
mod waiter;
#[expect(unsafe_code)]
mod wakeups;

// Operations: the typed API.
mod exit;
mod pi;
mod requeue;
mod robust;
mod sleep;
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
pub use crate::error::{Error, Fault, Result};
pub use crate::futexes::Futexes;
pub use crate::mm::{Access, Backing, Mm, NodeId, ObjectId, SpaceId};
pub use crate::requeue::{Requeue, Requeued};
pub use crate::sleep::Cancel;
pub use crate::sync::SpinLock;
pub use crate::task::{Inheritance, Priority, Task, TaskId, TaskState};
pub use crate::time::{Clock, Deadline, Nanos};
pub use crate::waitv::WAITV_MAX;
pub use crate::wake_op::{Condition, Update, WakeOp};
pub use crate::word::{Bitset, Size, UserAddr, Watch, Width, Word};

#[cfg(doctest)]
#[doc = include_str!("../docs/porting.md")]
struct Porting;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
