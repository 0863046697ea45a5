//! A preemptive priority scheduler: one table of tasks under one lock.
//!
//! A task is found by its thread id at once. Choosing what to run searches the whole table.
//!
//! Each hart loops on its own stack, resuming the most urgent ready task. A task comes back to
//! the loop when it parks, and at every interrupt. To preempt a task is to interrupt its hart.
//!
//! No other lock is taken under the table's, but the heap's in [`spawn`]. So [`unpark`] and
//! [`reconsider`] may be called from anywhere.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::cmp::Reverse;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use hashbrown::HashTable;
use linux_raw_sys::errno::{EAGAIN, ENOMEM};

use crate::Errno;
use crate::arch::stack::{self, Stack};
use crate::arch::{self, MAX_HARTS, hart};
use crate::lock::{self, SpinLock};
use crate::machine::machine;
use crate::task::Task;
use crate::time::{self, Deadline};

const MAX_TASKS: usize = 1024;
const TIME_SLICE: Duration = Duration::from_millis(2);

static TASKS: SpinLock<Tasks> =
    SpinLock::new(Tasks { by_tid: HashTable::new(), running: [None; MAX_HARTS] });

struct Tasks {
    by_tid: HashTable<Entry>,
    /// The thread id of the task that each hart runs.
    running: [Option<u32>; MAX_HARTS],
}

