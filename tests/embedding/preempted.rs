//! Seeded runs of every call on the graph, each preempted by others wherever it holds no lock.
//!
//! It all runs on one thread, so a seed always runs the same way. `KFUTEX_CASES` makes more runs.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::iter::successors;
use std::pin::Pin;

use kfutex::zircon::{self, Owner, Status, TIME_INFINITE};
use kfutex::{Error, Futexes, Priority, Result, Task, UserAddr, Word};

use crate::kernel::Async;
use crate::stage::{Hook, Lock, Stage, holds_lock, observe};
use crate::support::Job;
use crate::support::abi::OWNER_DIED;

const SEATS: usize = 6;
const WORDS: usize = 3;
/// How many calls can be under way at once.
const DEPTH: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Awaits {
    Lock(usize),
    /// A requeue to the first lock.
    Condition,
    Zircon,
}

type Wait<'a> = Job<Pin<Box<dyn Future<Output = Result<()>> + 'a>>>;

/// A task. A new one takes the seat of one that dies.
struct Seat<'a> {
    task: RefCell<Async>,
    /// It is borrowed while the task is in a call.
    wait: RefCell<Option<Wait<'a>>>,
    awaits: Cell<Option<Awaits>>,
    is_dead: Cell<bool>,
}

struct Run<'a> {
    futexes: &'a Futexes<Async, Lock>,
    stage: &'a Stage,
    rng: RefCell<fastrand::Rng>,
    seats: [Seat<'a>; SEATS],
    locks: [UserAddr; WORDS],
    named: [UserAddr; WORDS],
    condition: Word,
    /// The seat that was last told that it has each lock, until it starts to unlock.
    holders: [Cell<Option<usize>>; WORDS],
    seen: &'a RefCell<BTreeSet<String>>,
}

impl<'a> Run<'a> {
    fn roll(&self, sides: usize) -> usize {
        self.rng.borrow_mut().usize(..sides)
    }

    fn task(&self, seat: usize) -> Async {
        self.seats[seat].task.borrow().clone()
    }

    /// The seat that the kernel has been told that `seat` waits for.
    fn owner_of(&self, seat: &usize) -> Option<usize> {
        let owner = self.seats[*seat].task.borrow().blocked_on()?;
        let seat = self.seats.iter().position(|it| it.task.borrow().thread().id() == owner);
        Some(seat.expect("a task waits for one that is gone"))
    }

    fn act(&self, depth: usize) {
        let preempt = |hook| {
            if matches!(hook, Hook::Unlocked) {
                let is_endless =
                    |seat| successors(Some(seat), |it| self.owner_of(it)).nth(SEATS).is_some();
                assert!(!(0..SEATS).any(is_endless), "the reported owners form a cycle");
            }
            let is_step = matches!(hook, Hook::Lock(_) | Hook::Returned) && !holds_lock();
            if is_step && depth < DEPTH && self.roll(6 * depth) == 0 {
                (0..=self.roll(4)).for_each(|_| self.act(depth + 1));
            }
        };
        let seat = self.roll(SEATS);
        observe(preempt, || self.act_on(seat, &self.task(seat)));
    }

    fn act_on(&self, seat: usize, task: &Async) {
        let it = &self.seats[seat];
        match (self.roll(100), it.wait.try_borrow_mut()) {
            _ if it.is_dead.get() => {}
            (0, _) => {
                it.is_dead.set(true);
                self.futexes.withdraw(task);
            }
            (1..12, _) => {
                task.set_priority(Priority(self.roll(6) as u16));
                self.futexes.priority_changed(task);
            }
            (_, Err(_)) => {}
            (roll, Ok(mut wait)) => {
                if wait.is_none() {
                    *wait = self.call(seat, task);
                } else if roll < 20 {
                    task.signal();
                    self.finish(seat, wait.as_mut().unwrap().poll_unprompted());
                    task.clear_signal();
                }
                self.poll(seat, &mut wait);
            }
        }
    }

    fn poll(&self, seat: usize, wait: &mut Option<Wait<'a>>) {
        if self.seats[seat].awaits.get().is_some() {
            self.finish(seat, wait.as_mut().unwrap().poll());
        }
        wait.take_if(|_| self.seats[seat].awaits.get().is_none());
    }

