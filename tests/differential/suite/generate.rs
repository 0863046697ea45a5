//! Chooses each step from a seed and from where the round stands.

use kfutex::Width;

use super::bench::{Bench, Feature};
use super::dice::Dice;
use super::layout::*;
use super::round::Round;
use super::rules::OWNER;
use super::step::{Abi, Entry, Fourth, List, Op, Request, Step, Value, Who};
use crate::support::abi::*;

/// The families of steps. A round favours a few.
#[derive(Clone, Copy, PartialEq)]
enum Theme {
    Plain,
    Futex2,
    Lock,
    RequeuePi,
    Robust,
}

use Theme::*;

const MIXES: [&[Theme]; 10] = [
    &[Plain],
    &[Futex2],
    &[Plain, Futex2],
    &[Lock],
    &[Lock, RequeuePi],
    &[Lock, RequeuePi, RequeuePi],
    &[Plain, Robust],
    &[Lock, Lock, Robust],
    &[Plain, Lock, RequeuePi],
    &[Plain, Futex2, Lock, RequeuePi, Robust],
];

pub struct Generator<'a> {
    dice: Dice<'a>,
    bench: &'a Bench,
    themes: &'static [Theme],
    has_priorities: bool,
    has_robust_unlocks: bool,
    /// The rest of a plan of several steps, last first.
    plan: Vec<Step>,
    /// The caller of the step being chosen, and whether another thread stays awake.
    thread: usize,
    abi: Abi,
    may_sleep: bool,
}

impl<'a> Generator<'a> {
    pub fn new(bench: &'a Bench, seed: u64) -> Self {
        let mut dice = Dice::new(bench, seed);
        Self {
            themes: dice.pick(&MIXES),
            has_priorities: dice.chance(60) && bench.has(Feature::RealTime),
            has_robust_unlocks: seed % 8 == 7,
            dice,
            bench,
            plan: Vec::new(),
            thread: 0,
            abi: Abi::Native,
            may_sleep: true,
        }
    }

    pub fn next(&mut self, round: &Round<'_>) -> Step {
        if let Some(step) = self.plan.pop() {
            return step;
        }
        let (awake, asleep): (Vec<_>, Vec<_>) =
            (0..THREADS).partition(|&thread| round.ledger.sleeper(thread).is_none());
        let anyone = self.dice.rng.usize(..THREADS);
        if awake.is_empty() {
            return Step::Exit { thread: anyone };
        }
        (self.thread, self.may_sleep) = (self.dice.pick(&awake), awake.len() > 1);
        self.abi = self.dice.abi();
        let has_pi = self.bench.has(Feature::Pi);
        match (self.dice.rng.u32(..100), self.dice.pick(self.themes)) {
            (0..5, _) if !asleep.is_empty() => {
                Step::Signal { thread: self.dice.pick(&asleep), restarts: self.dice.chance(50) }
            }
            (5..7, _) => Step::Exit { thread: anyone },
            (7..15, _) if self.has_priorities => {
                Step::Prioritize { thread: anyone, priority: self.dice.rng.u16(..4) }
            }
            (15, _) => Step::Evict,
            (16, _) => {
                let unknown = self.dice.pick(&[FD, 14, 127, WAKE | 1 << 20, 1 << 31]);
                self.futex(unknown, None)
            }
            (_, Futex2) if self.bench.has(Feature::Waitv) => self.futex2(),
            (_, Lock) if has_pi => self.lock(round),
            (_, RequeuePi) if has_pi => self.requeue_pi(),
            (_, Robust) => self.robust(),
            _ => self.plain(),
        }
    }

    fn call(&mut self, op: Op) -> Step {
        let noise = if self.dice.chance(20) { self.dice.rng.u32(..) } else { 0 };
        Step::Call(Request { thread: self.thread, abi: self.abi, op, noise })
    }

