//! The setting of the example-based tests.
//!
//! A test loops over [`Stage::each`], and so runs once with futures and once with blocked threads.
//! A stage checks, as it is dropped, that nothing is left in its futexes.
#![allow(dead_code, unused_imports, reason = "each test program uses a part")]

mod actor;
mod race;
mod robust;
mod sleeper;
mod zircon;

use std::sync::Arc;
use std::time::Duration;

use kfutex::hosted::{Machine, Protection, Space};
use kfutex::linux::{self, Call, Outcome};
use kfutex::{
    Builder, Clock, Deadline, Error, Futexes, Nanos, Priority, Result, Size, UserAddr, Watch, Word,
};

pub use self::actor::{Actor, Announcing, Lock, holds_lock, innermost_lock, observe, trace};
pub use self::race::{Step, at_every_step};
pub use self::robust::RobustList;
pub use self::sleeper::{Sleeper, ended, order};
pub use crate::support::hooked::Hook;

pub type Subsystem = Futexes<Actor, Lock>;

/// A wait or a lock.
pub type Waiter = Sleeper<Result<()>>;

pub const FORMS: [Form; 2] = [Form::Async, Form::Blocking];
pub const SIZES: [Size; 4] = [Size::U8, Size::U16, Size::U32, Size::U64];
pub const SECOND: u64 = 1_000_000_000;
pub const UNMAPPED: UserAddr = UserAddr(0x1000);
pub const KERNEL: UserAddr = UserAddr(usize::MAX << 12);
pub const PAST: Option<Deadline> = at(0);

