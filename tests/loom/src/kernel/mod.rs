//! The weakest kernel that the traits allow: its hooks order only what their docs ask for.
//!
//! All of loom's threads take turns on one host thread. So `std`'s atomics and locks serve here for
//! bookkeeping, which loom cannot see and which therefore hides no missing ordering.

mod lock;
mod memory;
mod parker;
mod thread;

use std::alloc::Layout as AllocLayout;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::sync::{Arc, LazyLock, Mutex};

use kfutex::{Builder, Futexes, Inheritance, Priority, Requeue, Task, Word};

pub use self::lock::{Lock, Plain};
pub use self::memory::{A, B, C, Memory};
pub use self::parker::Parking;
pub use self::thread::{LATER, PAST, Thread};

use self::thread::Machine;
use crate::race::Racers;

/// Which locks the words [`A`], [`B`] and [`C`] share, and which the tasks do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    /// Each word has a bucket, each of the first four tasks a wait list, and each of the first five
    /// an owner lock.
    Apart,
    /// There is one lock of each kind.
    Together,
    /// As `Together`, but `A` and `B` are on two NUMA nodes if they are named with their hints.
    TwoNodes,
}

impl Layout {
    pub const BOTH: &[Self] = &[Self::Apart, Self::Together];

    /// A seed for the hash that gives this layout. Call it outside a model.
    pub fn seed(self) -> u64 {
        static APART: LazyLock<u64> = LazyLock::new(|| (0..64).find(|s| splits(*s)).unwrap());
        if let Self::Apart = self { *APART } else { 0 }
    }

    fn build(self, seed: u64) -> Futexes<Thread, Lock> {
        let builder = Builder::new(seed);
        match self {
            Self::Apart => builder.buckets(8).owner_locks(5).build(),
            Self::Together => builder.buckets(1).build(),
            Self::TwoNodes => {
                // One block, since the order of the tables' addresses must be the same each time.
                let mut tables = Box::leak(Box::new([[MaybeUninit::uninit(); 512]; 2])).iter_mut();
                let place = |_, _: AllocLayout| tables.next().map(|table| &mut table[..]);
                builder.buckets(1).nodes(2).build_in(place)
            }
        }
        .unwrap()
    }
}

/// Whether a requeue between any two of the words takes two locks under `seed`.
fn splits(seed: u64) -> bool {
    let taken = Arc::new(Mutex::new([0; 3]));
    let result = Arc::clone(&taken);
    loom::model::Builder::new().check(move || {
        let kernel = Kernel::new(Layout::Apart, seed, Parking::Token);
        let [task] = kernel.tasks([0]);
        *taken.lock().unwrap() = [(A, B), (B, C), (C, A)].map(|(from, to)| {
            kernel.requeue(&task, Requeue::new(Word::private(from), Word::private(to))).unwrap();
            Lock::most_held()
        });
    });
    *result.lock().unwrap() == [2; 3]
}

/// One address space, its tasks, and the futexes that it dereferences to.
pub struct Kernel {
    futexes: Arc<Futexes<Thread, Lock>>,
    machine: Arc<Machine>,
    parking: Parking,
}

impl Kernel {
    pub fn new(layout: Layout, seed: u64, parking: Parking) -> Self {
        let machine = Arc::new(Machine::new(layout != Layout::Apart));
        Self { futexes: layout.build(seed).into(), machine, parking }
    }

    pub fn memory(&self) -> &Memory {
        &self.machine.memory
    }

    /// A table of one bucket for a process's private words.
    pub fn process(&self) -> Futexes<Thread, Lock> {
        self.futexes.for_process(1).unwrap()
    }

    /// Makes a task of each priority.
    pub fn tasks<const N: usize>(&self, priorities: [u16; N]) -> [Thread; N] {
        priorities.map(|priority| self.machine.spawn(Priority(priority), self.parking))
    }

    /// Runs a tuple of closures against each other, and returns their results.
    pub fn race<R: Racers>(&self, racers: R) -> R::Results {
        let results = racers.run();
        if Thread::INHERITANCE == Inheritance::PrioritiesAndOwners {
            self.assert_priorities();
        }
        results
    }

    pub fn set_priority(&self, task: &Thread, priority: u16) {
        task.set_base_priority(Priority(priority));
        self.priority_changed(task);
    }

    /// Ends `task`. From then on it cannot be found by its id.
    pub fn end(&self, task: &Thread) {
        self.exit(task);
        task.reap();
    }

    /// Checks each task's priority against those of all the tasks whose chain of owners reaches it.
    fn assert_priorities(&self) {
        let tasks = self.machine.tasks();
        for task in &tasks {
            let due = tasks.iter().filter(|lender| lender.leads_to(task)).map(Task::priority).max();
            assert_eq!(Some(Priority(task.runs_at())), due, "the priority of {:?}", task.id());
        }
    }

    /// Checks that no wait has left a trace, and lets go of the tasks.
    pub fn assert_at_rest(self) {
        assert!(self.is_idle(), "a waiter, a raised counter or an owner is left");
        self.assert_priorities();
        for task in self.machine.take_tasks() {
            assert_eq!(task.blocked_on(), None, "the owner that {:?} waits for", task.id());
            task.assert_released();
        }
    }
}

impl Deref for Kernel {
    type Target = Futexes<Thread, Lock>;

    fn deref(&self) -> &Self::Target {
        &self.futexes
    }
}