    /// A `futex` call, on any two words unless they are given.
    fn futex(&mut self, command: usize, words: Option<(usize, usize)>) -> Step {
        let dice = &mut self.dice;
        let (addr, addr2) = words.unwrap_or_else(|| (dice.word(), dice.word()));
        let count = |dice: &mut Dice<'_>| Value::Is(dice.count().cast_unsigned().into());
        let val = match command {
            WAIT | WAIT_BITSET | WAIT_REQUEUE_PI => dice.expected(),
            CMP_REQUEUE_PI if !dice.is_bad() => Value::Is(1),
            _ => count(dice),
        };
        let fourth = match command {
            WAIT | WAIT_BITSET | WAIT_REQUEUE_PI | LOCK_PI | LOCK_PI2 => {
                Fourth::Timeout(dice.timeout(self.may_sleep))
            }
            _ => Fourth::Count(dice.count()),
        };
        let val3 = match command {
            CMP_REQUEUE | CMP_REQUEUE_PI => dice.expected(),
            WAKE_OP => dice.wake_op(),
            WAIT_BITSET | WAKE_BITSET => Value::Is(dice.bitset()),
            _ => Value::Is(dice.pick(&[0, 4])),
        };
        let is_realtime = match command {
            WAIT_BITSET | WAIT_REQUEUE_PI | LOCK_PI2 => dice.chance(40),
            WAIT if !self.bench.has(Feature::WaitClockCheck) => false,
            _ => dice.is_bad() && dice.chance(50),
        };
        let op = command | dice.scope() | if is_realtime { CLOCK_REALTIME } else { 0 };
        let flags = [ROBUST_UNLOCK, ROBUST_UNLOCK | ROBUST_LIST32, ROBUST_LIST32];
        let unlocks = matches!(command, WAKE | WAKE_BITSET | UNLOCK_PI);
        let is_robust = self.has_robust_unlocks && dice.chance(if unlocks { 40 } else { 3 });
        let op = op | if is_robust { dice.pick(&flags) } else { 0 };
        let (addr, addr2) = (dice.address(addr), dice.address(addr2));
        self.call(Op::Futex { op, addr, val, fourth, addr2, val3 })
    }

    fn plain(&mut self) -> Step {
        let command = match self.dice.rng.u32(..100) {
            0..5 => {
                let value = Value::Is(self.dice.pick(&[0, 0, 1, 7, u32::MAX.into()]));
                return Step::Store { addr: self.dice.word(), value };
            }
            5..65 => self.dice.pick(&[WAIT, WAIT_BITSET]),
            _ => self.dice.pick(&[WAKE, WAKE_BITSET, REQUEUE, CMP_REQUEUE, WAKE_OP, WAKE_OP]),
        };
        self.futex(command, None)
    }

    fn futex2(&mut self) -> Step {
        let dice = &mut self.dice;
        let flags = dice.flags();
        let spoilt = dice.spoil_flags(flags);
        let entry = Entry { flags: spoilt, ..dice.entry(flags) };
        let op = match dice.rng.u32(..if self.bench.has(Feature::Futex2) { 100 } else { 30 }) {
            0..25 => self.waitv(),
            25..30 => return Step::Store { addr: dice.numa_word() + HINT, value: dice.hint() },
            30..60 => {
                Op::Wait { entry, mask: dice.bitset(), timeout: dice.timeout(self.may_sleep) }
            }
            60..80 => Op::Wake { entry, mask: dice.bitset(), count: dice.count() },
            _ => {
                let differs = self.bench.has(Feature::RequeueFlagsCheck) && dice.is_bad();
                let flags = if differs { dice.flags() } else { flags };
                let target = Entry { flags: dice.spoil_flags(flags), ..dice.entry(flags) };
                Op::Requeue {
                    at: dice.place(),
                    entries: [entry, target],
                    flags: dice.spoil(0, &[1, PRIVATE]),
                    wakes: dice.count(),
                    moves: dice.count(),
                }
            }
        };
        self.call(op)
    }

    fn waitv(&mut self) -> Op {
        let dice = &mut self.dice;
        let length = if dice.chance(3) { 128 } else { dice.pick(&[1, 2, 2, 3, 5]) };
        // A long array of separate throws would hardly ever be valid.
        let entries: Vec<_> = (0..length.min(5))
            .map(|_| {
                let flags = dice.flags();
                Entry { flags: dice.spoil_flags(flags), ..dice.entry(flags) }
            })
            .collect();
        Op::Waitv {
            at: dice.place(),
            entries: entries.into_iter().cycle().take(length).collect(),
            count: dice.spoil(length, &[0, 129, 1 << 31]),
            flags: dice.spoil(0, &[1, PRIVATE]),
            timeout: dice.timeout(self.may_sleep),
        }
    }

