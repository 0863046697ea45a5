//! One sequence, played on both sides.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use kfutex::hosted::{Machine, Object, Space, Thread};
use kfutex::{
    Builder, Clock, Deadline, Error, Futexes, Nanos, NodeId, Priority, Size, Task, TaskId,
};

use crate::calls::{Caller, set_robust_list, spell};
use crate::layout::{
    DEFAULT_NODE, NODES, Page, Place, SCRATCH, SLOT_BYTES, SLOTS, Setup, TICK, Tables,
};
use crate::model::{self, Model};
use crate::request::{Answer, Handle, Request, RobustList, Route};
use crate::script::{Action, Step};
use crate::support::Job;

/// How many times each result came back, and in how many sequences each event came about.
pub type Seen = BTreeMap<String, usize>;

struct Process {
    space: Space,
    futexes: Arc<Futexes<Thread>>,
}

type CallJob = Job<Pin<Box<dyn Future<Output = isize>>>>;

/// A call that has not returned.
struct Pending {
    job: CallJob,
    request: Request,
    route: Route,
    cancels: Rc<Cell<bool>>,
}

pub struct Run<'s> {
    model: Model,
    machine: Machine,
    processes: [Process; 2],
    /// By the model's index.
    threads: Vec<Thread>,
    /// The live tasks. A new one takes the seat of one that exits.
    seats: Vec<usize>,
    pending: BTreeMap<usize, Pending>,
    /// Whether the model still knows the order of every queue.
    is_determined: bool,
    seen: &'s mut Seen,
}

impl<'s> Run<'s> {
    /// Panics at the first difference.
    pub fn play(setup: Setup, steps: &[Step], seen: &'s mut Seen) {
        let mut run = Self::new(setup, seen);
        for (index, (pick, action)) in steps.iter().enumerate() {
            if !run.is_determined {
                run.model.events.insert("cut short at a tie");
                break;
            }
            run.act(*pick, action.clone());
            run.assert_no_cycle_is_reported();
            run.compare();
            // Counting locks every bucket.
            if setup.tables != Tables::Default || index % 32 == 0 {
                run.compare_waiters();
            }
            run.count("steps".into());
        }
        run.finish();
    }

    fn new(setup: Setup, seen: &'s mut Seen) -> Self {
        let model = Model::new(setup.tables == Tables::PerProcess);
        let machine = Machine::new();
        machine.freeze();
        for clock in [Clock::Monotonic, Clock::Realtime] {
            machine.set_clock(clock, Nanos(model.now(clock)));
        }
        let builder = Builder::new(1).nodes(NODES).default_node(NodeId(DEFAULT_NODE));
        let builder = match setup.tables {
            Tables::OneBucket => builder.buckets(1),
            Tables::Default => builder,
            Tables::PerProcess => builder.buckets(4),
        };
        let system =
            Arc::new(builder.all_sizes(true).owner_locks(setup.owner_locks).build().unwrap());
        let object = Object::new(1);
        let processes = [(); 2].map(|()| {
            let space = machine.space();
            assert_eq!([space.map(1), space.map(1)], [Page::Anonymous.addr(), SCRATCH]);
            space.map_object_at(Page::Object.addr(), &object);
            space.map_object_at(Page::Alias.addr(), &object);
            Page::ALL.iter().for_each(|page| space.set_policy(page.addr(), page.policy()));
            let futexes = match setup.tables {
                Tables::PerProcess => Arc::new(system.for_process(2).unwrap()),
                _ => Arc::clone(&system),
            };
            Process { space, futexes }
        });
        let ((threads, pending), seats) = (Default::default(), (0..setup.tasks).collect());
        let mut run =
            Self { model, machine, processes, threads, seats, pending, is_determined: true, seen };
        (0..setup.tasks).for_each(|index| run.spawn(usize::from(index % 4 == 3)));
        run
    }

    fn spawn(&mut self, process: usize) {
        let (thread, index) = (self.processes[process].space.thread(), self.threads.len() as u16);
        let mut task = model::Task::default();
        (task.process, task.node, task.base) = (process, index % NODES, index % 3);
        thread.set_node(NodeId(task.node));
        thread.set_priority(Priority(task.base));
        self.threads.push(thread);
        self.model.tasks.push(task);
        self.settle();
    }

    fn futexes(&self, task: usize) -> &Arc<Futexes<Thread>> {
        &self.processes[self.model.tasks[task].process].futexes
    }

    fn count(&mut self, event: String) {
        *self.seen.entry(event).or_default() += 1;
    }

