//! Each operation, in a state that sends it down its longest paths.

use std::time::Duration;

use kfutex::linux::{Call, Syscall};
use kfutex::zircon::{self, Status, TIME_INFINITE};
use kfutex::{Priority, Task, UserAddr, Width};

use crate::stage::*;
use crate::support::abi::{self, *};

/// The form of a call's result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Abi {
    Linux,
    Zircon,
    /// It cannot fail, and does what it can.
    Kernel,
}

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub abi: Abi,
    pub arrange: fn(&Stage),
    pub act: fn(&Stage) -> isize,
    /// What happens while the actor sleeps.
    pub meanwhile: Option<fn(&Stage)>,
    /// What `act` returns when nothing goes wrong.
    pub result: isize,
}

const fn case(name: &'static str, arrange: fn(&Stage), act: fn(&Stage) -> isize) -> Case {
    Case { name, abi: Abi::Linux, arrange, act, meanwhile: None, result: 0 }
}

impl Case {
    const fn giving(self, result: isize) -> Self {
        Self { result, ..self }
    }

    const fn on(self, abi: Abi) -> Self {
        Self { abi, ..self }
    }

    const fn until(self, meanwhile: fn(&Stage)) -> Self {
        Self { meanwhile: Some(meanwhile), ..self }
    }
}

const TIMED: [usize; 4] = [0, TIMEOUT.0, 0, 0];
const MASK: usize = 0xffff_ffff;
const MONOTONIC: usize = 1;
const SECOND: i64 = 1_000_000_000;

