//! The host's side: tracing threads, reaching their memory, scheduling and timers.
//! Nothing here knows of kfutex.

pub mod abi;
pub mod agent;
pub mod filter;
pub mod launch;
pub mod objects;
pub mod sched;
pub mod signals;
pub mod timers;
pub mod tracee;
