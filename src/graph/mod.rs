//! The ownership graph: who waits for whom, under both Linux's PI locks and Zircon's owners.
//!
//! It has no storage of its own for a futex or a task. Everything lives in the `Edge` of a task
//! that waits, so it never allocates, and a futex without waiters has no owner:
//!
//! - The *wait lists* find the edge that a task is blocked on.
//! - The *top waiter* of a futex holds its `Ownership`: the owner, and the priority lent to it.
//! - The *owner lists* find the ownerships of a task. It inherits the highest priority among them.
//!
//! A task waits for one futex and a futex has one owner, so following owners gives a chain.
//!
//! A call edits a futex under its bucket's lock, and notes in an [`Update`] what that leaves to do.
//! The update does it afterwards in short steps, and holds no lock between two of them.
//!
//! # Lock order
//!
//! 1. One wait list, chosen by task.
//! 2. One bucket, or two in address order.
//! 3. One owner list, chosen by task. The priority hooks of a task run under the lock of its list.

mod cycle;
mod edge;
mod exit;
mod owners;
mod ownership;
mod state;
mod transfer;
mod update;
mod waiter;
mod wakeups;

pub(crate) use self::edge::{Claim, ownership, top_waiter};
pub(crate) use self::exit::Ending;
pub(crate) use self::state::Graph;
pub(crate) use self::transfer::{NewOwner, next_to_requeue};
pub(crate) use self::update::Update;
pub(crate) use self::waiter::PiWaiter;
pub(crate) use self::wakeups::PiWakeups;
