//! The C interface of kfutex: `include/kfutex.h`, on the public Rust API.
//!
//! The header is the source. `abi` is generated from it, and checks the type of each function
//! here against its declaration. What the header asks of callers and hooks is the safety contract
//! of every function in this crate.
//!
//! | Layer | Modules |
//! |---|---|
//! | Calls | `wait`, `callback`, `linux`, `pi`, `zircon`, `testkit` |
//! | Setting up | `features`, `init`, `task` |
//! | The kernel, as the library's traits | `thread`, `memory`, `lock` |
//! | The boundary | `abi`, `hooks`, `status`, `runtime` |

#![no_std]
#![allow(clippy::missing_safety_doc, reason = "the header is the contract")]

#[cfg(feature = "testkit")]
extern crate alloc;

pub mod abi;
#[cfg(feature = "linux")]
mod callback;
mod features;
mod hooks;
mod init;
#[cfg(feature = "linux")]
mod linux;
mod lock;
mod memory;
#[cfg(feature = "pi")]
mod pi;
#[cfg(panic = "abort")]
mod runtime;
mod status;
mod task;
#[cfg(feature = "testkit")]
mod testkit;
mod thread;
mod wait;
#[cfg(feature = "pi")]
mod zircon;

#[cfg(feature = "testkit")]
pub use self::testkit::*;
#[cfg(feature = "linux")]
pub use self::{callback::*, linux::*};
pub use self::{features::*, init::*, task::*, wait::*};
#[cfg(feature = "pi")]
pub use self::{pi::*, zircon::*};
