//! The world that an operation runs in: its words, its other tasks, and ways to make calls.

use std::cell::RefCell;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};

use kfutex::hosted::{Machine, Object, Space};
use kfutex::linux::{self, Call, Syscall};
use kfutex::zircon::{self, Owner, Status};
use kfutex::{Builder, Futexes, Priority, Size, Task, TaskId, UserAddr};

use crate::hooks::{Bell, CheckedLock, LOCKS_HELD, Rigged};
use crate::plan::unharmed;
use crate::support::abi;

/// The futex words are on one page, which an object backs.
pub const WORDS: UserAddr = UserAddr(0x2_0000);
pub const A: UserAddr = WORDS;
pub const B: UserAddr = WORDS.offset(8);
/// It is followed by a node hint of -1.
pub const HINTED: UserAddr = WORDS.offset(16);
pub const CONDVAR: UserAddr = WORDS.offset(24);
pub const LOCK: UserAddr = WORDS.offset(32);
pub const LOCK_2: UserAddr = WORDS.offset(40);
const WORDS_BYTES: usize = 48;

/// The structures are on another. This one says "one second".
pub const TIMEOUT: UserAddr = UserAddr(0x1_0000);
pub const OUTPUT: UserAddr = TIMEOUT.offset(16);
pub const INPUT: UserAddr = TIMEOUT.offset(64);

/// The task whose call meets the fault, and one that is there to own things.
pub const ACTOR: usize = 0;
pub const OTHER: usize = 1;

pub const ALL: usize = i32::MAX as usize;

#[derive(Clone, Copy, Debug)]
pub struct Variant {
    pub is_async: bool,
    pub is_shared: bool,
    pub buckets: usize,
}

/// A call that has a blocking and an async form.
#[derive(Clone, Copy)]
pub enum Request {
    Linux(Call),
    /// A word, its owner and a deadline.
    Zircon(UserAddr, Option<usize>, i64),
}

struct Sleeper {
    task: usize,
    future: Pin<Box<dyn Future<Output = isize>>>,
    bell: Arc<Bell>,
    result: Option<isize>,
}

/// All that a program or a scheduler can see.
#[derive(Debug, PartialEq)]
pub struct Snapshot {
    pub memory: Vec<u64>,
    pub sleepers: Vec<Option<isize>>,
    pub tasks: Vec<(Priority, Option<TaskId>)>,
    pub waiters: usize,
}

pub struct Stage {
    pub futexes: Rc<Futexes<Rigged, CheckedLock>>,
    pub machine: Machine,
    pub space: Space,
    pub object: Object,
    pub tasks: [Rigged; 22],
    pub variant: Variant,
    sleepers: RefCell<Vec<Sleeper>>,
}

impl Stage {
    pub fn new(variant: Variant) -> Self {
        let machine = Machine::new();
        machine.freeze();
        machine.set_clock(kfutex::Clock::Monotonic, kfutex::Nanos(0));
        let (space, object) = (machine.space(), Object::new(1));
        assert_eq!(space.map(1), TIMEOUT);
        space.map_object_at(WORDS, &object);
        let futexes = Rc::new(Builder::new(1).buckets(variant.buckets).nodes(2).build().unwrap());
        let tasks = [(); _].map(|()| Rigged::new(space.thread()));
        let sleepers = RefCell::default();
        let stage = Self { futexes, machine, space, object, tasks, variant, sleepers };
        stage.tasks[ACTOR].set_priority(Priority(2));
        stage.write(TIMEOUT, &[1, 0]);
        stage.write(HINTED, &[0xffff_ffff << 32]);
        stage
    }

    pub fn write(&self, addr: UserAddr, fields: &[u64]) {
        for (index, field) in fields.iter().enumerate() {
            self.space.store(addr.offset(8 * index), Size::U64, *field).unwrap();
        }
    }

    pub fn read_words(&self) -> Vec<u64> {
        let read = |at| self.space.load(WORDS.offset(at), Size::U64).unwrap();
        (0..WORDS_BYTES).step_by(8).map(read).collect()
    }

    /// Writes the id of `task` in a lock word.
    pub fn give(&self, lock: UserAddr, task: usize) {
        self.write(lock, &[self.tasks[task].thread().id().0]);
    }

    pub fn owns(&self, task: usize, lock: UserAddr) -> bool {
        self.space.load(lock, Size::U32).unwrap() & 0x3fff_ffff == self.tasks[task].thread().id().0
    }

    pub fn scope(&self) -> usize {
        if self.variant.is_shared { 0 } else { abi::PRIVATE }
    }

    pub fn futex(
        &self,
        op: usize,
        word: UserAddr,
        [val, val2, other, val3]: [usize; 4],
    ) -> Request {
        Request::Linux(Call::new(
            Syscall::Futex,
            [word.0, op | self.scope(), val, val2, other, val3],
        ))
    }