/// The kernel hands out thread ids in order, so they need spreading but no secret seed.
fn hash(tid: u32) -> u64 {
    u64::from(tid).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

struct Entry {
    task: Arc<Task>,
    state: State,
    /// The hart that runs the task, or last did. It keeps the alarm for the task's deadline.
    hart: usize,
    /// Taken by the hart while it runs the task.
    stack: Option<Stack>,
    /// Taken when the task starts.
    body: Option<Box<dyn FnOnce() + Send>>,
    /// Among equal priorities, the lowest ticket runs first.
    ticket: u64,
    /// An unpark came while the task was not parked, so its next park returns at once.
    unparked: bool,
}

enum State {
    Runnable,
    Parked(Option<Deadline>),
    Finished,
}

fn next_ticket() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

impl Entry {
    fn is_ready_for(&self, hart: usize) -> bool {
        matches!(self.state, State::Runnable) && self.stack.is_some() && self.task.may_run_on(hart)
    }

    fn make_runnable(&mut self) {
        self.state = State::Runnable;
        self.ticket = next_ticket();
    }
}

impl Tasks {
    fn find(&mut self, tid: u32) -> Option<&mut Entry> {
        self.by_tid.find_mut(hash(tid), |entry| entry.task.tid == tid)
    }

    fn running_on(&mut self, hart: usize) -> Option<&mut Entry> {
        self.find(self.running[hart]?)
    }

    fn current(&mut self) -> &mut Entry {
        self.running_on(hart()).expect("the caller is a task")
    }

    fn most_urgent(&mut self, hart: usize) -> Option<&mut Entry> {
        let ready = self.by_tid.iter_mut().filter(|entry| entry.is_ready_for(hart));
        ready.max_by_key(|entry| (entry.task.priority(), Reverse(entry.ticket)))
    }

    /// Of the harts that have something better to do, interrupts the least busy. That hart calls
    /// this again once it has chosen, so any others follow.
    fn preempt(&mut self) {
        let outranked = (0..machine().hart_nodes.len()).filter_map(|hart| {
            let waiting = self.most_urgent(hart)?.task.priority();
            let running = self.running_on(hart).map(|entry| entry.task.priority());
            (running < Some(waiting)).then_some((running, hart))
        });
        if let Some((_, hart)) = outranked.min() {
            arch::interrupt(hart);
        }
    }

    /// Wakes this hart's sleepers whose time has come, and returns the time until the next one's.
    fn expire_deadlines(&mut self) -> Duration {
        let mut next = Duration::MAX;
        for entry in self.by_tid.iter_mut().filter(|entry| entry.hart == hart()) {
            if let State::Parked(Some(deadline)) = entry.state {
                match deadline.remaining() {
                    Duration::ZERO => entry.make_runnable(),
                    remaining => next = next.min(remaining),
                }
            }
        }
        next
    }

    /// Takes the task that this hart should run, and sets the hart's alarm.
    fn take_next(&mut self) -> Option<(Arc<Task>, Stack)> {
        let alarm = self.expire_deadlines();
        let next = self.most_urgent(hart()).and_then(|entry| {
            entry.hart = hart();
            Some((entry.task.clone(), entry.stack.take()?))
        });
        self.running[hart()] = next.as_ref().map(|(task, _)| task.tid);
        time::set_alarm(next.as_ref().map_or(alarm, |_| alarm.min(TIME_SLICE)));
        self.preempt();
        next
    }

    /// Takes back the stack of the task that this hart ran. Returns the task if it has finished.
    fn put_back(&mut self, stack: Stack) -> Option<Entry> {
        let entry = self.current();
        entry.stack = Some(stack);
        if entry.task.takes_turns() {
            entry.ticket = next_ticket();
        }
        let tid = self.running[hart()].take()?;
        let found = self.by_tid.find_entry(hash(tid), |entry| entry.task.tid == tid).ok()?;
        matches!(found.get().state, State::Finished).then(|| found.remove().0)
    }
}

/// The loop that each hart runs for ever, with interrupts off.
pub fn run() -> ! {
    loop {
        arch::clear_interrupt();
        let Some((task, mut stack)) = TASKS.lock().take_next() else {
            riscv::asm::wfi();
            continue;
        };
        // SAFETY: this is the hart's own stack, and interrupts are off.
        task.space.enter(|| unsafe { stack.resume() });
        let _freed_outside_the_lock = TASKS.lock().put_back(stack);
    }
}

/// Starts `task`, which runs `body` in the kernel and ends when that returns.
pub fn spawn(task: Arc<Task>, body: impl FnOnce(&Arc<Task>) + Send + 'static) -> Result<(), Errno> {
    let entry = Entry {
        task: task.clone(),
        state: State::Runnable,
        hart: 0,
        stack: Some(Stack::new(task_main).ok_or(Errno(ENOMEM))?),
        body: Some(Box::new(move || body(&task))),
        ticket: next_ticket(),
        unparked: false,
    };
    let mut tasks = TASKS.lock();
    if tasks.by_tid.len() == MAX_TASKS {
        return Err(Errno(EAGAIN));
    }
    tasks.by_tid.insert_unique(hash(entry.task.tid), entry, |entry| hash(entry.task.tid));
    tasks.preempt();
    Ok(())
}

extern "C" fn task_main() -> ! {
    let body = TASKS.lock().current().body.take();
    // SAFETY: a new task holds no lock.
    unsafe { riscv::interrupt::supervisor::enable() };
    body.expect("a task starts once")();
    TASKS.lock().current().state = State::Finished;
    reschedule();
    unreachable!("a finished task was resumed")
}

/// Lets the hart choose again what to run.
pub fn reschedule() {
    assert!(!lock::any_held(), "a task slept under a spin lock");
    // SAFETY: only tasks call this, or take interrupts.
    arch::without_interrupts(|| unsafe { stack::suspend() });
}

/// Lets other tasks of the caller's priority run first.
pub fn yield_now() {
    TASKS.lock().current().make_runnable();
    reschedule();
}

/// Sleeps until [`unpark`] or `deadline`. An unpark since the last park ends this one at once.
pub fn park(deadline: Option<Deadline>) {
    let mut tasks = TASKS.lock();
    let entry = tasks.current();
    if !core::mem::take(&mut entry.unparked) {
        entry.state = State::Parked(deadline);
        drop(tasks);
        reschedule();
    }
}

/// Ends the present or next [`park`] of `task`, unless the task has ended.
pub fn unpark(task: &Task) {
    let mut tasks = TASKS.lock();
    match tasks.find(task.tid) {
        Some(entry) if matches!(entry.state, State::Parked(_)) => {
            entry.make_runnable();
            tasks.preempt();
        }
        Some(entry) => entry.unparked = true,
        None => {}
    }
}

/// Acts on a change to the priority, affinity or signals of `task`.
pub fn reconsider(task: &Task) {
    let mut tasks = TASKS.lock();
    match tasks.find(task.tid) {
        Some(entry) if entry.stack.is_none() => arch::interrupt(entry.hart),
        _ => tasks.preempt(),
    }
}

/// The live task with this thread id.
pub fn find(tid: u32) -> Option<Arc<Task>> {
    TASKS.lock().find(tid).map(|entry| entry.task.clone())
}
