//! Threads, and the table of them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Deref;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use crossbeam_utils::atomic::AtomicCell;
use kfutex::{Deadline, TaskState};
use parking_lot::Mutex;

use super::boost::Scheduling;
use super::space::Space;
use crate::host::tracee::Tracee;

/// A handle to one thread, from its birth or `execve` to its death or next `execve`.
#[derive(Clone)]
pub struct Thread(Arc<Record>);

pub struct Record {
    pub tracee: Tracee,
    /// The leader of its process.
    pub process: Tracee,
    pub space: Arc<Space>,
    pub futex_state: TaskState,
    pub stage: AtomicCell<Stage>,
    pub scheduling: Mutex<Scheduling>,
    /// When its wait wants to be polled again.
    pub deadline: AtomicCell<Option<Deadline>>,
    pub is_signalled: AtomicCell<bool>,
    /// How many compare-and-swaps in a row it has lost to user code.
    pub lost_races: AtomicCell<u32>,
    table: Weak<Table>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// It has yet to make its first stop. The host knows its child-TID word, if it has one.
    New {
        has_child_tid: bool,
    },
    Running,
    /// Its id names a new program already, whose memory is not `space`.
    Replaced,
    /// It has released its locks and left its space.
    Retired,
}

impl Thread {
    /// The table that the thread is in.
    pub fn table(&self) -> Threads {
        Threads(self.table.upgrade().unwrap_or_default())
    }

    /// The thread itself, while its memory is that of its space.
    pub fn resident(&self) -> Option<Tracee> {
        matches!(self.stage.load(), Stage::New { .. } | Stage::Running).then_some(self.tracee)
    }

    /// A waker that lists the thread for [`Threads::pop_woken`].
    pub fn waker(&self) -> Waker {
        Arc::clone(&self.0).into()
    }
}

impl Deref for Thread {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.0
    }
}

impl Wake for Record {
    fn wake(self: Arc<Self>) {
        if let Some(table) = self.table.upgrade() {
            table.woken.lock().push_back(self.tracee);
        }
    }
}

/// A handle to the table of the threads that have not been reaped.
#[derive(Default)]
pub struct Threads(Arc<Table>);

#[derive(Default)]
struct Table {
    by_id: Mutex<BTreeMap<Tracee, Thread>>,
    woken: Mutex<VecDeque<Tracee>>,
}

impl Threads {
    pub fn add(&self, tracee: Tracee, process: Tracee, space: Arc<Space>) -> Thread {
        space.join();
        let thread = Thread(Arc::new(Record {
            tracee,
            process,
            space,
            futex_state: TaskState::default(),
            stage: Stage::Running.into(),
            scheduling: Scheduling::of(tracee).into(),
            deadline: None.into(),
            is_signalled: false.into(),
            lost_races: 0.into(),
            table: Arc::downgrade(&self.0),
        }));
        self.0.by_id.lock().insert(tracee, thread.clone());
        thread
    }

    pub fn remove(&self, tracee: Tracee) {
        self.0.by_id.lock().remove(&tracee);
    }

    pub fn get(&self, tracee: Tracee) -> Option<Thread> {
        self.0.by_id.lock().get(&tracee).cloned()
    }

    pub fn matching(&self, is_wanted: impl Fn(&Thread) -> bool) -> Vec<Thread> {
        let threads = self.0.by_id.lock();
        threads.values().filter(|thread| is_wanted(thread)).cloned().collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.by_id.lock().is_empty()
    }

    pub fn pop_woken(&self) -> Option<Tracee> {
        self.0.woken.lock().pop_front()
    }
}
