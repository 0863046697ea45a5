//! Tasks that take turns on one thread.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};

use kfutex::{
    Clock, Deadline, Inheritance, Nanos, NodeId, Priority, SpaceId, Task, TaskId, TaskState,
};

use crate::memory::{Space, spend};

thread_local! {
    pub static NOW: Cell<u64> = const { Cell::new(0) };
    pub static TASKS: RefCell<Vec<Thread>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone)]
pub struct Thread(pub Arc<Inner>);

pub struct Inner {
    id: TaskId,
    space: Space,
    state: TaskState,
    pub has_signal: AtomicBool,
    pub base: AtomicU16,
    pub effective: AtomicU16,
    /// An id, or zero.
    pub blocked_on: AtomicU64,
}

impl Thread {
    pub fn new(id: TaskId, space: SpaceId) -> Self {
        Self(Arc::new(Inner {
            id,
            space: Space(space),
            state: TaskState::new(),
            has_signal: false.into(),
            base: 0.into(),
            effective: 0.into(),
            blocked_on: 0.into(),
        }))
    }
}

impl Task for Thread {
    type Mm = Space;

    const INHERITANCE: Inheritance = Inheritance::PrioritiesAndOwners;

    fn mm(&self) -> &Space {
        &self.0.space
    }

    fn id(&self) -> TaskId {
        self.0.id
    }

    fn state(&self) -> &TaskState {
        &self.0.state
    }

    fn now(&self, _: Clock) -> Nanos {
        Nanos(NOW.get())
    }

    /// No other task can run, so a signal ends the wait.
    fn park(&self, _: Option<Deadline>) {
        spend();
        self.0.has_signal.store(true, Relaxed);
    }

    fn unpark(&self) {}

    fn signal_pending(&self) -> bool {
        self.0.has_signal.load(Relaxed)
    }

    fn priority(&self) -> Priority {
        Priority(self.0.base.load(Relaxed))
    }

    fn node(&self) -> NodeId {
        NodeId(self.0.id.0 as u16 % 3)
    }

    fn reschedule(&self) {
        spend();
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        TASKS.with_borrow(|tasks| tasks.iter().find(|task| task.id() == id).cloned())
    }

    fn set_effective_priority(&self, priority: Priority) {
        spend();
        self.0.effective.store(priority.0, Relaxed);
    }

    fn set_blocked_on(&self, owner: Option<&Self>) {
        self.0.blocked_on.store(owner.map_or(0, |owner| owner.id().0), Relaxed);
    }
}