    fn lock(&mut self, round: &Round<'_>) -> Step {
        let word = if self.dice.chance(5) { self.dice.word() } else { self.dice.lock() };
        let owner = round.library.who(round.library.word(word) & OWNER);
        let owner = if let Some(Who::Thread(thread)) = owner { Some(thread) } else { None };
        let is_stuck = owner.is_none() && round.library.word(word) & OWNER != 0;
        let command = match (self.dice.rng.u32(..100), owner) {
            (0..25, _) if is_stuck => return Step::Store { addr: word, value: Value::Is(0) },
            (0..3, _) => return self.store_lock(word),
            (40..42, None) => {
                return Step::Store { addr: word, value: Value::Id(Who::Stranger, 0) };
            }
            (3..6, Some(thread)) => return Step::Exit { thread },
            (6..32, Some(thread)) if round.ledger.sleeper(thread).is_none() => {
                self.thread = thread;
                UNLOCK_PI
            }
            (32..36, _) => UNLOCK_PI,
            (36..40, _) if owner.is_none() => return self.store_lock(word),
            _ => self.dice.pick(&[LOCK_PI, LOCK_PI, LOCK_PI2, LOCK_PI2, TRYLOCK_PI]),
        };
        self.futex(command, Some((word, word)))
    }

    fn store_lock(&mut self, addr: usize) -> Step {
        let (who, bits) = (self.dice.who(), self.dice.lock_bits());
        let value =
            if self.dice.chance(75) { Value::Id(who, bits) } else { Value::Is(bits.into()) };
        Step::Store { addr, value }
    }

    fn requeue_pi(&mut self) -> Step {
        let condition = self.dice.condition();
        let lock = if self.dice.chance(92) { condition + CELL } else { self.dice.word() };
        let command = if self.dice.chance(55) { WAIT_REQUEUE_PI } else { CMP_REQUEUE_PI };
        if self.dice.chance(4) {
            self.store_lock(lock)
        } else {
            self.futex(command, Some((condition, lock)))
        }
    }

    fn robust(&mut self) -> Step {
        let dice = &mut self.dice;
        let op = match dice.rng.u32(..100) {
            0..30 => return self.robust_life(),
            30..45 => {
                let word = dice.word();
                Op::SetTidAddress { addr: dice.address(word) }
            }
            45..55 => {
                let length = dice.pick(&[0, 12, 24, 25, 24 | 1 << 32]);
                Op::SetRobustList { head: dice.place(), length }
            }
            55..75 => {
                // Whether another process may be inspected is each kernel's own policy.
                let of = match dice.who() {
                    Who::Stranger => Value::Is(u32::MAX.into()),
                    _ if dice.chance(30) => Value::Is(0),
                    who => Value::Id(who, 0),
                };
                let (head, length) = (ANONYMOUS + OUTPUT, ANONYMOUS + OUTPUT + CELL);
                let length = dice.spoil(length, &[head]);
                Op::GetRobustList { of, head: dice.address(head), length: dice.address(length) }
            }
            _ => return self.futex(WAIT, None),
        };
        self.call(op)
    }

    /// A thread takes some locks, lists them, and often exits at once.
    fn robust_life(&mut self) -> Step {
        let (dice, thread, width) = (&mut self.dice, self.thread, self.abi.width());
        let pi = if self.themes.contains(&Lock) { 80 } else { 10 };
        let entries: Vec<_> = (0..dice.rng.usize(..4)).map(|_| dice.link(pi)).collect();
        let (stray, pending) = (dice.link(pi), dice.link(pi));
        let list = List {
            thread,
            width,
            head: dice.place(),
            end: dice.spoil(None, &[Some(stray), Some(0), Some(UNMAPPED)]),
            offset: -(LINK as i64) + dice.spoil(0, &[2, PAGE_SIZE as i64]),
            pending: if dice.chance(50) { pending } else { 0 },
            entries,
        };
        if dice.chance(60) {
            self.plan.push(Step::Exit { thread });
        }
        for link in list.entries.iter().chain([&list.pending]) {
            let addr = link & !(CELL - 1);
            if addr % PAGE_SIZE < PLAIN_CELLS * CELL && dice.chance(100 - pi) {
                let value = Value::Id(Who::Thread(thread), dice.lock_bits());
                let value = if dice.chance(80) { value } else { Value::Is(0) };
                self.plan.push(Step::Store { addr, value });
            }
        }
        let (head, length) = (list.head, if width == Width::Bits64 { 24 } else { 12 });
        self.plan.push(Step::Link(list));
        self.call(Op::SetRobustList { head, length })
    }
}