    pub fn owner(&self, task: Option<usize>) -> Owner<'_, Rigged> {
        task.map_or(Owner::None, |task| Owner::Thread(&self.tasks[task]))
    }

    /// Makes a call in the variant's form.
    pub fn call(&self, task: usize, request: Request) -> isize {
        let (futexes, task) = (&*self.futexes, &self.tasks[task]);
        if self.variant.is_async {
            let mut future = pin!(call_async(futexes, task, &self.tasks, request));
            loop {
                match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                    Poll::Ready(result) => return result,
                    Poll::Pending => task.park(None),
                }
            }
        }
        match request {
            Request::Linux(call) => linux::syscall(futexes, task, call).raw(),
            Request::Zircon(word, owner, deadline) => {
                zircon::wait(futexes, task, word, 0, self.owner(owner), deadline).0 as isize
            }
        }
    }

    /// Puts a new task to sleep in a call, and returns its index.
    pub fn sleeper(&self, priority: u16, request: Request) -> usize {
        let task = OTHER + 1 + self.sleepers.borrow().len();
        self.tasks[task].set_priority(Priority(priority));
        let (futexes, tasks) = (Rc::clone(&self.futexes), self.tasks.clone());
        let future =
            Box::pin(async move { call_async(&futexes, &tasks[task], &tasks, request).await });
        let mut sleeper = Sleeper { task, future, bell: Arc::default(), result: None };
        sleeper.poll();
        assert_eq!(sleeper.result, None, "the call did not wait");
        self.sleepers.borrow_mut().push(sleeper);
        task
    }

    /// Withdraws a sleeper. Its future is dropped afterwards, even if that unwinds.
    pub fn kill(&self, task: usize) {
        let sleepers = self.sleepers.take();
        let (_dead, living): (Vec<_>, _) =
            unharmed(|| sleepers.into_iter().partition(|it| it.task == task));
        self.sleepers.replace(living);
        self.futexes.withdraw(&self.tasks[task]);
    }

    /// Runs the sleepers that have been woken, and returns the result of each so far.
    fn run_woken(&self) -> Vec<Option<isize>> {
        let mut sleepers = self.sleepers.borrow_mut();
        sleepers.iter_mut().filter(|it| it.bell.0.swap(false, SeqCst)).for_each(Sleeper::poll);
        sleepers.iter().map(|sleeper| sleeper.result).collect()
    }

    pub fn snapshot(&self) -> Snapshot {
        assert_eq!(LOCKS_HELD.get(), 0, "a lock is still held");
        let sleepers = self.run_woken();
        let mut memory = self.read_words();
        memory.extend([0, 8].map(|at| self.space.load(OUTPUT.offset(at), Size::U64).unwrap()));
        let tasks = self.tasks.iter().map(|task| (task.effective_priority(), task.blocked_on()));
        Snapshot { memory, sleepers, tasks: tasks.collect(), waiters: self.futexes.waiters() }
    }

    /// The sleepers alone are queued, and each priority follows from who waits for whom.
    pub fn assert_consistent(&self) {
        let Snapshot { sleepers, tasks, waiters, .. } = self.snapshot();
        let asleep = sleepers.iter().filter(|result| result.is_none()).count();
        assert_eq!(waiters, asleep, "the waiters that are queued, and those that sleep");
        let mut expected: Vec<_> = self.tasks.iter().map(|task| task.thread().priority()).collect();
        for (index, task) in self.tasks.iter().enumerate() {
            let owner_of = |task: &usize| tasks[*task].1.map(|id| id.0 as usize - 1);
            assert!(self.is_asleep(index) || owner_of(&index).is_none(), "task {index} runs");
            for owner in std::iter::successors(Some(index), owner_of).take(tasks.len()) {
                expected[owner] = expected[owner].max(task.thread().priority());
            }
        }
        assert_eq!(tasks.iter().map(|task| task.0).collect::<Vec<_>>(), expected, "{tasks:?}");
    }

    fn is_asleep(&self, task: usize) -> bool {
        self.sleepers.borrow().iter().any(|it| it.task == task && it.result.is_none())
    }

    /// Drops every wait, and has the scheduler start afresh.
    pub fn give_up(&self) {
        assert_eq!(LOCKS_HELD.get(), 0, "a lock is still held");
        self.sleepers.take();
        assert!(self.futexes.is_idle());
        for task in &self.tasks {
            self.futexes.priority_changed(task);
            task.thread().set_blocked_on(None);
        }
    }

    /// Wakes every word and ends every task that runs, until all the sleepers have succeeded.
    pub fn release_everyone(&self) {
        let (futexes, janitor) = (&*self.futexes, &Rigged::new(self.space.thread()));
        let linux = |request| {
            let Request::Linux(call) = request else { unreachable!() };
            linux::syscall(futexes, janitor, call).raw()
        };
        for word in [A, B, CONDVAR] {
            assert_eq!(zircon::wake(futexes, janitor, word, u32::MAX), Status::OK);
        }
        for word in [A, B, LOCK, LOCK_2] {
            linux(self.futex(abi::WAKE, word, [ALL, 0, 0, 0]));
        }
        linux(self.futex(abi::CMP_REQUEUE_PI, CONDVAR, [1, ALL, LOCK.0, 0]));
        let mut living: Vec<_> = (0..self.tasks.len()).collect();
        while let (_, Some(at)) =
            (self.run_woken(), living.iter().position(|task| !self.is_asleep(*task)))
        {
            futexes.exit(&self.tasks[living.remove(at)]);
        }
        let results = self.run_woken();
        assert!(results.iter().all(|result| *result == Some(0)), "a waiter is lost: {results:?}");
        self.assert_consistent();
        assert!(futexes.is_idle());
    }
}

async fn call_async(
    futexes: &Futexes<Rigged, CheckedLock>,
    task: &Rigged,
    tasks: &[Rigged],
    request: Request,
) -> isize {
    match request {
        Request::Linux(call) => linux::syscall_async(futexes, task, call).await.raw(),
        Request::Zircon(word, owner, deadline) => {
            let owner = owner.map_or(Owner::None, |owner| Owner::Thread(&tasks[owner]));
            zircon::wait_async(futexes, task, word, 0, owner, deadline).await.0 as isize
        }
    }
}

impl Sleeper {
    fn poll(&mut self) {
        let waker = Waker::from(Arc::clone(&self.bell));
        if let Poll::Ready(result) = self.future.as_mut().poll(&mut Context::from_waker(&waker)) {
            self.result = Some(result);
        }
    }
}