/// A deadline on the monotonic clock.
pub const fn at(nanos: u64) -> Option<Deadline> {
    Some(Deadline::new(Clock::Monotonic, Nanos(nanos)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Async,
    Blocking,
}

/// Futexes and one process. The clocks stand still, the monotonic one at zero.
pub struct Stage {
    pub futexes: Arc<Subsystem>,
    pub machine: Machine,
    pub space: Space,
    /// The task that makes the calls that do not sleep.
    pub main: Actor,
    pub form: Form,
}

impl Stage {
    /// A stage for futures alone. They move only when the test asks for their result.
    pub fn new() -> Self {
        Self::playing(Form::Async)
    }

    pub fn playing(form: Form) -> Self {
        Self::of(Self::builder().build().unwrap(), form)
    }

    pub fn builder() -> Builder {
        Builder::new(1).buckets(16)
    }

    pub fn of(futexes: Subsystem, form: Form) -> Self {
        let machine = Machine::new();
        machine.freeze();
        machine.set_clock(Clock::Monotonic, Nanos(0));
        machine.set_clock(Clock::Realtime, Nanos(1_000_000 * SECOND));
        let space = machine.space();
        Self { futexes: futexes.into(), main: Actor::new(space.thread()), machine, space, form }
    }

    pub fn with(builder: Builder) -> Self {
        Self::of(builder.build().unwrap(), Form::Async)
    }

    pub fn each() -> impl Iterator<Item = Self> {
        Self::each_with(Self::builder())
    }

    pub fn each_with(builder: Builder) -> impl Iterator<Item = Self> {
        FORMS.into_iter().map(move |form| Self::of(builder.build().unwrap(), form))
    }

    /// Another process of the same kernel. It too checks that nothing is left.
    pub fn process(&self, space: Space) -> Self {
        let (futexes, machine) = (Arc::clone(&self.futexes), self.machine.clone());
        Self { futexes, machine, main: Actor::new(space.thread()), space, form: self.form }
    }

    pub fn task(&self) -> Actor {
        self.task_at(0)
    }

    pub fn task_at(&self, priority: u16) -> Actor {
        let task = Actor::new(self.space.thread());
        task.set_priority(Priority(priority));
        task
    }

    pub fn reprioritise(&self, task: &Actor, priority: u16) {
        task.set_priority(Priority(priority));
        self.futexes.priority_changed(task);
    }

    pub fn advance(&self, nanos: u64) {
        self.machine.advance(Duration::from_nanos(nanos));
    }

    pub fn page(&self) -> UserAddr {
        self.space.map(1)
    }

    pub fn page_with(&self, protection: Protection) -> UserAddr {
        let page = self.page();
        self.space.protect(page, protection);
        page
    }

    /// Zeroed words, each on a page of its own.
    pub fn pages<const N: usize>(&self) -> [UserAddr; N] {
        std::array::from_fn(|_| self.page())
    }

    pub fn words<const N: usize>(&self) -> [Word; N] {
        self.pages().map(Word::private)
    }

    /// Two words in different buckets.
    pub fn words_apart(&self) -> [Word; 2] {
        let words = || std::iter::repeat_with(|| Word::private(self.page()));
        let mut pairs = words().zip(words()).take(50).map(<[Word; 2]>::from);
        pairs.find(|[a, b]| self.bucket_of(*a) != self.bucket_of(*b)).unwrap()
    }

    /// The address of the one lock that a wait on a zeroed word takes.
    pub fn bucket_of(&self, word: Word) -> usize {
        let mut locks = Vec::new();
        let note = |hook| locks.extend(if let Hook::Lock(lock) = hook { Some(lock) } else { None });
        let result = observe(note, || self.futexes.wait(&self.main, word.holds(0), PAST));
        locks.dedup();
        assert_eq!((result, locks.len()), (Err(Error::TimedOut), 1));
        locks[0]
    }

    pub fn get(&self, addr: UserAddr) -> u32 {
        self.space.load(addr, Size::U32).unwrap() as u32
    }

    pub fn set(&self, addr: UserAddr, value: u32) {
        self.space.store(addr, Size::U32, value.into()).unwrap();
    }

    /// A PI lock that `owner` took without the kernel.
    pub fn held_by(&self, owner: &Actor) -> UserAddr {
        let lock = self.page();
        self.set(lock, owner.tid());
        lock
    }

    #[track_caller]
    pub fn wake(&self, word: Word, count: usize) -> usize {
        self.futexes.wake(&self.main, word, count).unwrap()
    }

    /// A new task, asleep on `watch`.
    #[track_caller]
    pub fn sleeper(&self, watch: Watch) -> Waiter {
        self.wait(&self.task(), watch, None).asleep()
    }

    /// New tasks, asleep on a word that holds zero.
    pub fn sleepers(&self, word: Word, count: usize) -> Vec<Waiter> {
        (0..count).map(|_| self.sleeper(word.holds(0))).collect()
    }

    /// A new task, in line for a private PI lock.
    #[track_caller]
    pub fn locker(&self, lock: UserAddr, priority: u16) -> Waiter {
        self.lock_pi(&self.task_at(priority), Word::private(lock), None).asleep()
    }

    pub fn unlock_pi(&self, task: &Actor, lock: UserAddr) -> Result<()> {
        self.futexes.unlock_pi(task, Word::private(lock))
    }

    pub fn wait(&self, task: &Actor, watch: Watch, deadline: Option<Deadline>) -> Waiter {
        self.start(
            task,
            move |futexes, task| futexes.wait(task, watch, deadline),
            move |futexes, task| Box::pin(futexes.wait_async(task, watch, deadline)),
        )
    }

    /// A wait by `main` whose hooks run on this thread. In the blocking form it returns once over.
    pub fn wait_here(&self, watch: Watch, deadline: Option<Deadline>) -> Waiter {
        match self.form {
            Form::Async => self.wait(&self.main, watch, deadline),
            Form::Blocking => self.finished(self.futexes.wait(&self.main, watch, deadline)),
        }
    }

    /// As [`wait_here`](Self::wait_here), for a private PI lock.
    pub fn lock_here(&self, lock: UserAddr, deadline: Option<Deadline>) -> Waiter {
        let lock = Word::private(lock);
        match self.form {
            Form::Async => self.lock_pi(&self.main, lock, deadline),
            Form::Blocking => self.finished(self.futexes.lock_pi(&self.main, lock, deadline)),
        }
    }

    pub fn waitv(&self, watches: &[Watch], deadline: Option<Deadline>) -> Sleeper<Result<usize>> {
        let (watches, copy) = (watches.to_vec(), watches.to_vec());
        self.start(
            &self.task(),
            move |futexes, task| futexes.waitv(task, &watches, deadline),
            move |futexes, task| Box::pin(futexes.waitv_async(task, &copy, deadline)),
        )
    }

    pub fn lock_pi(&self, task: &Actor, lock: Word, deadline: Option<Deadline>) -> Waiter {
        self.start(
            task,
            move |futexes, task| futexes.lock_pi(task, lock, deadline),
            move |futexes, task| Box::pin(futexes.lock_pi_async(task, lock, deadline)),
        )
    }

    pub fn wait_requeue_pi(
        &self,
        task: &Actor,
        watch: Watch,
        lock: Word,
        deadline: Option<Deadline>,
    ) -> Waiter {
        self.start(
            task,
            move |futexes, task| futexes.wait_requeue_pi(task, watch, lock, deadline),
            move |futexes, task| {
                Box::pin(futexes.wait_requeue_pi_async(task, watch, lock, deadline))
            },
        )
    }

    pub fn syscall(&self, task: &Actor, call: Call) -> Sleeper<Outcome> {
        self.start(
            task,
            move |futexes, task| linux::syscall(futexes, task, call),
            move |futexes, task| Box::pin(linux::syscall_async(futexes, task, call)),
        )
    }

    /// The result register of a system call by `main` that does not sleep.
    #[track_caller]
    pub fn sys(&self, call: Call) -> isize {
        self.sys_as(&self.main, call).raw()
    }

    /// Makes a system call that does not sleep, with its hooks on this thread.
    #[track_caller]
    pub fn sys_as(&self, task: &Actor, call: Call) -> Outcome {
        match self.form {
            Form::Async => {
                crate::support::Job::new(linux::syscall_async(&self.futexes, task, call)).finish()
            }
            Form::Blocking => linux::syscall(&self.futexes, task, call),
        }
    }

    /// A new task, asleep in a system call.
    #[track_caller]
    pub fn asleep_in(&self, call: Call) -> Sleeper<Outcome> {
        self.syscall(&self.task(), call).asleep()
    }

    /// The address of a structure of equally wide fields.
    pub fn record(&self, size: Size, fields: &[u64]) -> usize {
        let page = self.page();
        for (index, &field) in fields.iter().enumerate() {
            self.space.store(page.offset(index * size.bytes()), size, field).unwrap();
        }
        page.0
    }

    pub fn timespec(&self, seconds: i64, nanos: i64) -> usize {
        self.record(Size::U64, &[seconds, nanos].map(i64::cast_unsigned))
    }

    /// An array of `struct futex_waitv`, from each one's value, address and flags.
    pub fn entries(&self, entries: &[(u64, usize, usize)]) -> usize {
        let flags = |flags| if cfg!(target_endian = "little") { flags } else { flags << 32 };
        let fields =
            entries.iter().flat_map(|entry| [entry.0, entry.1 as u64, flags(entry.2 as u64)]);
        self.record(Size::U64, &fields.collect::<Vec<_>>())
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in the {:?} form", self.form);
        } else {
            assert!(self.futexes.is_idle(), "something is left in the {:?} form", self.form);
        }
    }
}

/// A system call whose other registers are zero.
pub fn call<const N: usize>(syscall: linux::Syscall, args: [usize; N]) -> Call {
    Call::new(syscall, std::array::from_fn(|index| args.get(index).copied().unwrap_or(0)))
}

pub fn futex<const N: usize>(args: [usize; N]) -> Call {
    call(linux::Syscall::Futex, args)
}

/// The last argument of `FUTEX_WAKE_OP`.
pub fn packed_op(update: usize, operand: isize, condition: usize, comparand: isize) -> usize {
    let twelve_bits = |value: isize| value.cast_unsigned() & 0xfff;
    update << 28 | condition << 24 | twelve_bits(operand) << 12 | twelve_bits(comparand)
}