    fn settle(&mut self) {
        self.is_determined &= self.model.settle();
    }

    /// The first task that fits, from seat `pick` on.
    fn choose(&self, pick: usize, fits: impl Fn(&model::Task) -> bool) -> Option<usize> {
        let mut seats = self.seats.iter().copied().cycle().skip(pick).take(self.seats.len());
        seats.find(|task| fits(&self.model.tasks[*task]))
    }

    /// Does nothing if no task can take the action.
    fn act(&mut self, pick: usize, action: Action) -> Option<()> {
        let any = self.choose(pick, |_| true)?;
        let idle = self.choose(pick, |task| task.call.is_none());
        let waiting = self.choose(pick, |task| task.call.is_some());
        match action {
            Action::Call(request, route) => self.call(idle?, request, route),
            Action::Crowd(request, route) => {
                let is_idle = |task: &usize| self.model.tasks[*task].call.is_none();
                for task in self.seats.iter().copied().filter(is_idle).skip(3).collect::<Vec<_>>() {
                    if self.is_determined {
                        self.call(task, request.clone(), route);
                    }
                }
            }
            Action::OwnerUnlocks(at, route) => {
                let owner = (self.model.load(any, at) as usize & 0x3fff_ffff).checked_sub(1)?;
                self.model.tasks.get(owner).filter(|it| !it.has_exited && it.call.is_none())?;
                self.call(owner, Request::Unlock { at }, route);
            }
            Action::Store(at, value) => self.store(any, at, 0, value),
            Action::StoreHint(at, node) => self.store(any, at, 1, node),
            Action::Poll => self.poll(waiting?, Job::poll_unprompted),
            Action::PollAll => self.poll_all(),
            Action::Cancel => {
                let task = waiting.filter(|task| self.pending[task].route == Route::Typed)?;
                self.pending[&task].cancels.set(true);
                let found = self.pending.get_mut(&task)?.job.poll_unprompted();
                let expected = self.model.end(task, Error::Interrupted);
                self.judge(task, found, Some(expected));
            }
            Action::Drop => self.drop_call(waiting?),
            Action::Signal => {
                self.model.tasks[any].has_signal = true;
                self.threads[any].signal();
            }
            Action::Advance => {
                self.model.clocks = self.model.clocks.map(|clock| clock + TICK);
                self.machine.advance(Duration::from_nanos(TICK));
            }
            Action::SetRealtime { ticks } => {
                self.model.clocks[1] = self.model.clocks[1].strict_add_signed(ticks * TICK as i64);
                self.machine.set_clock(Clock::Realtime, Nanos(self.model.clocks[1]));
            }
            Action::SetPriority(priority) => {
                self.model.tasks[any].base = priority;
                self.threads[any].set_priority(Priority(priority));
                self.processes[pick % 2].futexes.priority_changed(&self.threads[any]);
            }
            Action::SetNode(node) => {
                self.model.tasks[any].node = node;
                self.threads[any].set_node(NodeId(node));
            }
            Action::Exit(list) => self.depart(any, list, false),
            Action::Exec(list) => self.depart(idle?, list, true),
        }
        self.settle();
        Some(())
    }

    fn store(&mut self, task: usize, at: Place, field: usize, value: u64) {
        self.model.store_field(task, at, field, value);
        let addr = at.addr().offset(field * at.size.bytes());
        self.threads[task].mm().store(addr, at.size, value).unwrap();
    }

    /// Turns the relative arguments of a step into those of a call, and returns the owner it names.
    fn anchor(&mut self, task: usize, request: &mut Request) -> Option<Thread> {
        use Request::*;
        match request {
            Wait { on, .. }
            | WaitRequeue { on, .. }
            | NamedWait { on, .. }
            | RequeueToLock { from: on, .. }
            | NamedRequeue { from: on, .. } => on.1 ^= self.model.load(task, on.0),
            Waitv { on, .. } => on.iter_mut().for_each(|on| on.1 ^= self.model.load(task, on.0)),
            Requeue { from, expected: Some(value), .. } => *value ^= self.model.load(task, *from),
            _ => {}
        }
        if let Some(deadline) = request.deadline_mut() {
            let time = self.model.now(deadline.clock()) + deadline.time().0;
            *deadline = Deadline::new(deadline.clock(), Nanos(time));
        }
        let (NamedWait { owner: Handle::Task(owner), .. }
        | NamedRequeue { owner: Handle::Task(owner), .. }) = request
        else {
            return None;
        };
        *owner = match *owner {
            pick @ ..48 => self.choose(pick, |_| true)?,
            perhaps_exited => perhaps_exited % self.threads.len(),
        };
        Some(self.threads[*owner].clone())
    }

