//! The library's side of a round, with a little kernel around it that restarts calls.

use std::cell::OnceCell;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use kfutex::hosted::{Machine, Object, Protection, Space, Thread};
use kfutex::linux::{self, Call, Delivery, Outcome};
use kfutex::{Builder, Clock, Futexes, Nanos, NodeId, Priority, Size, Task, TaskId, UserAddr};

use super::bench::Bench;
use super::encode::Registers;
use super::layout::*;
use super::settle::{State, patiently};
use super::step::Who;
use crate::support::Job;

/// Linux's thread ids are below this.
pub const ID_LIMIT: u32 = 1 << 22;

pub struct Library {
    futexes: Arc<Futexes<Thread>>,
    machine: Machine,
    pub space: Space,
    pub threads: Vec<Thread>,
    pub stranger: Thread,
    /// The ids of the threads that have exited.
    pub departed: Vec<u32>,
    running: [Option<(Call, Run)>; THREADS],
    /// The host threads that make the blocking calls.
    carriers: [OnceCell<Sender<Errand>>; THREADS],
    /// What becomes of the pending signal.
    delivery: Delivery,
    is_async: bool,
    node: NodeId,
}

type Errand = Box<dyn FnOnce() + Send>;

enum Run {
    Future(Job<Pin<Box<dyn Future<Output = Outcome>>>>),
    Blocking(Receiver<Outcome>),
}

impl Library {
    /// The seed picks the blocking or the async entry, and a table in which all or few words collide.
    pub fn new(bench: &Bench, seed: u64, ids: impl Iterator<Item = u32>) -> Self {
        let builder = Builder::new(seed).buckets(if seed & 2 == 0 { 1 } else { 64 });
        let machine = Machine::new();
        machine.freeze();
        machine.set_clock(Clock::Monotonic, host_time(libc::CLOCK_MONOTONIC));
        machine.set_clock(Clock::Realtime, host_time(libc::CLOCK_REALTIME));
        let mut library = Self {
            futexes: Arc::new(builder.nodes(bench.node.0 + 1).build().unwrap()),
            space: lay_out(machine.space()),
            threads: Vec::new(),
            stranger: machine.space().thread_with_id(TaskId(bench.stranger.id().into())),
            machine,
            departed: Vec::new(),
            running: Default::default(),
            carriers: Default::default(),
            delivery: Delivery::Handler,
            is_async: seed & 1 == 0,
            node: bench.node,
        };
        library.threads = ids.map(|id| library.spawn(id)).collect();
        library
    }

    fn spawn(&self, id: u32) -> Thread {
        let thread = self.space.thread_with_id(TaskId(id.into()));
        thread.set_node(self.node);
        thread
    }

    pub fn id(&self, who: Who) -> u32 {
        match who {
            Who::Thread(thread) => self.threads[thread].id().0 as u32,
            Who::Stranger => self.stranger.id().0 as u32,
            Who::Departed => self.departed.last().copied().unwrap_or(ID_LIMIT),
            Who::Nobody => ID_LIMIT,
        }
    }

    /// The thread of this round that has or had `id`.
    pub fn who(&self, id: u32) -> Option<Who> {
        let living =
            (0..THREADS).map(Who::Thread).chain([Who::Stranger]).find(|&who| self.id(who) == id);
        living.or(self.departed.contains(&id).then_some(Who::Departed))
    }

    /// Zero if there is no such word.
    pub fn word(&self, addr: usize) -> u32 {
        self.space.load(UserAddr(addr), Size::U32).unwrap_or(0) as u32
    }

    pub fn start(&mut self, thread: usize, Registers { syscall, width, args }: Registers) {
        self.launch(thread, Call::new(syscall, args).with_width(width));
    }

    fn launch(&mut self, thread: usize, call: Call) {
        let (futexes, task) = (Arc::clone(&self.futexes), self.threads[thread].clone());
        let run = if self.is_async {
            let future = async move { linux::syscall_async(&futexes, &task, call).await };
            Run::Future(Job::new(Box::pin(future)))
        } else {
            let (sender, receiver) = mpsc::channel();
            let errand = move || sender.send(linux::syscall(&futexes, &task, call)).unwrap_or(());
            self.carriers[thread].get_or_init(carrier).send(Box::new(errand)).unwrap();
            Run::Blocking(receiver)
        };
        self.running[thread] = Some((call, run));
    }

