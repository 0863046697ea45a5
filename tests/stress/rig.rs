//! Running a workload on several threads, and what must hold after any of them.

use std::cell::{Cell, UnsafeCell};
use std::io::Write;
use std::pin::Pin;
use std::sync::atomic::AtomicU32;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Barrier};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use kfutex::hosted::{Machine, Space};
use kfutex::{Builder, Clock, Deadline, Futexes, Nanos, Priority, Task, UserAddr};

use crate::kernel::{InMemory, Memory, Worker, YieldLock};

/// More than one batch of a wake.
pub const THREADS: usize = if cfg!(miri) { 3 } else { 7 };
pub const ROUNDS: usize = if cfg!(miri) { 4 } else { 300 };

const PATIENCE: Duration = Duration::from_secs(120);

pub struct Rig {
    pub futexes: Futexes<Worker, YieldLock>,
    pub memory: Arc<Memory>,
    pub workers: Vec<Worker>,
    space: Space,
}

impl Rig {
    pub fn new(builder: Builder, words: usize) -> Self {
        let (futexes, memory) = (builder.build().unwrap(), Arc::new(Memory::new(words)));
        let mut rig = Self { futexes, memory, workers: Vec::new(), space: Machine::new().space() };
        rig.workers = (0..THREADS).map(|index| rig.worker(index as u16 % 4)).collect();
        rig
    }

    /// A rig where every word collides, and one where few do.
    pub fn both() -> [Self; 2] {
        [1, 16].map(|buckets| Self::new(Builder::new(1).buckets(buckets), 256))
    }

    pub fn worker(&self, priority: u16) -> Worker {
        let thread = self.space.thread();
        thread.set_priority(Priority(priority));
        Worker::with(thread, InMemory(Arc::clone(&self.memory)))
    }

    /// Runs `work` on every thread, and returns the results once no trace of a wait is left.
    pub fn run<R: Send>(&self, work: impl Fn(&Player<'_>) -> R + Sync) -> Vec<R> {
        let (start, (done, finished)) = (Barrier::new(THREADS), channel::<()>());
        let results = thread::scope(|scope| {
            let spawn = |(index, task): (usize, &Worker)| {
                let (task, done, start, work) = (task.clone(), done.clone(), &start, &work);
                scope.spawn(move || {
                    let _done = done;
                    start.wait();
                    work(&Player { rig: self, task, index, dice: Cell::new(index as u64) })
                })
            };
            let threads: Vec<_> = self.workers.iter().enumerate().map(spawn).collect();
            drop(done);
            // Miri finds a deadlock by itself.
            if !cfg!(miri) && finished.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                // Past the harness's capture, which an abort would lose.
                let _ = writeln!(std::io::stderr(), "{:?} hangs", thread::current().name());
                std::process::abort();
            }
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        assert!(self.futexes.is_idle());
        self.workers.iter().for_each(assert_at_rest);
        results
    }
}

pub fn assert_at_rest(task: &Worker) {
    assert_eq!(task.effective_priority(), task.priority(), "a boost is left");
    assert_eq!(task.blocked_on(), None);
}

/// One thread of a workload.
pub struct Player<'a> {
    pub rig: &'a Rig,
    pub task: Worker,
    pub index: usize,
    dice: Cell<u64>,
}

impl<'a> Player<'a> {
    pub fn futexes(&self) -> &'a Futexes<Worker, YieldLock> {
        &self.rig.futexes
    }

    pub fn word(&self, addr: UserAddr) -> &AtomicU32 {
        self.rig.memory.word(addr)
    }

    /// The same thread as a new task.
    pub fn reborn(&self) -> Self {
        let task = self.rig.worker(self.roll(4) as u16);
        Self { rig: self.rig, task, index: self.index, dice: Cell::new(self.dice.get()) }
    }

    /// A number below `sides`, from a sequence that the thread's index seeds.
    pub fn roll(&self, sides: usize) -> usize {
        self.dice.update(|state| state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1));
        (self.dice.get() >> 33) as usize % sides
    }

    pub fn pick<V: Copy>(&self, choices: &[V]) -> V {
        choices[self.roll(choices.len())]
    }

    /// Now and then lets the others run, or pages their memory out.
    pub fn dawdle(&self) {
        match self.roll(8) {
            0 => self.rig.memory.evict(),
            1 | 2 => thread::yield_now(),
            _ => {}
        }
    }

    /// A deadline near enough to race with a wake.
    pub fn soon(&self) -> Deadline {
        let now = self.task.now(Clock::Monotonic);
        Deadline::new(Clock::Monotonic, Nanos(now.0 + self.roll(200_000) as u64))
    }

    pub fn change_priority(&self) {
        let other = &self.rig.workers[self.roll(THREADS)];
        other.set_priority(Priority(self.roll(6) as u16));
        self.futexes().priority_changed(other);
    }

    /// Polls twice, with a short sleep between. Each poll has a new waker.
    pub fn poll_briefly<F: Future>(&self, mut future: Pin<&mut F>) -> Poll<F::Output> {
        let mut poll = || {
            let waker = Waker::from(Arc::new(self.task.clone()));
            future.as_mut().poll(&mut Context::from_waker(&waker))
        };
        if let Poll::Ready(output) = poll() {
            return Poll::Ready(output);
        }
        self.task.park(Some(self.soon()));
        poll()
    }
}

/// A count in plain memory, so that a sanitizer checks the lock around it.
#[derive(Default)]
pub struct Guarded(UnsafeCell<usize>);

// SAFETY: `add` requires a lock.
unsafe impl Sync for Guarded {}

impl Guarded {
    /// Adds slowly, and returns the sum.
    ///
    /// # Safety
    ///
    /// The caller holds the lock that the workload keeps for this count.
    pub unsafe fn add(&self, player: &Player<'_>, amount: usize) -> usize {
        // SAFETY: the caller's promise.
        unsafe {
            let sum = self.0.get().read() + amount;
            player.dawdle();
            self.0.get().write(sum);
            sum
        }
    }

    pub fn total(self) -> usize {
        self.0.into_inner()
    }
}