pub const CASES: &[Case] = &[
    case("wait", plain, wait).until(wake_all),
    case("wait that times out", plain, wait).until(pass_time).giving(-ETIMEDOUT),
    case("wait that is interrupted", plain, wait).until(signal).giving(-EINTR),
    case("wait that mismatches", plain, |s| futex(s, WAIT, A, [1, 0, 0, 0])).giving(-EAGAIN),
    case("futex_wait with a hint", plain, wait_with_hint).until(pass_time).giving(-ETIMEDOUT),
    case("waitv of two", vector, |s| waitv(s, 2)).until(wake_all).giving(1),
    case("waitv of four", vector, |s| waitv(s, 4)).until(wake_all).giving(3),
    case("wake of one", plain, |s| futex(s, WAKE, A, [1, 0, 0, 0])).giving(1),
    case("wake of many", plain, |s| futex(s, WAKE_BITSET, A, [ALL, 0, 0, 1])).giving(10),
    case("wake of a crowd", crowd, |s| futex(s, WAKE, A, [ALL, 0, 0, 0])).giving(CROWD),
    case("requeue of a crowd", crowd, |s| futex(s, REQUEUE, A, [17, ALL, B.0, 0])).giving(CROWD),
    case("futex_wake with a hint", plain, wake_with_hint),
    case("requeue", plain, |s| futex(s, REQUEUE, A, [2, 3, B.0, 0])).giving(5),
    case("compared requeue", plain, |s| futex(s, CMP_REQUEUE, A, [5, ALL, B.0, 0])).giving(10),
    case("futex_requeue", vector, |s| linux(s, Syscall::FutexRequeue, [INPUT.0, 0, 1, 1, 0, 0]))
        .giving(2),
    case("wake_op", plain, |s| futex(s, WAKE_OP, A, [6, 2, B.0, 1 << 28 | 5 << 12])).giving(8),
    case("get_robust_list", robust_plain, get_robust_list),
    case("robust unlock", plain, robust_unlock).giving(1),
    case("lock of a free word", |_| (), lock),
    case("lock of a held word", |s| s.give(LOCK, OTHER), lock).until(other_unlocks),
    case("lock behind a chain", chain, lock).until(pass_time).giving(-ETIMEDOUT),
    case("lock that is interrupted", chain, lock).until(signal).giving(-EINTR),
    case("lock that is inherited", |s| held_by(s, OTHER, 1), lock).until(other_exits),
    case("trylock of a free word", |_| (), |s| futex(s, TRYLOCK_PI, LOCK, [0; 4])),
    case("trylock of a held word", chain, |s| futex(s, TRYLOCK_PI, LOCK, [0; 4])).giving(-EAGAIN),
    case("unlock alone", |s| s.give(LOCK, ACTOR), |s| futex(s, UNLOCK_PI, LOCK, [0; 4])),
    case("unlock", |s| held_by(s, ACTOR, 7), |s| futex(s, UNLOCK_PI, LOCK, [0; 4])),
    case("steal", handed_over, lock),
    case("trylock that steals", handed_over, |s| futex(s, TRYLOCK_PI, LOCK, [0; 4])),
    case("wait for a requeue", condvar, wait_requeue).until(|s| _ = broadcast(s, OTHER)),
    case("wait for a requeue that times out in line", held_condvar, wait_requeue)
        .until(|s| {
            broadcast(s, OTHER);
            pass_time(s);
        })
        .giving(-ETIMEDOUT),
    case("wait for a requeue that inherits", held_condvar, wait_requeue).until(|s| {
        broadcast(s, OTHER);
        other_exits(s);
    }),
    case("requeue to a free lock", condvar, |s| broadcast(s, ACTOR)).giving(3),
    case("requeue to a held lock", held_condvar, |s| broadcast(s, ACTOR)).giving(3),
    case("Zircon wait", named, |s| named_wait(s, A, Some(OTHER)))
        .on(Abi::Zircon)
        .until(|s| _ = zircon::wake(&s.futexes, &s.tasks[OTHER], A, u32::MAX)),
    case("Zircon wait that times out", named, |s| named_wait(s, B, Some(OTHER)))
        .on(Abi::Zircon)
        .until(pass_time)
        .giving(Status::TIMED_OUT.0 as isize),
    case("Zircon wait without an owner", named, |s| named_wait(s, A, None))
        .on(Abi::Zircon)
        .until(signal)
        .giving(Status::INTERNAL_INTR_RETRY.0 as isize),
    case("Zircon wait that closes a cycle", named, |s| named_wait(s, CONDVAR, Some(OTHER + 1)))
        .on(Abi::Zircon)
        .until(pass_time)
        .giving(Status::TIMED_OUT.0 as isize),
    case("Zircon wake", named, |s| raw(zircon::wake(&s.futexes, &s.tasks[ACTOR], A, 5)))
        .on(Abi::Zircon),
    case("Zircon wake of a crowd", named_crowd, |s| {
        raw(zircon::wake(&s.futexes, &s.tasks[ACTOR], A, 17))
    })
    .on(Abi::Zircon),
    case("Zircon wake of an owner", named, wake_single_owner).on(Abi::Zircon),
    case("Zircon requeue", named, named_requeue).on(Abi::Zircon),
    case("Zircon requeue with an owner woken", named, requeue_single_owner).on(Abi::Zircon),
    case("Zircon get_owner", named, get_owner).on(Abi::Zircon),
    case("exit with robust locks", robust_plain, exit).on(Abi::Kernel),
    case("exit with robust PI locks", robust_pi, exit).on(Abi::Kernel),
    case("exit as a Zircon owner", named, exit).on(Abi::Kernel),
    case("exec", robust_pi, exec).on(Abi::Kernel),
    case("withdrawal", chain, withdraw).on(Abi::Kernel),
    case("raised priority", chain, |s| reprioritise(s, 9)).on(Abi::Kernel),
    case("lowered priority", chain, |s| reprioritise(s, 0)).on(Abi::Kernel),
];

// States.

/// More waiters than one batch of a wake.
const CROWD: isize = 19;

fn crowd(s: &Stage) {
    for index in 0..CROWD {
        s.sleeper(index as u16 % 2, s.futex(WAIT, A, [0; 4]));
    }
}

fn named_crowd(s: &Stage) {
    for _ in 0..CROWD {
        s.sleeper(3, Request::Zircon(A, Some(ACTOR), TIME_INFINITE));
    }
}

