//! Threads, and the table of them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::ops::Deref;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use crossbeam_utils::atomic::AtomicCell;
use kfutex::{Deadline, TaskState};
use nix::libc::pid_t;
use parking_lot::Mutex;

use super::boost::Scheduling;
use super::space::Space;
use crate::host::agent::Agent;
use crate::host::borrowed::borrow;
use crate::host::namespaces::{self, LocalId};
use crate::host::status::Status;
use crate::host::tracee::Tracee;

/// A handle to one thread, from its birth or `execve` to its death or next `execve`.
#[derive(Clone)]
pub struct Thread(Arc<Record>);

pub struct Record {
    pub tracee: Tracee,
    /// The leader of its process.
    pub process: Tracee,
    /// Its ids in the PID namespaces that the program has made, from its own outwards.
    pub local_ids: Vec<LocalId>,
    /// Whether its process is the first of such a namespace.
    pub is_init: bool,
    pub space: Arc<Space>,
    pub futex_state: TaskState,
    pub stage: AtomicCell<Stage>,
    pub scheduling: Mutex<Scheduling>,
    /// When its wait wants to be polled again, on the runner's clocks.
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
    /// It has released its locks and left its space.
    Retired,
    /// It is no part of the run, and stands in for a thread that a lock word names.
    Outside,
}

impl Thread {
    /// The table that the thread is in.
    pub fn table(&self) -> Threads {
        Threads(self.table.upgrade().unwrap_or_default())
    }

    /// A waker that lists the thread for [`Threads::pop_woken`].
    pub fn waker(&self) -> Waker {
        Arc::clone(&self.0).into()
    }

    /// What `id` means to this thread, if its PID namespace is not the runner's.
    pub fn local(&self, id: pid_t) -> Option<LocalId> {
        self.local_ids.first().map(|&own| LocalId { id, ..own })
    }

    /// The thread of the run that this one knows as `id`. As in system calls, 0 is itself.
    pub fn named(&self, id: pid_t) -> Option<Self> {
        let table = self.table();
        match self.local(id) {
            _ if id == 0 => Some(self.clone()),
            Some(local) => table.0.index.lock().by_local_id.get(&local).cloned(),
            None => table.get(Tracee(id)),
        }
    }

    /// A stand-in for the live thread outside the run that this one knows as `id`.
    pub fn outsider(&self, id: pid_t) -> Option<Self> {
        let tracee = Tracee(id);
        (self.local_ids.is_empty() && Status::of(tracee).is_alive()).then(|| {
            let record = Record::new(tracee, Arc::clone(&self.space), Stage::Outside);
            Self(Arc::new(record))
        })
    }

    /// Readies the space for more writers than this thread, which is stopped in a call.
    pub fn start_agent(&self) -> nix::Result<()> {
        let agent = borrow(self.tracee, self.is_init, Agent::start)?;
        if let Some(process) = agent.as_ref().map(Agent::process) {
            let ids = namespaces::local_ids(process, &Status::of(process));
            self.table().0.index.lock().agent_ids.extend(ids);
        }
        self.space.employ(agent);
        Ok(())
    }

    /// Starts the agent that the space lacks, if other processes can write its memory.
    pub fn start_agent_if_shared(&self) -> nix::Result<()> {
        if self.space.maps_shared.load() && self.space.has_sole_writer() {
            self.start_agent()?;
        }
        Ok(())
    }
}

impl Deref for Thread {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.0
    }
}

impl Record {
    fn new(tracee: Tracee, space: Arc<Space>, stage: Stage) -> Self {
        Self {
            tracee,
            process: tracee,
            local_ids: Vec::new(),
            is_init: false,
            space,
            futex_state: TaskState::default(),
            stage: stage.into(),
            scheduling: Scheduling::unknown(tracee).into(),
            deadline: None.into(),
            is_signalled: false.into(),
            lost_races: 0.into(),
            table: Weak::new(),
        }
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
    index: Mutex<Index>,
    woken: Mutex<VecDeque<Tracee>>,
    /// The threads that were running when [`Threads::halt_rivals`] last looked at all of them.
    rivals: Mutex<Vec<Tracee>>,
}

#[derive(Default)]
struct Index {
    by_id: HashMap<Tracee, Thread>,
    by_local_id: BTreeMap<LocalId, Thread>,
    /// Pairs of a process and one of its threads.
    by_process: BTreeSet<(Tracee, Tracee)>,
    /// The local ids whose latest holder was an agent.
    agent_ids: HashSet<LocalId>,
}

impl Threads {
    pub fn add(&self, tracee: Tracee, status: &Status, space: Arc<Space>) -> Thread {
        space.join(tracee);
        let thread = Thread(Arc::new(Record {
            process: status.family().map_or(tracee, |(process, _)| process),
            local_ids: namespaces::local_ids(tracee, status),
            is_init: status.is_init(),
            scheduling: Scheduling::of(tracee).into(),
            table: Arc::downgrade(&self.0),
            ..Record::new(tracee, space, Stage::Running)
        }));
        let mut index = self.0.index.lock();
        index.by_id.insert(tracee, thread.clone());
        index.by_process.insert((thread.process, tracee));
        for id in &thread.local_ids {
            index.by_local_id.insert(*id, thread.clone());
            index.agent_ids.remove(id);
        }
        thread
    }

    pub fn remove(&self, thread: &Thread) {
        let mut index = self.0.index.lock();
        index.by_id.remove(&thread.tracee);
        index.by_process.remove(&(thread.process, thread.tracee));
        for id in &thread.local_ids {
            index.by_local_id.remove(id);
        }
    }

    pub fn get(&self, tracee: Tracee) -> Option<Thread> {
        self.0.index.lock().by_id.get(&tracee).cloned()
    }

    pub fn len(&self) -> usize {
        self.0.index.lock().by_id.len()
    }

    pub fn ids(&self) -> Vec<Tracee> {
        self.0.index.lock().by_id.keys().copied().collect()
    }

    /// The threads of the process that `leader` leads.
    pub fn of_process(&self, leader: Tracee) -> Vec<Thread> {
        let index = self.0.index.lock();
        let pairs = index.by_process.range((leader, Tracee(0))..=(leader, Tracee(pid_t::MAX)));
        pairs.filter_map(|(_, tracee)| index.by_id.get(tracee).cloned()).collect()
    }

    /// The threads in the PID namespace of `member` and those below it, unless it is the runner's.
    pub fn in_namespace_of(&self, member: &Thread) -> Vec<Thread> {
        let Some((first, last)) = member.local(0).zip(member.local(pid_t::MAX)) else {
            return Vec::new();
        };
        let index = self.0.index.lock();
        index.by_local_id.range(first..=last).map(|(_, thread)| thread.clone()).collect()
    }

    /// Whether `id` was an agent's. It then no longer is.
    pub fn take_agent_id(&self, id: LocalId) -> bool {
        self.0.index.lock().agent_ids.remove(&id)
    }

    /// Stops the running threads until the event loop next runs. Finding them takes long among
    /// many, so unless told to `look_again` it stops those that were running the last time.
    pub fn halt_rivals(&self, look_again: bool) {
        let mut rivals = self.0.rivals.lock();
        if look_again {
            *rivals = self.ids();
        }
        rivals.retain(|&rival| Status::of(rival).is_running() && rival.interrupt().is_ok());
    }

    pub fn pop_woken(&self) -> Option<Tracee> {
        self.0.woken.lock().pop_front()
    }
}
