//! Who may be queued where, kept only to tell when Linux's answer is not determined.

use kfutex::Task;

use super::layout::{THREADS, canonical};
use super::library::Library;
use super::settle::State;
use super::step::{Entry, Fourth, Op, Step, command};
use crate::support::abi::*;

/// Equal keys are one futex.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Key {
    pub addr: usize,
    pub is_private: bool,
}

impl Key {
    /// `flags` are those of `futex` or of futex2, whose private bit is the same.
    pub fn new(addr: usize, flags: usize) -> Self {
        let is_private = flags & PRIVATE != 0;
        Self { addr: if is_private { addr } else { canonical(addr) }, is_private }
    }

    fn of(entry: &Entry) -> Self {
        Self::new(entry.addr, entry.flags)
    }
}

/// The futexes that a call names, in order.
pub fn keys(op: &Op) -> Vec<Key> {
    match *op {
        Op::Futex { op, addr, addr2, .. } => match command(op) {
            REQUEUE | CMP_REQUEUE | WAKE_OP | WAIT_REQUEUE_PI | CMP_REQUEUE_PI => {
                vec![Key::new(addr, op), Key::new(addr2, op)]
            }
            _ => vec![Key::new(addr, op)],
        },
        Op::Waitv { ref entries, .. } => entries.iter().map(Key::of).collect(),
        Op::Requeue { ref entries, .. } => entries.iter().map(Key::of).collect(),
        Op::Wait { ref entry, .. } | Op::Wake { ref entry, .. } => vec![Key::of(entry)],
        Op::SetRobustList { .. } | Op::GetRobustList { .. } | Op::SetTidAddress { .. } => vec![],
    }
}

/// The source, target and move count of a plain requeue that may move someone.
pub fn movement(op: &Op) -> Option<(Key, Key, i32)> {
    let moves = match *op {
        Op::Requeue { moves, .. } => moves,
        Op::Futex { op, fourth: Fourth::Count(moves), .. }
            if matches!(command(op), REQUEUE | CMP_REQUEUE) =>
        {
            moves
        }
        _ => return None,
    };
    let [from, to] = keys(op)[..] else { return None };
    (moves > 0 && from != to).then_some((from, to, moves))
}

fn is_lock(op: &Op) -> bool {
    matches!(op.name(), "LOCK_PI" | "LOCK_PI2")
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Plain,
    /// In line for a PI lock.
    Lock,
    /// Waiting for a requeue to this PI lock.
    RequeuePi(Key),
}

pub struct Sleeper {
    pub thread: usize,
    pub op: Op,
    pub kind: Kind,
    /// Every futex that it may be queued on.
    pub keys: Vec<Key>,
    /// The step at which it queued, and the last at which it may have been moved.
    pub arrived: usize,
    pub moved: usize,
    /// Its own priority when it queued.
    pub priority: u16,
    /// Whether it is a PI waiter that may have had another effective priority since.
    pub has_shifted: bool,
}

#[derive(Default)]
pub struct Ledger {
    sleepers: [Option<Sleeper>; THREADS],
    /// Each thread's child-TID word.
    pub tid_addresses: [usize; THREADS],
    /// Whether each thread has had waiters ever since a PI lock was handed to it.
    pub was_handed_waiters: [bool; THREADS],
    /// Whether a task has had waiters on two locks, of whom one has shifted. From then on Linux
    /// may hold a stale priority.
    pub may_be_stale: bool,
    now: usize,
}

impl Ledger {
    pub fn sleeper(&self, thread: usize) -> Option<&Sleeper> {
        self.sleepers[thread].as_ref()
    }

    pub fn sleepers(&self) -> impl Iterator<Item = &Sleeper> + Clone {
        self.sleepers.iter().flatten()
    }

    pub fn on(&self, key: Key) -> impl Iterator<Item = &Sleeper> + Clone {
        self.sleepers().filter(move |sleeper| sleeper.keys.contains(&key))
    }

