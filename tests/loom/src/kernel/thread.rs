//! Tasks, each with a timer and a signal for another thread to set off.

use std::iter::successors;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use kfutex::{Clock, Deadline, Inheritance, Nanos, NodeId, Priority, Task, TaskId, TaskState};
use loom::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use loom::sync::atomic::{AtomicBool, AtomicU16};

use super::parker::{Parker, Parking};
use super::{Lock, Memory, Plain};

/// A deadline that passes at [`Thread::fire_timer`].
pub const LATER: Option<Deadline> = Some(Deadline::new(Clock::Monotonic, Nanos(1)));
/// A deadline that has passed. The task queues and then leaves, with no thread spent on a timer.
pub const PAST: Option<Deadline> = Some(Deadline::new(Clock::Monotonic, Nanos(0)));

pub struct Machine {
    pub memory: Memory,
    tasks: Mutex<Vec<Thread>>,
    /// With one owner lock, every report writes this, so that loom checks that they have one order.
    scheduler: Option<Plain<()>>,
    /// Written and never read, so that loom tries each order of the reports of owners and the looks
    /// at them.
    turnstile: AtomicBool,
}

/// What the library has said about a task.
struct Report {
    priority: Priority,
    highest: Priority,
    blocked_on: Option<TaskId>,
}

impl Machine {
    pub fn new(has_one_owner_lock: bool) -> Self {
        Self {
            memory: Memory::default(),
            tasks: Mutex::default(),
            scheduler: has_one_owner_lock.then(Plain::default),
            turnstile: false.into(),
        }
    }

    pub fn spawn(self: &Arc<Self>, priority: Priority, parking: Parking) -> Thread {
        let mut tasks = self.tasks.lock().unwrap();
        let task = Thread(Arc::new(Control {
            id: TaskId(tasks.len() as u64 + 1),
            machine: Arc::clone(self),
            state: TaskState::default(),
            report: Mutex::new(Report { priority, highest: priority, blocked_on: None }),
            order: Plain::default(),
            priority: priority.0.into(),
            parker: Parker::new(parking),
            timer_has_fired: false.into(),
            has_signal: false.into(),
            is_reaped: false.into(),
            interrupt_waker: loom::sync::Mutex::default(),
        }));
        tasks.push(task.clone());
        task
    }

    pub fn tasks(&self) -> Vec<Thread> {
        self.tasks.lock().unwrap().clone()
    }

    pub fn take_tasks(&self) -> Vec<Thread> {
        std::mem::take(&mut self.tasks.lock().unwrap())
    }
}

struct Control {
    id: TaskId,
    machine: Arc<Machine>,
    state: TaskState,
    report: Mutex<Report>,
    /// Written by each report about this task, so that loom checks that they have one order.
    order: Plain<()>,
    priority: AtomicU16,
    parker: Parker,
    timer_has_fired: AtomicBool,
    has_signal: AtomicBool,
    is_reaped: AtomicBool,
    /// The task shares this lock with its timer and its signal, never with a waker.
    interrupt_waker: loom::sync::Mutex<Option<Waker>>,
}

impl Wake for Control {
    fn wake(self: Arc<Self>) {
        Thread(self).unpark();
    }
}

#[derive(Clone)]
pub struct Thread(Arc<Control>);

impl Thread {
    /// The id, as a lock word holds it.
    pub fn tid(&self) -> u32 {
        self.0.id.0 as u32
    }

    pub fn fire_timer(&self) {
        self.0.timer_has_fired.store(true, Relaxed);
        self.0.parker.expire();
        self.wake_interrupt_waker();
    }

    pub fn signal(&self) {
        self.0.has_signal.store(true, Relaxed);
        self.0.parker.unpark();
        self.wake_interrupt_waker();
    }

    fn wake_interrupt_waker(&self) {
        let waker = self.0.interrupt_waker.lock().unwrap().take();
        waker.into_iter().for_each(Waker::wake);
    }

