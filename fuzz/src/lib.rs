//! A small kernel for the fuzz targets. It fails on a call that does not end, on a hook that is
//! misused, and on anything left over once every task has exited.

mod calls;
mod kernel;
mod memory;
mod world;

pub use crate::calls::{Linux, Number, Zircon};
pub use crate::memory::WORDS;
pub use crate::world::{Config, Step, World};
