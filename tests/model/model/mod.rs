//! The reference: lists of waiters, and priorities worked out from nothing after each step.

mod owners;
mod plain;

use std::collections::{BTreeMap, BTreeSet};

use kfutex::{Clock, Error, Size};

use crate::layout::{DEFAULT_NODE, NODES, Page, Place, REALTIME_AT_START, SLOT_BYTES, SLOTS};
use crate::request::{Answer, Expect, Request, Route};

/// A task's id is its index plus one.
#[derive(Default)]
pub struct Task {
    pub process: usize,
    pub node: u16,
    pub base: u16,
    pub effective: u16,
    pub has_signal: bool,
    pub has_exited: bool,
    /// The call that it is in.
    pub call: Option<Request>,
    /// The highest of its words that a wake has counted.
    woken: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Table {
    Node(u16),
    Process(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Private(usize, Page, usize),
    SharedAnonymous(usize, usize),
    Object(usize),
    Named(usize, Page, usize),
}

type FutexId = (Table, Key);

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain { bitset: u64, index: usize },
    Lock,
    RequeueTo(Key),
    Named,
}

#[derive(Clone, Copy)]
struct Waiter {
    task: usize,
    kind: Kind,
    priority: u16,
}

#[derive(Default)]
struct Futex {
    /// In the order in which they are woken.
    queue: Vec<Waiter>,
    owner: Option<usize>,
    /// Why the owner is one of the waiters, if it has been given the lock and has not run since.
    pending: Option<Pending>,
    /// The owner waited for this Zircon futex, through others, when it was last named.
    closes_cycle: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Pending {
    Unlocked,
    OwnerDied,
}

/// How many waiters the library handles in one hold of a lock.
const BATCH: usize = 16;

/// How a call that has started goes on.
enum Start {
    Returns(usize),
    Sleeps,
}

pub struct Model {
    pub tasks: Vec<Task>,
    pub clocks: [u64; 2],
    /// Things worth knowing that a run has reached.
    pub events: BTreeSet<&'static str>,
    /// The anonymous page of each process, and the object.
    memory: [[u8; SLOTS * SLOT_BYTES]; 3],
    futexes: BTreeMap<FutexId, Futex>,
    has_process_tables: bool,
    /// Whether the current call replaces a hint of -1.
    writes_hints: bool,
}

fn require(condition: bool) -> Result<(), Error> {
    condition.then_some(()).ok_or(Error::Invalid)
}

impl Model {
    pub fn new(has_process_tables: bool) -> Self {
        Self {
            tasks: Vec::new(),
            clocks: [0, REALTIME_AT_START],
            events: BTreeSet::new(),
            memory: [[0; _]; _],
            futexes: BTreeMap::new(),
            has_process_tables,
            writes_hints: false,
        }
    }

    pub fn now(&self, clock: Clock) -> u64 {
        self.clocks[usize::from(clock == Clock::Realtime)]
    }

    pub fn page(&mut self, process: usize, page: Page) -> &mut [u8] {
        &mut self.memory[if page == Page::Anonymous { process } else { 2 }]
    }

    /// The word at `at` if `field` is 0, and its hint if it is 1.
    fn field(&mut self, task: usize, at: Place, field: usize) -> &mut [u8] {
        let page = self.page(self.tasks[task].process, at.page);
        &mut page[at.slot * SLOT_BYTES + field * at.size.bytes()..][..at.size.bytes()]
    }

    fn load_field(&mut self, task: usize, at: Place, field: usize) -> u64 {
        self.field(task, at, field).iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte))
    }

    pub fn store_field(&mut self, task: usize, at: Place, field: usize, value: u64) {
        self.field(task, at, field).copy_from_slice(&value.to_le_bytes()[..at.size.bytes()]);
    }

    pub fn load(&mut self, task: usize, at: Place) -> u64 {
        self.load_field(task, at, 0)
    }

    pub fn store(&mut self, task: usize, at: Place, value: u64) {
        self.store_field(task, at, 0, value);
    }

    fn compare(&mut self, task: usize, (at, expected): Expect) -> Result<(), Error> {
        (self.load(task, at) == expected).then_some(()).ok_or(Error::Mismatch)
    }

    fn private_table(&self, process: usize) -> Table {
        if self.has_process_tables { Table::Process(process) } else { Table::Node(DEFAULT_NODE) }
    }

    fn find(&mut self, task: usize, at: Place) -> Result<FutexId, Error> {
        let process = self.tasks[task].process;
        let mut node = at.page.policy().filter(|_| at.follows_policy).map(|node| node.0);
        if at.hinted {
            let hint = self.load_field(task, at, 1);
            if hint == at.size.mask() {
                let chosen = *node.get_or_insert(self.tasks[task].node);
                if self.writes_hints {
                    self.store_field(task, at, 1, chosen.into());
                    self.events.insert("a node written back");
                }
            } else {
                require(hint < NODES.into())?;
                node = Some(hint as u16);
            }
        }
        let (table, key) = match (at.shared, at.page) {
            (false, page) => (self.private_table(process), Key::Private(process, page, at.slot)),
            (true, Page::Anonymous) => {
                (Table::Node(DEFAULT_NODE), Key::SharedAnonymous(process, at.slot))
            }
            (true, _) => (Table::Node(DEFAULT_NODE), Key::Object(at.slot)),
        };
        Ok((node.map_or(table, Table::Node), key))
    }

    fn futex(&mut self, id: FutexId) -> &mut Futex {
        self.futexes.entry(id).or_default()
    }