/// Ten waiters on `A`, and two on `B`.
fn plain(s: &Stage) {
    for (index, word) in [A; 10].into_iter().chain([B; 2]).enumerate() {
        s.sleeper(index as u16 % 3, s.futex(WAIT, word, [0; 4]));
    }
}

fn vector(s: &Stage) {
    plain(s);
    let entry = |word: UserAddr| [0, word.0 as u64, (SIZE_U32 | s.scope()) as u64];
    s.write(INPUT, [A, B, CONDVAR, A].map(entry).as_flattened());
}

/// Three waiters for `LOCK`, the most urgent at `priority`.
fn held_by(s: &Stage, owner: usize, priority: u16) {
    s.give(LOCK, owner);
    for priority in [0, priority, priority - 1] {
        s.sleeper(priority, s.futex(LOCK_PI, LOCK, [0; 4]));
    }
}

/// The pending owner of `LOCK` is less urgent than the actor.
fn handed_over(s: &Stage) {
    held_by(s, OTHER, 1);
    other_unlocks(s);
}

/// The owner of `LOCK`, which has waiters, waits for a lock of `OTHER`.
fn chain(s: &Stage) {
    s.give(LOCK_2, OTHER);
    held_by(s, s.sleeper(0, s.futex(LOCK_PI, LOCK_2, [0; 4])), 1);
}

fn condvar(s: &Stage) {
    for priority in [1, 0, 1] {
        s.sleeper(priority, s.futex(WAIT_REQUEUE_PI, CONDVAR, [0, 0, LOCK.0, 0]));
    }
}

fn held_condvar(s: &Stage) {
    s.give(LOCK, OTHER);
    condvar(s);
}

/// The actor owns `A`, and the first waiter on `A` owns `B`.
fn named(s: &Stage) {
    for priority in [1, 5, 4, 0, 0, 3, 0] {
        s.sleeper(priority, Request::Zircon(A, Some(ACTOR), TIME_INFINITE));
    }
    for priority in [6, 1] {
        s.sleeper(priority, Request::Zircon(B, Some(OTHER + 1), TIME_INFINITE));
    }
}

/// `LOCK` is on the actor's list and `LOCK_2` is pending. `A` is its child-TID word.
fn robust(s: &Stage, pi: u64) {
    let (head, entry) = (INPUT.0 as u64, INPUT.0 as u64 + 24);
    s.write(INPUT, &[entry | pi, LOCK.0 as u64 - entry, (entry + 8) | pi, head]);
    s.tasks[ACTOR].state().set_robust_list(Width::Bits64, INPUT);
    s.sleeper(0, s.futex(WAIT, A, [0; 4]));
    s.tasks[ACTOR].state().set_clear_child_tid(A);
    s.give(A, ACTOR);
}

fn robust_plain(s: &Stage) {
    let held = Task::id(&s.tasks[ACTOR]).0 | u64::from(abi::WAITERS);
    for lock in [LOCK, LOCK, LOCK_2] {
        s.write(lock, &[held]);
        s.sleeper(0, s.futex(WAIT, lock, [held as usize, 0, 0, 0]));
    }
    robust(s, 0);
}

fn robust_pi(s: &Stage) {
    held_by(s, ACTOR, 7);
    s.give(LOCK_2, ACTOR);
    s.sleeper(8, s.futex(LOCK_PI, LOCK_2, [0; 4]));
    robust(s, 1);
}

// The actor's calls.

fn futex(s: &Stage, op: usize, word: UserAddr, args: [usize; 4]) -> isize {
    s.call(ACTOR, s.futex(op, word, args))
}

fn linux(s: &Stage, syscall: Syscall, args: [usize; 6]) -> isize {
    s.call(ACTOR, Request::Linux(Call::new(syscall, args)))
}

fn raw(status: Status) -> isize {
    status.0 as isize
}

