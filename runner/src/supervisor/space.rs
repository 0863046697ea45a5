//! Address spaces.
//!
//! A space gets its [`Agent`] just before anybody else can write its memory: at its first extra
//! thread or its first shared mapping. Until then a read followed by a write is atomic, since
//! the only writer is the thread that waits for the runner.

use std::sync::Arc;

use crossbeam_utils::atomic::AtomicCell;
use nix::errno::Errno;
use parking_lot::Mutex;

use crate::host::agent::Agent;
use crate::host::objects::Objects;
use crate::host::tracee::{Borrowed, Tracee};
use crate::say;

pub struct Space {
    pub id: u64,
    /// The registry that all spaces share.
    pub objects: Arc<Mutex<Objects>>,
    /// Whether it may have a writable shared mapping, which a forked child then has too.
    pub maps_shared: AtomicCell<bool>,
    threads: AtomicCell<usize>,
    atomicity: Mutex<Atomicity>,
}

enum Atomicity {
    SoleWriter,
    Agent(Box<Agent>),
    /// The agent could not start, or was killed.
    Lost {
        warned: bool,
    },
}

impl Space {
    pub fn new(id: u64, objects: Arc<Mutex<Objects>>) -> Self {
        Self {
            id,
            objects,
            maps_shared: AtomicCell::new(false),
            threads: AtomicCell::new(0),
            atomicity: Mutex::new(Atomicity::SoleWriter),
        }
    }

    pub fn join(&self) {
        self.threads.fetch_add(1);
    }

    /// With its last thread, the space lets go of its memory.
    pub fn leave(&self) {
        if self.threads.fetch_sub(1) == 1 {
            self.lose_agent();
        }
    }

    pub fn has_sole_writer(&self) -> bool {
        matches!(*self.atomicity.lock(), Atomicity::SoleWriter)
    }

    /// Readies the space for more writers than `thread`.
    pub fn start_agent(&self, thread: &mut Borrowed) -> nix::Result<()> {
        *self.atomicity.lock() = match Agent::start(thread)? {
            Some(agent) => Atomicity::Agent(Box::new(agent)),
            None => Atomicity::Lost { warned: false },
        };
        Ok(())
    }

    pub fn lose_agent(&self) {
        *self.atomicity.lock() = Atomicity::Lost { warned: false };
    }

    pub fn agent(&self) -> Option<Tracee> {
        match &*self.atomicity.lock() {
            Atomicity::Agent(agent) => Some(agent.process()),
            _ => None,
        }
    }

    /// A process through which the memory can be reached; `thread` is one of the space's own.
    pub fn window(&self, thread: Option<Tracee>) -> nix::Result<Tracee> {
        self.agent().or(thread).ok_or(Errno::EFAULT)
    }

    /// Reads a word of `size` bytes.
    pub fn load(&self, thread: Option<Tracee>, address: u64, size: usize) -> nix::Result<u64> {
        let mut bytes = [0; 8];
        self.window(thread)?.read(address, &mut bytes[..size])?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// Replaces a word of `size` bytes if it equals `old`, and returns what it held.
    /// The word must be writable either way.
    pub fn compare_exchange(
        &self,
        thread: Option<Tracee>,
        address: u64,
        size: usize,
        old: u64,
        new: u64,
    ) -> nix::Result<u64> {
        let by_agent = match &mut *self.atomicity.lock() {
            Atomicity::Agent(agent) => Some(agent.compare_exchange(address, size, old, new)),
            _ => None,
        };
        match by_agent {
            Some(done @ (Ok(_) | Err(Errno::EFAULT))) => return done,
            Some(Err(_)) => self.lose_agent(),
            None => {}
        }
        let found = self.load(thread, address, size)?;
        let writer = self.window(thread)?;
        if let Atomicity::Lost { warned: warned @ false } = &mut *self.atomicity.lock() {
            *warned = true;
            say(format_args!(
                "kfutex-run: thread {writer} has no agent: its futex words are not updated atomically"
            ));
        }
        let value = if found == old { new } else { found };
        writer.write(address, &value.to_le_bytes()[..size])?;
        Ok(found)
    }
}
