//! The ownership graph: who waits for whom, under both Linux's PI locks and Zircon's owners.
//!
//! It has no storage of its own for a futex or a task. Everything lives in the `Edge` of a task
//! that waits, so it never allocates, and a futex without waiters has no owner:
//!
//! - The *roster* finds a task's edge by its id.
//! - The first edge in a futex's queue is the most urgent. It holds the *pledge*: the futex's owner
//!   and the priority that the futex lends it.
//! - The *donors* are the pledges by owner. A task inherits the highest of those made to it.
//!
//! A task waits for one futex and a futex has one owner, so following owners gives a chain.
//!
//! # Lock order
//!
//! 1. The graph lock, for any change to a futex that has or gets an owner.
//! 2. One shard of the roster.
//! 3. One bucket, or two in address order.
//!
//! Plain waits and wakes take buckets only. Zircon calls that meet no owner skip the graph lock.

mod blocker;
mod chain;
mod change;
mod donors;
mod edge;
mod handover;
mod roster;

pub(crate) use self::blocker::Blocker;
pub(crate) use self::change::{Change, Graph};
pub(crate) use self::edge::{Owner, QueuedEdge, first_edge, pledge_of};
pub(crate) use self::handover::Handover;
