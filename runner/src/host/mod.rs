//! The host's side: tracing threads, reaching their memory, scheduling and timers.
//! Nothing here knows of kfutex.

pub mod abi;
pub mod agent;
pub mod borrowed;
pub mod events;
pub mod filter;
pub mod launch;
pub mod namespaces;
pub mod objects;
pub mod sched;
pub mod signals;
pub mod status;
pub mod timers;
pub mod tracee;
