//! A machine, and the address spaces on it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::clock::nanos;
use super::pages::Pages;
use super::thread::{Namespace, Thread, World};
use crate::{Clock, Nanos, TaskId};

/// Two clocks, and tasks that can find each other. Clones are the same machine.
///
/// The clocks run with the host's. The monotonic one starts at zero, and the other at today.
#[derive(Clone)]
pub struct Machine(Arc<World>);

impl Machine {
    /// A machine with no tasks.
    pub fn new() -> Self {
        Self(Arc::new(World::new()))
    }

    /// A new address space, with nothing mapped.
    pub fn space(&self) -> Space {
        Space { machine: self.clone(), pages: Arc::new(Pages::new()) }
    }

    /// Stops both clocks for good, so that only [`set_clock`](Self::set_clock) and
    /// [`advance`](Self::advance) move them.
    pub fn freeze(&self) {
        self.adjust(|_| true);
    }

    /// Sets one clock. Waits whose deadlines have now passed end.
    pub fn set_clock(&self, clock: Clock, time: Nanos) {
        self.adjust(|readings| {
            readings[clock as usize] = time.0;
            false
        });
    }

    /// Moves both clocks forward.
    pub fn advance(&self, by: Duration) {
        self.adjust(|readings| {
            *readings = readings.map(|reading| reading.saturating_add(nanos(by)));
            false
        });
    }

    fn adjust(&self, edit: impl FnOnce(&mut [u64; 2]) -> bool) {
        self.0.clocks.adjust(edit);
        self.0.unpark_all();
    }
}

impl Default for Machine {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Machine").finish_non_exhaustive()
    }
}

/// A process: [`Pages`], and a way to start tasks in them. Clones are the same space.
#[derive(Clone, Debug)]
pub struct Space {
    machine: Machine,
    pages: Arc<Pages>,
}

impl Space {
    /// A new task in this space. Ids count up from 1 on each machine.
    pub fn thread(&self) -> Thread {
        self.machine.0.spawn(Arc::clone(&self.pages), None, None)
    }

    /// A new task with an id of the caller's choice, which no live task of the machine has.
    pub fn thread_with_id(&self, id: TaskId) -> Thread {
        self.machine.0.spawn(Arc::clone(&self.pages), Some(id), None)
    }

    /// A new task in this space, with the next tid of `namespace`.
    pub fn thread_in(&self, namespace: &Namespace) -> Thread {
        self.machine.0.spawn(Arc::clone(&self.pages), None, Some(namespace))
    }

    /// A new space with a copy of the private pages, and the same objects at the same addresses.
    #[must_use]
    pub fn fork(&self) -> Self {
        Self { machine: self.machine.clone(), pages: Arc::new(self.pages.fork()) }
    }
}

impl std::ops::Deref for Space {
    type Target = Pages;

    fn deref(&self) -> &Pages {
        &self.pages
    }
}