    fn call(&mut self, task: usize, mut request: Request, wish: Route) {
        let owner = self.anchor(task, &mut request);
        let (route, cancels) = (request.route(wish), Rc::default());
        let caller = Caller {
            futexes: Arc::clone(self.futexes(task)),
            task: self.threads[task].clone(),
            owner,
            cancels: Rc::clone(&cancels),
        };
        let mut job = Job::new(Box::pin(caller.call(request.clone(), route)) as _);
        let found = job.poll();
        let expected = self.model.start(task, &request, route).or_else(|| {
            self.settle();
            self.model.poll(task)
        });
        self.pending.insert(task, Pending { job, request, route, cancels });
        self.judge(task, found, expected);
    }

    fn poll(&mut self, task: usize, poll: fn(&mut CallJob) -> Option<isize>) {
        let found = poll(&mut self.pending.get_mut(&task).unwrap().job);
        let expected = self.model.poll(task);
        self.judge(task, found, expected);
    }

    fn poll_all(&mut self) {
        for task in self.pending.keys().copied().collect::<Vec<_>>() {
            self.poll(task, Job::poll);
        }
    }

    fn judge(&mut self, task: usize, found: Option<isize>, expected: Option<Answer>) {
        let Pending { request, route, .. } = &self.pending[&task];
        let spelled = expected.map(|answer| spell(answer, *route));
        assert_eq!(
            found, spelled,
            "task {task}: {request:?} by {route:?} should give {expected:?}"
        );
        let Some(answer) = expected else { return };
        let result = answer.map_or_else(|error| format!("{error:?}"), |_| "Ok".into());
        self.count(format!("{}: {result}", request.name()));
        self.pending.remove(&task);
        self.model.tasks[task].has_signal = false;
        self.threads[task].clear_signal();
        self.settle();
    }

    fn drop_call(&mut self, task: usize) {
        self.pending.remove(&task);
        self.model.abandon(task);
        self.settle();
    }

    fn depart(&mut self, task: usize, list: Option<RobustList>, lives_on: bool) {
        self.drop_call(task);
        if !self.is_determined {
            return;
        }
        let thread = &self.threads[task];
        list.inspect(|list| set_robust_list(thread, *list));
        self.model.depart(task, list, lives_on);
        if lives_on {
            self.futexes(task).exec(thread);
        } else {
            self.futexes(task).exit(thread);
            *self.seats.iter_mut().find(|seat| **seat == task).unwrap() = self.threads.len();
            self.spawn(self.model.tasks[task].process);
        }
    }

    /// It goes by what the library has told the kernel, and not by the model.
    fn assert_no_cycle_is_reported(&self) {
        let owner = |task: &usize| self.threads[*task].blocked_on().map(|id| id.0 as usize - 1);
        for task in 0..self.threads.len() {
            let mut chain = std::iter::successors(Some(task), owner);
            assert_eq!(chain.nth(self.threads.len()), None, "task {task} leads to a cycle");
        }
    }

    fn compare(&mut self) {
        for (task, thread) in self.threads.iter().enumerate() {
            let owner = self.model.blocked_on(task).map(|owner| TaskId(owner as u64 + 1));
            assert_eq!(
                (thread.effective_priority(), thread.blocked_on()),
                (Priority(self.model.tasks[task].effective), owner),
                "the priority and owner of task {task}",
            );
        }
        for (process, page) in [(0, Page::Anonymous), (1, Page::Anonymous), (0, Page::Object)] {
            let (space, bytes) = (&self.processes[process].space, self.model.page(process, page));
            for offset in (0..SLOTS * SLOT_BYTES).step_by(8) {
                let found = space.load(page.addr().offset(offset), Size::U64).unwrap();
                assert_eq!(found.to_le_bytes(), bytes[offset..][..8], "{page:?} + {offset}");
            }
        }
    }

    fn compare_waiters(&self) {
        for (index, process) in self.processes.iter().enumerate() {
            assert_eq!(process.futexes.waiters(), self.model.waiters(index), "the waiters");
        }
    }

    /// Collects the wakes that are on their way, ends the other waits, and expects no trace.
    fn finish(mut self) {
        self.compare_waiters();
        self.poll_all();
        while let Some(&task) = self.pending.keys().next() {
            self.drop_call(task);
            self.compare();
        }
        assert!(self.processes.iter().all(|process| process.futexes.is_idle()));
        for event in std::mem::take(&mut self.model.events) {
            self.count(event.into());
        }
    }
}