    /// Makes a call, or returns its future.
    fn call(&self, seat: usize, task: &Async) -> Option<Wait<'a>> {
        let (futexes, at, me) = (self.futexes, self.roll(WORDS), task.clone());
        let [lock, first] = [at, 0].map(|at| Word::private(self.locks[at]));
        let (named, other) = (self.named[at], self.named[(at + 1) % WORDS]);
        let (owner, watch) = (self.task(self.roll(SEATS)), self.condition.holds(0));
        let start = |awaits, wait: Pin<Box<dyn Future<Output = Result<()>> + 'a>>| {
            self.seats[seat].awaits.set(Some(awaits));
            Some(Job::new(wait))
        };
        let zircon = |status| assert!([Status::OK, Status::INVALID_ARGS].contains(&status));
        match self.roll(40) {
            0..30 if self.holders[at].get() == Some(seat) => {
                self.holders[at].set(None);
                self.judge(seat, "unlock", futexes.unlock_pi(task, lock), &[]);
            }
            0..14 => {
                return start(
                    Awaits::Lock(at),
                    Box::pin(async move { futexes.lock_pi_async(&me, lock, None).await }),
                );
            }
            14..16 => {
                let errors = [Error::Busy, Error::NoSuchTask];
                if self.judge(seat, "trylock", futexes.try_lock_pi(task, lock), &errors) {
                    self.take(seat, at);
                }
            }
            16..19 if self.holders[0].get() != Some(seat) => {
                return start(
                    Awaits::Condition,
                    Box::pin(async move {
                        futexes.wait_requeue_pi_async(&me, watch, first, None).await
                    }),
                );
            }
            16..23 => {
                let result = futexes.requeue_pi(task, watch, first, at).map(drop);
                self.judge(seat, "requeue", result, &[Error::Deadlock, Error::NoSuchTask]);
            }
            23..32 => {
                let wait = async move {
                    match zircon::wait_async(
                        futexes,
                        &me,
                        named,
                        0,
                        Owner::Thread(&owner),
                        TIME_INFINITE,
                    )
                    .await
                    {
                        Status::OK => Ok(()),
                        Status::INVALID_ARGS => Err(Error::Invalid),
                        Status::INTERNAL_INTR_RETRY => Err(Error::Interrupted),
                        status => panic!("{status:?}"),
                    }
                };
                return start(Awaits::Zircon, Box::pin(wait));
            }
            32..34 => zircon(zircon::wake(futexes, task, named, self.roll(3) as u32)),
            34..36 => zircon(zircon::wake_single_owner(futexes, task, named)),
            36..38 => {
                zircon(zircon::requeue(futexes, task, named, 0, 0, other, 2, Owner::Thread(&owner)))
            }
            38 => zircon(zircon::requeue_single_owner(
                futexes,
                task,
                named,
                0,
                other,
                1,
                Owner::Thread(&owner),
            )),
            _ => {
                self.seats[seat].is_dead.set(true);
                futexes.exit(task);
            }
        }
        None
    }

    /// Whether a call succeeded. Nobody hears what a dead task is told.
    fn judge(&self, seat: usize, call: &str, result: Result<()>, errors: &[Error]) -> bool {
        if self.seats[seat].is_dead.get() {
            return false;
        }
        assert!(result.err().is_none_or(|error| errors.contains(&error)), "{call}: {result:?}");
        self.seen.borrow_mut().insert(format!("{call}: {result:?}"));
        result.is_ok()
    }

    fn finish(&self, seat: usize, result: Option<Result<()>>) {
        use Error::*;
        let Some(result) = result else { return };
        let (call, errors, lock) = match self.seats[seat].awaits.take().unwrap() {
            Awaits::Lock(at) => ("lock", &[Interrupted, Deadlock, NoSuchTask][..], Some(at)),
            Awaits::Condition => ("condition", &[Interrupted, Busy, Deadlock][..], Some(0)),
            Awaits::Zircon => ("Zircon", &[Interrupted, Invalid][..], None),
        };
        if self.judge(seat, call, result, errors)
            && let Some(at) = lock
        {
            self.take(seat, at);
        }
    }

    fn take(&self, seat: usize, at: usize) {
        let before = self.holders[at].replace(Some(seat));
        assert!(
            before.is_none_or(|it| it == seat || self.seats[it].is_dead.get()),
            "a lock has two owners"
        );
        assert_eq!(self.stage.get(self.locks[at]) % OWNER_DIED, self.task(seat).tid());
    }

    /// With no call under way, each priority follows from who waits for whom.
    fn check_priorities(&self) {
        let mut due = [0; SEATS];
        for seat in 0..SEATS {
            let waits = self.seats[seat].awaits.get().is_some() && !self.seats[seat].is_dead.get();
            assert!(waits || self.owner_of(&seat).is_none(), "a task that runs is blocked");
            for ahead in successors(Some(seat), |it| self.owner_of(it)) {
                due[ahead] = due[ahead].max(self.task(seat).priority().0);
            }
        }
        assert_eq!(std::array::from_fn(|seat| self.task(seat).runs_at()), due);
    }

    /// Replaces the dead, and runs whoever has been woken. Each locker then waits for a holder.
    fn settle(&self) {
        for (seat, it) in self.seats.iter().enumerate() {
            if it.is_dead.take() {
                self.holders
                    .iter()
                    .for_each(|holder| holder.set(holder.get().filter(|it| *it != seat)));
                it.awaits.set(None);
                it.wait.take();
                it.task.replace(Async::new(self.stage.space.thread()));
            }
        }
        (0..SEATS).for_each(|seat| self.poll(seat, &mut self.seats[seat].wait.borrow_mut()));
        for (seat, it) in self.seats.iter().enumerate() {
            if let Some(Awaits::Lock(at)) = it.awaits.get() {
                let holder = self.holders[at].get().expect("a locker is stranded");
                assert_eq!(self.owner_of(&seat), Some(holder));
            }
        }
        for (lock, holder) in self.locks.iter().zip(&self.holders) {
            let named = self.stage.get(*lock) % OWNER_DIED;
            match holder.get() {
                Some(seat) => assert_eq!(named, self.task(seat).tid()),
                None => {
                    assert!(
                        (0..SEATS).all(|seat| self.task(seat).tid() != named),
                        "a lock is lost"
                    );
                    self.stage.set(*lock, 0);
                }
            }
        }
    }
}