fn wait(s: &Stage) -> isize {
    futex(s, WAIT, A, TIMED)
}

fn wait_with_hint(s: &Stage) -> isize {
    let flags = SIZE_U32 | NUMA | MPOL | s.scope();
    linux(s, Syscall::FutexWait, [HINTED.0, 0, MASK, flags, TIMEOUT.0, MONOTONIC])
}

fn wake_with_hint(s: &Stage) -> isize {
    linux(s, Syscall::FutexWake, [HINTED.0, MASK, 1, SIZE_U32 | NUMA | s.scope(), 0, 0])
}

fn waitv(s: &Stage, count: usize) -> isize {
    linux(s, Syscall::FutexWaitv, [INPUT.0, count, 0, TIMEOUT.0, MONOTONIC, 0])
}

fn get_robust_list(s: &Stage) -> isize {
    let actor = s.tasks[ACTOR].thread().id().0 as usize;
    linux(s, Syscall::GetRobustList, [actor, OUTPUT.0, OUTPUT.0 + 8, 0, 0, 0])
}

fn robust_unlock(s: &Stage) -> isize {
    futex(s, WAKE | ROBUST_UNLOCK, A, [1, 0, OUTPUT.0, 0])
}

fn lock(s: &Stage) -> isize {
    futex(s, LOCK_PI2, LOCK, TIMED)
}

fn wait_requeue(s: &Stage) -> isize {
    futex(s, WAIT_REQUEUE_PI, CONDVAR, [0, TIMEOUT.0, LOCK.0, 0])
}

fn broadcast(s: &Stage, task: usize) -> isize {
    s.call(task, s.futex(CMP_REQUEUE_PI, CONDVAR, [1, ALL, LOCK.0, 0]))
}

fn named_wait(s: &Stage, word: UserAddr, owner: Option<usize>) -> isize {
    s.call(ACTOR, Request::Zircon(word, owner, SECOND))
}

fn wake_single_owner(s: &Stage) -> isize {
    raw(zircon::wake_single_owner(&s.futexes, &s.tasks[ACTOR], A))
}

fn named_requeue(s: &Stage) -> isize {
    raw(zircon::requeue(&s.futexes, &s.tasks[ACTOR], A, 1, 0, B, 2, s.owner(Some(OTHER))))
}

fn requeue_single_owner(s: &Stage) -> isize {
    raw(zircon::requeue_single_owner(&s.futexes, &s.tasks[ACTOR], A, 0, B, 2, s.owner(Some(OTHER))))
}

fn get_owner(s: &Stage) -> isize {
    raw(zircon::get_owner(&s.futexes, &s.tasks[ACTOR], A, OUTPUT))
}

fn exit(s: &Stage) -> isize {
    s.futexes.exit(&s.tasks[ACTOR]);
    0
}

fn exec(s: &Stage) -> isize {
    s.futexes.exec(&s.tasks[ACTOR]);
    0
}

/// Withdraws the task in the middle of `chain`.
fn withdraw(s: &Stage) -> isize {
    s.kill(OTHER + 1);
    0
}

/// Changes the priority of the most urgent waiter of `chain`.
fn reprioritise(s: &Stage, priority: u16) -> isize {
    let waiter = &s.tasks[OTHER + 3];
    waiter.set_priority(Priority(priority));
    s.futexes.priority_changed(waiter);
    0
}

// What happens meanwhile.

fn wake_all(s: &Stage) {
    for word in [A, B] {
        s.call(OTHER, s.futex(WAKE, word, [ALL, 0, 0, 0]));
    }
}

fn pass_time(s: &Stage) {
    s.machine.advance(Duration::from_secs(1));
}

fn signal(s: &Stage) {
    s.tasks[ACTOR].signal();
}

fn other_unlocks(s: &Stage) {
    s.call(OTHER, s.futex(UNLOCK_PI, LOCK, [0; 4]));
}

fn other_exits(s: &Stage) {
    s.futexes.exit(&s.tasks[OTHER]);
}
