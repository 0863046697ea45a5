//! Address spaces.
//!
//! A space gets its [`Agent`] just before anybody else can write its memory: at its first extra
//! thread or its first shared mapping. Until then a read followed by a write is atomic, since
//! the only writer is the thread that waits for the runner.

use std::collections::{BTreeSet, HashMap};
use std::mem;
use std::sync::{Arc, Weak};

use crossbeam_utils::atomic::AtomicCell;
use nix::errno::Errno;
use nix::libc::c_int;
use parking_lot::Mutex;

use crate::host::agent::Agent;
use crate::host::namespaces;
use crate::host::objects::{Attachment, Objects};
use crate::host::tracee::Tracee;
use crate::say;

/// What all address spaces share.
#[derive(Default)]
pub struct Spaces {
    pub objects: Mutex<Objects>,
    /// How many there have been.
    count: AtomicCell<u64>,
    by_agent: Mutex<HashMap<Tracee, Weak<Space>>>,
}

impl Spaces {
    /// The space that `first` has been given by `fork` or `execve`, in place of `former`.
    pub fn create(self: &Arc<Self>, first: Tracee, former: Option<&Space>) -> Arc<Space> {
        let space = Space {
            id: self.count.fetch_add(1) + 1,
            all: Arc::clone(self),
            maps_shared: false.into(),
            segments: Mutex::default(),
            clock_offset: former.map_or(0, |former| former.clock_offset.load()).into(),
            users: 0.into(),
            residents: Mutex::default(),
            atomicity: Atomicity::SoleWriter.into(),
        };
        space.read_clock(first);
        Arc::new(space)
    }

    /// If `dying` is an agent, its space does without.
    pub fn forget_agent(&self, dying: Tracee) {
        let space = self.by_agent.lock().get(&dying).and_then(Weak::upgrade);
        if let Some(space) = space {
            space.lose_agent();
        }
    }
}

pub struct Space {
    pub id: u64,
    pub all: Arc<Spaces>,
    /// Whether it may have a writable shared mapping, which a forked child then has too.
    pub maps_shared: AtomicCell<bool>,
    /// The System V segments that it has attached, the latest last.
    pub segments: Mutex<Vec<Attachment>>,
    /// How many nanoseconds its time namespace puts the monotonic clock ahead of the runner's.
    pub clock_offset: AtomicCell<i64>,
    /// How many of its threads have yet to release their locks.
    users: AtomicCell<usize>,
    /// Those of them whose id still leads to this memory, and not to a new program's.
    residents: Mutex<BTreeSet<Tracee>>,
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
    pub fn join(&self, thread: Tracee) {
        self.users.fetch_add(1);
        self.residents.lock().insert(thread);
    }

    /// Notes that the memory can no longer be reached through `thread`.
    pub fn evict(&self, thread: Tracee) {
        self.residents.lock().remove(&thread);
    }

    /// With its last thread, the space lets go of its memory.
    pub fn leave(&self, thread: Tracee) {
        self.evict(thread);
        if self.users.fetch_sub(1) == 1 {
            self.lose_agent();
        }
    }

    pub fn has_one_user(&self) -> bool {
        self.users.load() == 1
    }

    /// Learns the clock of the time namespace that `thread` has just entered.
    pub fn read_clock(&self, thread: Tracee) {
        if let Some(offset) = namespaces::clock_offset(thread) {
            self.clock_offset.store(offset);
        }
    }

    /// Notes that `thread` has attached the System V segment `id` at `address`.
    pub fn attached(&self, thread: Tracee, id: c_int, address: u64) {
        let attachment = self.all.objects.lock().attachment(thread, id, address);
        let mut segments = self.segments.lock();
        segments.retain(|former| former.address != address);
        segments.push(attachment);
    }

    pub fn has_sole_writer(&self) -> bool {
        matches!(*self.atomicity.lock(), Atomicity::SoleWriter)
    }

    /// Takes on the agent that has been started for the space, if one could be.
    pub fn employ(self: &Arc<Self>, agent: Option<Agent>) {
        let Some(agent) = agent else {
            return self.lose_agent();
        };
        self.all.by_agent.lock().insert(agent.process(), Arc::downgrade(self));
        self.set_atomicity(Atomicity::Agent(Box::new(agent)));
    }

    /// Ends the agent if the space has one thread, which must start another before it goes on.
    pub fn dismiss_agent(&self) {
        if self.has_one_user() {
            self.set_atomicity(Atomicity::SoleWriter);
        }
    }

    fn lose_agent(&self) {
        self.set_atomicity(Atomicity::Lost { warned: false });
    }

    fn set_atomicity(&self, atomicity: Atomicity) {
        let former = mem::replace(&mut *self.atomicity.lock(), atomicity);
        if let Atomicity::Agent(agent) = former {
            self.all.by_agent.lock().remove(&agent.process());
        }
    }

    /// A process through which the memory can be reached on behalf of `thread`.
    pub fn window(&self, thread: Tracee) -> nix::Result<Tracee> {
        let residents = self.residents.lock();
        let own = residents.get(&thread);
        let other = || residents.iter().find(|&&other| other != thread);
        let window = match &*self.atomicity.lock() {
            Atomicity::Agent(agent) => return Ok(agent.process()),
            // Another resident waits in `vfork`, and keeps the memory that its child may have left.
            Atomicity::SoleWriter => other().or(own),
            Atomicity::Lost { .. } => own.or_else(other),
        };
        window.copied().ok_or(Errno::EFAULT)
    }

    /// Reads a word of `size` bytes.
    pub fn load(&self, thread: Tracee, address: u64, size: usize) -> nix::Result<u64> {
        let mut bytes = [0; 8];
        self.window(thread)?.read(address, &mut bytes[..size])?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// Replaces a word of `size` bytes if it equals `old`, and returns what it held.
    /// The word must be writable either way.
    pub fn compare_exchange(
        &self,
        thread: Tracee,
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