    fn first(&mut self, id: FutexId) -> Option<Waiter> {
        self.futex(id).queue.first().copied()
    }

    fn enqueue(&mut self, id: FutexId, waiter: Waiter) {
        let queue = &mut self.futex(id).queue;
        let place = queue.iter().take_while(|other| other.priority >= waiter.priority).count();
        queue.insert(place, waiter);
        if place + 1 < queue.len() {
            self.events.insert("a waiter overtaken");
        }
    }

    /// Takes a waiter out of its queue as woken, and returns its task.
    fn wake_at(&mut self, id: FutexId, place: usize) -> usize {
        let waiter = self.futex(id).queue.remove(place);
        let index = if let Kind::Plain { index, .. } = waiter.kind { index } else { 0 };
        let woken = &mut self.tasks[waiter.task].woken;
        *woken = Some(index).max(*woken);
        waiter.task
    }

    /// The waiters in the tables that `process` uses.
    pub fn waiters(&self, process: usize) -> usize {
        let uses = |table: Table| !matches!(table, Table::Process(other) if other != process);
        self.futexes.iter().filter(|(id, _)| uses(id.0)).map(|(_, futex)| futex.queue.len()).sum()
    }

    /// Starts a call, and returns its answer unless it sleeps.
    pub fn start(&mut self, task: usize, request: &Request, route: Route) -> Option<Answer> {
        self.writes_hints = matches!(route, Route::Futex2(_));
        let sleeps = |()| Start::Sleeps;
        let start = match *request {
            Request::Wait { on, bitset, .. } => self.wait(task, &[on], bitset).map(sleeps),
            Request::Waitv { ref on, .. } => self.wait(task, on, u64::MAX).map(sleeps),
            Request::Lock { at, .. } => self.lock(task, at),
            Request::WaitRequeue { on, lock, .. } => self.wait_requeue(task, on, lock).map(sleeps),
            Request::NamedWait { on, owner, .. } => self.named_wait(task, on, owner).map(sleeps),
            _ => self.immediate(task, request).map(Start::Returns),
        };
        match start {
            Ok(Start::Sleeps) => {
                self.tasks[task].call = Some(request.clone());
                None
            }
            Ok(Start::Returns(value)) => Some(Ok(value)),
            Err(error) => Some(Err(error)),
        }
    }

    fn immediate(&mut self, task: usize, request: &Request) -> Answer {
        match *request {
            Request::Wake { at, count, bitset } => self.wake(task, at, count, bitset),
            Request::WakeOp { first, second, update, test } => {
                self.wake_op(task, first, second, update, test)
            }
            Request::Requeue { from, expected, to, wake, moves } => {
                self.requeue(task, (from, expected), to, wake, moves)
            }
            Request::TryLock { at } => self.try_lock(task, at),
            Request::Unlock { at } => self.unlock(task, at),
            Request::RequeueToLock { from, lock, more } => {
                self.requeue_to_lock(task, from, lock, more)
            }
            Request::NamedWake { at, wake } => {
                self.release(self.find_named(task, at), wake);
                Ok(0)
            }
            Request::NamedRequeue { from, wake, to, moves, owner } => {
                self.named_requeue(task, from, wake, (to, moves), owner)
            }
            Request::GetOwner { at } => {
                Ok(self.futex(self.find_named(task, at)).owner.map_or(0, |owner| owner + 1))
            }
            _ => unreachable!("{request:?} may sleep"),
        }
    }

    /// Ends the task's wait if it is over.
    pub fn poll(&mut self, task: usize) -> Option<Answer> {
        let deadline = self.tasks[task].call.as_ref()?.deadline();
        if deadline.is_some_and(|deadline| self.now(deadline.clock()) >= deadline.time().0) {
            return Some(self.end(task, Error::TimedOut));
        }
        let Task { woken, has_signal, .. } = self.tasks[task];
        (woken.is_some() || has_signal || self.offered_to(task).is_some())
            .then(|| self.end(task, Error::Interrupted))
    }

    /// Ends the task's wait, with `otherwise` unless a wake or a lock has reached it.
    pub fn end(&mut self, task: usize, otherwise: Error) -> Answer {
        self.write_inherited_word(task);
        let was_requeued = matches!(self.tasks[task].call, Some(Request::WaitRequeue { .. }))
            && self.awaited_by(task).is_some();
        let cannot_restart = was_requeued && otherwise == Error::Interrupted;
        self.abandon(task).ok_or(if cannot_restart { Error::Busy } else { otherwise })
    }

    /// Takes the task out of every queue, and returns the word that a wake had counted.
    pub fn abandon(&mut self, task: usize) -> Option<usize> {
        let offer = self.offered_to(task);
        self.futexes.values_mut().for_each(|futex| futex.queue.retain(|other| other.task != task));
        match offer {
            // The word names the task, so the lock stays with it.
            Some((lock, Pending::Unlocked)) => {
                self.futex(lock).pending = None;
                self.tasks[task].woken = Some(0);
            }
            Some((lock, Pending::OwnerDied)) => {
                self.events.insert("a pending owner that gave up");
                self.hand_over(lock, Pending::OwnerDied);
            }
            None => {}
        }
        self.tasks[task].call = None;
        self.tasks[task].woken.take()
    }
}

/// The low bits of `value` as a signed number.
fn signed(value: u64, size: Size) -> i64 {
    match size {
        Size::U8 => (value as i8).into(),
        Size::U16 => (value as i16).into(),
        Size::U32 => (value as i32).into(),
        Size::U64 => value as i64,
    }
}