    /// Lets the call of `thread` start, and then lets a timeout of a few microseconds pass.
    pub fn pass_time(&mut self, thread: usize) -> State {
        let state = self.rest(thread);
        if state != State::Asleep {
            return state;
        }
        self.machine.advance(Duration::from_millis(1));
        self.rest(thread)
    }

    pub fn signal(&mut self, thread: usize, restarts: bool) {
        self.delivery = if restarts { Delivery::RestartingHandler } else { Delivery::Handler };
        self.threads[thread].signal();
    }

    pub fn prioritize(&self, thread: usize, priority: u16) {
        self.threads[thread].set_priority(Priority(priority));
        self.futexes.priority_changed(&self.threads[thread]);
    }

    /// Ends a thread, and starts one with the id `successor` in its place.
    pub fn exit(&mut self, thread: usize, successor: u32) {
        self.kill(thread);
        self.departed.push(self.id(Who::Thread(thread)));
        self.threads[thread] = self.spawn(successor);
    }

    fn kill(&mut self, thread: usize) {
        self.threads[thread].signal();
        if self.running[thread].is_some() {
            assert!(self.outcome(thread).is_some(), "a call slept through a signal");
        }
        self.futexes.exit(&self.threads[thread]);
    }

    /// Waits until the call of `thread` has returned or is asleep.
    pub fn rest(&mut self, thread: usize) -> State {
        let Some((call, _)) = self.running[thread] else { return State::Idle };
        let Some(outcome) = self.outcome(thread) else { return State::Asleep };
        self.threads[thread].clear_signal();
        match outcome {
            Outcome::Interrupted(restart) if restart.applies(self.delivery) => {
                self.launch(thread, call);
                self.rest(thread)
            }
            _ => State::Returned(outcome.raw()),
        }
    }

    /// `None` if the call is asleep.
    fn outcome(&mut self, thread: usize) -> Option<Outcome> {
        let outcome = match &mut self.running[thread].as_mut()?.1 {
            Run::Future(job) => job.poll(),
            Run::Blocking(receiver) => {
                let rested = patiently(|pause| {
                    if self.threads[thread].is_parked() {
                        return Some(None);
                    }
                    match receiver.recv_timeout(pause) {
                        Ok(outcome) => Some(Some(outcome)),
                        Err(RecvTimeoutError::Timeout) => None,
                        Err(RecvTimeoutError::Disconnected) => panic!("a call panicked"),
                    }
                });
                rested.expect("a call neither returned nor slept")
            }
        };
        outcome.inspect(|_| self.running[thread] = None)
    }
}

impl Drop for Library {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            (0..THREADS).for_each(|thread| self.kill(thread));
            assert!(self.futexes.is_idle(), "something stayed queued after every thread exited");
        }
    }
}

fn carrier() -> Sender<Errand> {
    let (sender, errands) = mpsc::channel::<Errand>();
    std::thread::spawn(move || errands.into_iter().for_each(|errand| errand()));
    sender
}

fn lay_out(space: Space) -> Space {
    // An empty mapping takes up one page of addresses.
    while space.map(0).0 < ANONYMOUS - PAGE_SIZE {}
    let file = Object::new(1);
    for page in pages() {
        let mapped = if canonical(page) == FILE { space.map_object(&file) } else { space.map(1) };
        assert_eq!(mapped.0, page);
    }
    space.protect(UserAddr(READ_ONLY_FILE), Protection::ReadOnly);
    space.protect(UserAddr(READ_ONLY_ANONYMOUS), Protection::ReadOnly);
    space.protect(UserAddr(NO_ACCESS), Protection::None);
    space
}

fn host_time(clock: libc::clockid_t) -> Nanos {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a `timespec`.
    assert_eq!(unsafe { libc::clock_gettime(clock, &mut time) }, 0);
    Nanos((time.tv_sec * 1_000_000_000 + time.tv_nsec).cast_unsigned())
}
