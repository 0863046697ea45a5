//! A run: tasks that make calls, sleep, and exit.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};

use arbitrary::Arbitrary;
use kfutex::{Builder, Futexes, Size, SpaceId, Task, TaskId, TaskState};

use crate::calls::{Number, Request};
use crate::kernel::{NOW, TASKS, Thread};
use crate::memory::{self, Map, allow_one_call};

/// The last is in a process of its own.
const TASK_COUNT: usize = 7;

#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Config {
    map: Map,
    collides: bool,
    has_nodes: bool,
    has_process_tables: bool,
    all_sizes: bool,
    has_low_limits: bool,
    has_owner_locks: bool,
}

/// Something that a task does, or that happens to it.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Step<R> {
    Start(R),
    Block(R),
    Store { word: u8, value: Number },
    StoreHalf { word: u8, value: Number },
    Poll,
    Signal,
    Drop,
    SetPriority(u8),
    SetTime(Number),
    Exec,
    Exit,
}

struct Member {
    thread: Thread,
    futexes: Arc<Futexes<Thread>>,
    call: Option<Pin<Box<dyn Future<Output = ()>>>>,
    has_exited: bool,
}

pub struct World {
    members: Vec<Member>,
    config: Config,
}

impl World {
    pub fn new(config: Config) -> Self {
        memory::reset(config.map);
        NOW.set(0);
        let builder = Builder::new(1).all_sizes(config.all_sizes);
        let builder = builder.buckets(if config.collides { 1 } else { 4 });
        let builder = builder.owner_locks(if config.has_owner_locks { 3 } else { 1 });
        let builder = builder.nodes(if config.has_nodes { 3 } else { 1 });
        let builder =
            if config.has_low_limits { builder.chain_limit(2).robust_limit(3) } else { builder };
        let system: Arc<Futexes<Thread>> = Arc::new(builder.build().unwrap());
        let processes = [(); 2].map(|()| match config.has_process_tables {
            true => Arc::new(system.for_process(2).unwrap()),
            false => Arc::clone(&system),
        });
        let member = |id: usize| {
            let process = id / TASK_COUNT;
            let thread = Thread::new(TaskId(id as u64), SpaceId(process as u64));
            Member {
                thread,
                futexes: Arc::clone(&processes[process]),
                call: None,
                has_exited: false,
            }
        };
        let members: Vec<_> = (1..=TASK_COUNT).map(member).collect();
        TASKS.set(members.iter().map(|member| member.thread.clone()).collect());
        Self { members, config }
    }

    /// What the library keeps for the task that `pick` picks.
    pub fn state(&self, pick: u8) -> &TaskState {
        self.members[usize::from(pick) % TASK_COUNT].thread.state()
    }

    pub fn play<R: Request>(&mut self, steps: impl IntoIterator<Item = (u8, Step<R>)>) {
        for (pick, step) in steps {
            allow_one_call();
            self.members[usize::from(pick) % TASK_COUNT].take(step);
            self.check_priorities();
        }
    }

    /// Each priority follows from who waits for whom. A chain limit may cut a raise short.
    fn check_priorities(&self) {
        let task = |index: usize| &self.members[index].thread.0;
        let owner = |index: &usize| (task(*index).blocked_on.load(Relaxed) as usize).checked_sub(1);
        let mut due = [0; TASK_COUNT];
        for waiter in 0..TASK_COUNT {
            let is_endless = std::iter::successors(Some(waiter), owner).nth(TASK_COUNT).is_some();
            assert!(!is_endless, "the reported owners form a cycle");
            assert!(self.members[waiter].call.is_some() || owner(&waiter).is_none());
            for ahead in std::iter::successors(Some(waiter), owner).take(TASK_COUNT) {
                due[ahead] = due[ahead].max(task(waiter).base.load(Relaxed));
            }
        }
        for (index, due) in due.into_iter().enumerate() {
            let least =
                if self.config.has_low_limits { task(index).base.load(Relaxed) } else { due };
            let found = task(index).effective.load(Relaxed);
            assert!((least..=due).contains(&found), "task {index} is at {found}, not {due}");
        }
    }

    /// Ends every task, and expects no trace of them.
    pub fn finish(mut self) {
        self.play((0..TASK_COUNT as u8).map(|pick| (pick, Step::<crate::Linux>::Exit)));
        assert!(self.members.iter().all(|member| member.futexes.is_idle()));
        TASKS.take();
        let is_held = |member: &Member| Arc::strong_count(&member.thread.0) > 1;
        assert!(!self.members.iter().any(is_held), "the library still holds a task");
    }
}

impl Member {
    fn take<R: Request>(&mut self, step: Step<R>) {
        let (thread, futexes) = (&self.thread, &self.futexes);
        match step {
            Step::Store { word, value } => {
                memory::update(8 * usize::from(word), Size::U64, |_| value.get());
            }
            Step::StoreHalf { word, value } => {
                memory::update(4 * usize::from(word), Size::U32, |_| value.get());
            }
            Step::SetTime(time) => NOW.set(time.get()),
            _ if self.has_exited => {}
            Step::Start(_) | Step::Block(_) if self.call.is_some() => self.poll(),
            Step::Start(request) => {
                let (thread, futexes) = (thread.clone(), Arc::clone(futexes));
                self.call = Some(Box::pin(async move { request.start(&futexes, &thread).await }));
                self.poll();
            }
            Step::Block(request) => {
                request.block(futexes, thread);
                thread.0.has_signal.store(false, Relaxed);
            }
            Step::Poll => self.poll(),
            Step::Signal => thread.0.has_signal.store(true, Relaxed),
            Step::Drop => self.call = None,
            Step::SetPriority(priority) => {
                thread.0.base.store(priority.into(), Relaxed);
                futexes.priority_changed(thread);
            }
            Step::Exec => {
                self.call = None;
                futexes.exec(thread);
            }
            Step::Exit => {
                (self.call, self.has_exited) = (None, true);
                futexes.exit(thread);
            }
        }
    }

    fn poll(&mut self) {
        let context = &mut Context::from_waker(Waker::noop());
        if self.call.take_if(|call| call.as_mut().poll(context).is_ready()).is_some() {
            self.thread.0.has_signal.store(false, Relaxed);
        }
    }
}