    /// An executor for one future. It needs [`Parking::Token`].
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        let (mut future, waker) = (pin!(future), Waker::from(Arc::clone(&self.0)));
        loop {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => self.park(None),
            }
        }
    }

    /// The priority that the scheduler was last told to use.
    pub fn runs_at(&self) -> u16 {
        self.0.report.lock().unwrap().priority.0
    }

    /// The highest priority that the task has ever had.
    pub fn peaked_at(&self) -> u16 {
        self.0.report.lock().unwrap().highest.0
    }

    /// The owner that the scheduler was last told of.
    pub fn blocked_on(&self) -> Option<TaskId> {
        self.0.machine.turnstile.store(true, Relaxed);
        self.0.report.lock().unwrap().blocked_on
    }

    /// Whether this is `task`, or the reported owners lead from this one to it.
    pub(super) fn leads_to(&self, task: &Self) -> bool {
        let tasks = self.0.machine.tasks();
        let owner_of = |id: &TaskId| tasks[id.0 as usize - 1].0.report.lock().unwrap().blocked_on;
        successors(Some(self.id()), owner_of).any(|id| id == task.id())
    }

    fn report(&self, update: impl FnOnce(&mut Report)) {
        self.0.machine.scheduler.iter().for_each(|scheduler| scheduler.with(|()| ()));
        self.0.order.with(|()| update(&mut self.0.report.lock().unwrap()));
    }

    pub(super) fn set_base_priority(&self, priority: Priority) {
        self.0.priority.store(priority.0, Relaxed);
    }

    pub(super) fn reap(&self) {
        self.0.is_reaped.store(true, Release);
    }

    /// Checks that the task is running, and that the library has kept no handle to it.
    pub(super) fn assert_released(self) {
        assert!(!self.0.parker.is_marked_blocked(), "{:?} is marked as blocked", self.0.id);
        self.0.interrupt_waker.lock().unwrap().take();
        assert_eq!(Arc::strong_count(&self.0), 1, "handles to {:?}", self.0.id);
    }
}

impl Task for Thread {
    type Mm = Memory;

    const INHERITANCE: Inheritance = if cfg!(feature = "priorities-only") {
        Inheritance::Priorities
    } else {
        Inheritance::PrioritiesAndOwners
    };

    const WITHDRAWS: bool = cfg!(feature = "withdraws");

    fn mm(&self) -> &Memory {
        &self.0.machine.memory
    }

    fn id(&self) -> TaskId {
        self.0.id
    }

    fn state(&self) -> &TaskState {
        &self.0.state
    }

    fn now(&self, _: Clock) -> Nanos {
        Lock::assert_none_held();
        Nanos(self.0.timer_has_fired.load(Relaxed).into())
    }

    fn park(&self, deadline: Option<Deadline>) {
        Lock::assert_none_held();
        self.0.parker.park(deadline.is_some());
    }

    fn unpark(&self) {
        Lock::assert_none_held();
        self.0.parker.unpark();
    }

    fn prepare_park(&self) {
        self.0.parker.prepare();
    }

    fn cancel_park(&self) {
        self.0.parker.cancel();
    }

    fn wake_on_interrupt(&self, deadline: Option<Deadline>, waker: &Waker) {
        Lock::assert_none_held();
        *self.0.interrupt_waker.lock().unwrap() = Some(waker.clone());
        if deadline.is_some_and(|deadline| self.now(deadline.clock()) >= deadline.time()) {
            waker.wake_by_ref();
        }
    }

    fn signal_pending(&self) -> bool {
        self.0.has_signal.load(Relaxed)
    }

    fn priority(&self) -> Priority {
        Priority(self.0.priority.load(Relaxed))
    }

    fn node(&self) -> NodeId {
        NodeId(self.0.id.0 as u16 % 2)
    }

    fn reschedule(&self) {
        Lock::assert_none_held();
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        Lock::assert_none_held();
        let task = self.0.machine.tasks().into_iter().find(|task| task.id() == id);
        task.filter(|task| !task.0.is_reaped.load(Acquire))
    }

    fn set_effective_priority(&self, priority: Priority) {
        self.report(|report| {
            (report.priority, report.highest) = (priority, report.highest.max(priority))
        });
    }

    fn set_blocked_on(&self, owner: Option<&Self>) {
        self.0.machine.turnstile.store(true, Relaxed);
        assert!(owner.is_none_or(|owner| !owner.leads_to(self)), "the reports form a cycle");
        self.report(|report| report.blocked_on = owner.map(Task::id));
    }
}
