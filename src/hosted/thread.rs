//! A task, and the list of those that share a machine.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::task::Waker;
use std::vec::Vec;

use super::clock::Clocks;
use super::pages::Pages;
use super::parker::{Parker, lock};
use crate::{Clock, Deadline, Inheritance, Nanos, NodeId, Priority, Task, TaskId, TaskState};

/// What the tasks of one machine share.
pub(super) struct World {
    pub(super) clocks: Arc<Clocks>,
    tasks: Mutex<Tasks>,
}

#[derive(Default)]
struct Tasks {
    by_id: BTreeMap<TaskId, Weak<Inner>>,
    last_id: u64,
}

impl World {
    pub(super) fn new() -> Self {
        Self { clocks: Arc::new(Clocks::new()), tasks: Mutex::default() }
    }

    /// A new task. Without `id`, it gets one above all so far.
    pub(super) fn spawn(
        self: &Arc<Self>,
        pages: Arc<Pages>,
        id: Option<TaskId>,
        namespace: Option<&Namespace>,
    ) -> Thread {
        let mut tasks = lock(&self.tasks);
        let id = id.unwrap_or(TaskId(tasks.last_id.wrapping_add(1)));
        tasks.last_id = tasks.last_id.max(id.0);
        let mut members = namespace.map(|namespace| lock(&namespace.0));
        let thread = Arc::new(Inner {
            id,
            tid: members.as_ref().map_or(id, |members| TaskId(members.len() as u64 + 1)),
            namespace: namespace.cloned(),
            refuses_boosts: AtomicBool::new(false),
            world: Arc::clone(self),
            pages,
            state: TaskState::default(),
            parker: Parker::default(),
            has_signal: AtomicBool::new(false),
            priority: AtomicU16::new(0),
            node: AtomicU16::new(0),
            reported: Mutex::default(),
        });
        tasks.by_id.insert(id, Arc::downgrade(&thread));
        if let Some(members) = &mut members {
            members.push(Arc::downgrade(&thread));
        }
        Thread(thread)
    }

    pub(super) fn unpark_all(&self) {
        let threads: Vec<_> = lock(&self.tasks).by_id.values().filter_map(Weak::upgrade).collect();
        threads.iter().for_each(|thread| thread.parker.unpark());
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.clocks.close();
    }
}

/// A PID namespace, for [`Space::thread_in`](super::Space::thread_in). Clones are the same one.
///
/// Its tasks have tids that count up from 1, and find only each other. A task that is in no
/// namespace has its id as its tid, and finds every task of the machine by id.
#[derive(Clone, Default)]
pub struct Namespace(Arc<Mutex<Vec<Weak<Inner>>>>);

impl Namespace {
    /// A namespace with no tasks.
    pub fn new() -> Self {
        Self::default()
    }

    fn find(&self, tid: TaskId) -> Option<Arc<Inner>> {
        lock(&self.0).get(usize::try_from(tid.0.checked_sub(1)?).ok()?)?.upgrade()
    }
}

impl std::fmt::Debug for Namespace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Namespace").finish_non_exhaustive()
    }
}

/// A task. [`Space::thread`](super::Space::thread) makes one, and clones are the same task.
///
/// It is tied to no host thread: a blocking call sleeps on the thread that makes it. Other tasks
/// find it by its id for as long as a clone lives.
#[derive(Clone)]
pub struct Thread(Arc<Inner>);

struct Inner {
    id: TaskId,
    tid: TaskId,
    namespace: Option<Namespace>,
    refuses_boosts: AtomicBool,
    world: Arc<World>,
    pages: Arc<Pages>,
    state: TaskState,
    parker: Parker,
    has_signal: AtomicBool,
    priority: AtomicU16,
    node: AtomicU16,
    reported: Mutex<Reported>,
}

/// What the inheritance hooks said last.
#[derive(Default)]
struct Reported {
    priority: Option<Priority>,
    blocked_on: Option<TaskId>,
}