fn play(seed: u64, seen: &RefCell<BTreeSet<String>>) {
    let stage = &Stage::new();
    let builder = Stage::builder().buckets(1 << (seed % 3)).owner_locks(seed as usize % 4);
    let futexes = &builder.build().unwrap();
    let seat = |_| Seat {
        task: Async::new(stage.space.thread()).into(),
        wait: None.into(),
        awaits: None.into(),
        is_dead: false.into(),
    };
    let (rng, seats) = (fastrand::Rng::with_seed(seed).into(), std::array::from_fn(seat));
    let (locks, named, [condition]) = (stage.pages(), stage.pages(), stage.words());
    let run = Run {
        futexes,
        stage,
        rng,
        seats,
        locks,
        named,
        condition,
        holders: Default::default(),
        seen,
    };
    for _ in 0..100 {
        run.act(1);
        run.check_priorities();
        if run.roll(3) == 0 {
            run.settle();
        }
    }
    drop(run);
    assert!(futexes.is_idle());
}

#[test]
fn no_lock_has_two_owners_or_none_no_boost_is_wrong_and_no_cycle_is_reported() {
    let default = if cfg!(miri) { 1 } else { 300 };
    let cases = std::env::var("KFUTEX_CASES").map_or(default, |cases| cases.parse().unwrap());
    let seen = RefCell::default();
    let fails = |seed: &u64| {
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| play(*seed, &seen))).is_err()
    };
    assert_eq!(Vec::from_iter((0..cases).filter(fails).take(10)), [0; 0], "these seeds fail");
    for result in [
        "lock: Ok(())",
        "lock: Err(Deadlock)",
        "condition: Ok(())",
        "requeue: Err(Deadlock)",
        "Zircon: Ok(())",
    ] {
        assert!(cfg!(miri) || seen.borrow().contains(result), "no run came to `{result}`");
    }
}
