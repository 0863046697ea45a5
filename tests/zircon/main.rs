//! Zircon's futex calls, against its futex documentation and system-call pages.

#[path = "../support/stage/mod.rs"]
mod stage;
#[path = "../support/mod.rs"]
mod support;

mod assigning;
mod calls;
mod inheritance;
mod transferring;