impl Drop for Inner {
    fn drop(&mut self) {
        let mut tasks = lock(&self.world.tasks);
        if tasks.by_id.get(&self.id).is_some_and(|task| task.strong_count() == 0) {
            tasks.by_id.remove(&self.id);
            drop(tasks);
            self.world.clocks.take_alarm(self.id);
        }
    }
}

impl Thread {
    /// Sends a signal. It ends this wait and every later one, until [`clear_signal`](Self::clear_signal).
    pub fn signal(&self) {
        self.0.has_signal.store(true, SeqCst);
        self.unpark();
        if let Some(waker) = self.0.world.clocks.take_alarm(self.0.id) {
            waker.wake();
        }
    }

    /// Takes the pending signal away.
    pub fn clear_signal(&self) {
        self.0.has_signal.store(false, SeqCst);
    }

    /// Whether the task is asleep in a blocking call, with no unpark on its way.
    pub fn is_parked(&self) -> bool {
        self.0.parker.is_parked()
    }

    /// Makes the task like a kernel thread: from now on no other task [may boost](Task::may_boost) it.
    pub fn refuse_boosts(&self) {
        self.0.refuses_boosts.store(true, SeqCst);
    }

    /// Moves the task to a NUMA node.
    pub fn set_node(&self, node: NodeId) {
        self.0.node.store(node.0, SeqCst);
    }

    /// Sets the task's own priority. Once the task has used a futex, follow this with
    /// [`Futexes::priority_changed`](crate::Futexes::priority_changed).
    pub fn set_priority(&self, priority: Priority) {
        self.0.priority.store(priority.0, SeqCst);
    }

    /// The priority that the library last reported, or the task's own if it has reported none.
    /// The host's scheduler is not told.
    pub fn effective_priority(&self) -> Priority {
        lock(&self.0.reported).priority.unwrap_or_else(|| self.priority())
    }

    /// The owner that the library last reported the task as waiting for.
    pub fn blocked_on(&self) -> Option<TaskId> {
        lock(&self.0.reported).blocked_on
    }
}

impl Task for Thread {
    type Mm = Pages;

    const INHERITANCE: Inheritance = Inheritance::PrioritiesAndOwners;

    fn mm(&self) -> &Pages {
        &self.0.pages
    }

    fn id(&self) -> TaskId {
        self.0.id
    }

    fn local_id(&self) -> TaskId {
        self.0.tid
    }

    fn state(&self) -> &TaskState {
        &self.0.state
    }

    fn now(&self, clock: Clock) -> Nanos {
        self.0.world.clocks.now(clock)
    }

    fn park(&self, deadline: Option<Deadline>) {
        self.0.parker.park(|| self.0.world.clocks.time_to(deadline));
    }

    fn unpark(&self) {
        self.0.parker.unpark();
    }

    fn wake_on_interrupt(&self, deadline: Option<Deadline>, waker: &Waker) {
        self.0.world.clocks.set_alarm(self.0.id, deadline, waker);
    }

    fn signal_pending(&self) -> bool {
        self.0.has_signal.load(SeqCst)
    }

    fn priority(&self) -> Priority {
        Priority(self.0.priority.load(SeqCst))
    }

    fn node(&self) -> NodeId {
        NodeId(self.0.node.load(SeqCst))
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        match &self.0.namespace {
            Some(namespace) => namespace.find(id).map(Self),
            None => lock(&self.0.world.tasks).by_id.get(&id)?.upgrade().map(Self),
        }
    }

    fn may_boost(&self, owner: &Self) -> bool {
        !owner.0.refuses_boosts.load(SeqCst)
    }

    fn set_effective_priority(&self, priority: Priority) {
        lock(&self.0.reported).priority = Some(priority);
    }

    fn set_blocked_on(&self, owner: Option<&Self>) {
        lock(&self.0.reported).blocked_on = owner.map(Self::id);
    }
}

impl std::fmt::Debug for Thread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Thread").field(&self.0.id.0).finish()
    }
}