    pub fn record(&mut self, step: &Step, states: &[State; THREADS], library: &Library) {
        self.now += 1;
        match *step {
            Step::Call(ref call) => {
                if let Op::SetTidAddress { addr } = call.op {
                    self.tid_addresses[call.thread] = addr;
                }
                self.note_movement(&call.op, states[call.thread]);
                self.queue(call.thread, call.op.clone(), library);
            }
            // If it is still asleep, it has started its call again.
            Step::Signal { thread, .. } => {
                let op = self.sleepers[thread].take().unwrap().op;
                self.queue(thread, op, library);
            }
            Step::Exit { thread } => self.tid_addresses[thread] = 0,
            _ => {}
        }
        for (thread, task) in library.threads.iter().enumerate() {
            let was_in_line = self.sleeper(thread).is_some_and(|it| it.kind == Kind::Lock);
            self.was_handed_waiters[thread] |= was_in_line && states[thread] == State::Returned(0);
            self.was_handed_waiters[thread] &=
                library.threads.iter().any(|it| it.blocked_on() == Some(task.id()));
        }
        // A locker that gives up at once has raised its chain of owners in passing.
        let raised_in_passing = matches!(step, Step::Call(call) if is_lock(&call.op)
            && states[call.thread] == State::Returned(-ETIMEDOUT)
            && library.threads[call.thread].effective_priority().0 > 0);
        for ((slot, state), task) in self.sleepers.iter_mut().zip(states).zip(&library.threads) {
            slot.take_if(|_| *state != State::Asleep);
            let Some(sleeper) = slot.as_mut().filter(|it| it.kind != Kind::Plain) else { continue };
            sleeper.has_shifted |=
                raised_in_passing || task.effective_priority().0 != sleeper.priority;
            if let (Kind::RequeuePi(lock), Some(_)) = (sleeper.kind, task.blocked_on()) {
                (sleeper.kind, sleeper.keys, sleeper.moved) = (Kind::Lock, vec![lock], self.now);
            }
        }
        let owner = |it: &Sleeper| library.threads[it.thread].blocked_on();
        let has_rival = |it: &Sleeper| {
            self.sleepers().any(|other| owner(other) == owner(it) && other.keys != it.keys)
        };
        let is_stale =
            self.sleepers().any(|it| it.has_shifted && owner(it).is_some() && has_rival(it));
        self.may_be_stale |= is_stale;
    }

    fn queue(&mut self, thread: usize, op: Op, library: &Library) {
        let mut keys = keys(&op);
        let kind = match op.name() {
            _ if is_lock(&op) => Kind::Lock,
            "WAIT_REQUEUE_PI" => Kind::RequeuePi(keys.remove(1)),
            _ => Kind::Plain,
        };
        let (arrived, priority) = (self.now, library.threads[thread].priority().0);
        self.sleepers[thread] = Some(Sleeper {
            thread,
            op,
            kind,
            keys,
            arrived,
            moved: arrived,
            priority,
            has_shifted: false,
        });
    }

    fn note_movement(&mut self, op: &Op, state: State) {
        let (Some((from, to, moves)), State::Returned(result)) = (movement(op), state) else {
            return;
        };
        // A requeue that meets a PI waiter fails, with those ahead of it moved.
        let may_stop = result == -EINVAL && self.on(from).any(|it| it.kind != Kind::Plain);
        if result <= 0 && !may_stop {
            return;
        }
        let moved_all = result > 0 && result < moves as isize;
        for sleeper in self.sleepers.iter_mut().flatten() {
            if sleeper.kind == Kind::Plain && sleeper.keys.contains(&from) {
                let entries = sleeper.keys.iter().filter(|key| **key == from).count();
                sleeper.keys.retain(|key| !moved_all || *key != from);
                sleeper.keys.extend(std::iter::repeat_n(to, entries));
                sleeper.moved = self.now;
            }
        }
    }
}
