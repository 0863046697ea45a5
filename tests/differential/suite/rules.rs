//! The steps that are left out, and why. Each is judged when its turn comes, so any part of a
//! script is a script.
//!
//! One more thing never happens, by the choice of addresses: calls with and without `FUTEX2_NUMA`
//! on one word. Whether those meet in Linux depends on its tables and on the word's hash.

use std::iter::successors;

use kfutex::{Size, Task, UserAddr, Width};

use super::bench::{Bench, Feature};
use super::host::is_in_use;
use super::layout::{THREADS, canonical, is_read_only, pointer_bytes};
use super::ledger::{Key, Kind, Ledger, Sleeper, keys, movement};
use super::library::{ID_LIMIT, Library};
use super::step::{Op, Step, Value, Who};
use crate::support::abi::*;

pub const OWNER: u32 = OWNER_DIED - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Omission {
    /// A call by a sleeper, or a signal to a thread that is awake.
    Impossible,

    /// The host is older than `FUTEX_ROBUST_UNLOCK` and `FUTEX_ROBUST_LIST32`.
    NoRobustUnlock,

    // Not determined in Linux.
    /// A waiter that is requeued within one hash bucket keeps its place, and otherwise goes last.
    RequeueOrder,
    /// An exit wakes words one by one. A `futex_waitv` on two of them may take both wakes, or
    /// leave its queues in between.
    ExitRacesWaitv,
    /// A waiter writes the word of the PI lock that it inherits. That races with the clearing of
    /// a child-TID word there, and with the next owner of another futex on the same memory.
    ExitRacesNextOwner,
    /// A private PI word on a read-only page gives `EFAULT` if the page is not resident, and may
    /// give an answer that needs no write if it is.
    ReadOnlyLock,
    /// Arithmetic on a thread id would make a run depend on the ids that it happened to get.
    IdArithmetic,

    // Not safe on the host.
    /// The word may name any task on the machine, which a locker would then boost.
    ForeignOwner,
    /// The id of a thread that exited has gone to a new task, so the round cannot go on.
    ReusedId,
    /// Older kernels mishandle a private lock that another process owns.
    PrivateStranger,
    /// Older kernels corrupt their own memory when a PI requeue would close a cycle of owners.
    RequeueDeadlock,

    // The deliberate differences in docs/compatibility.md.
    /// A PI waiter whose priority has changed moves among the other kinds of waiter.
    ShiftedWaiter,
    /// The owner locks again, after the program has rewritten its word to `OWNER_DIED`.
    RelockAsDead,
    /// The owner of a lock that was handed to it lowers its own priority below a waiter's.
    LoweredNewOwner,
    /// A waiter's priority has changed while its owner has waiters on another lock. The round ends.
    StaleBoost,
    /// Linux raises the owners on a cycle before it finds the deadlock, which costs them their places.
    BoostedDeadlock,
    /// A pending robust entry wakes a waiter, though its word has another owner.
    PendingWake,
}

pub struct Rules<'a> {
    pub bench: &'a Bench,
    pub ledger: &'a Ledger,
    pub library: &'a Library,
}

type Verdict = Result<(), Omission>;

fn omit_if(condition: bool, omission: Omission) -> Verdict {
    if condition { Err(omission) } else { Ok(()) }
}

impl Rules<'_> {
    pub fn admit(&self, step: &Step) -> Verdict {
        omit_if(self.library.departed.iter().any(|&id| is_in_use(id)), Omission::ReusedId)?;
        omit_if(self.ledger.may_be_stale, Omission::StaleBoost)?;
        match *step {
            Step::Call(ref call) => {
                omit_if(self.ledger.sleeper(call.thread).is_some(), Omission::Impossible)?;
                self.call(call.thread, &call.op)
            }
            // The call may start again.
            Step::Signal { thread, .. } => {
                self.call(thread, &self.ledger.sleeper(thread).ok_or(Omission::Impossible)?.op)
            }
            Step::Exit { thread } => self.exit(thread),
            Step::Prioritize { thread, priority } => {
                let mut waiters = self
                    .ledger
                    .sleepers()
                    .map(|it| it.thread)
                    .filter(|&it| self.awaited(it) == Some(Who::Thread(thread)));
                let needs_boost =
                    waiters.any(|it| self.library.threads[it].effective_priority().0 > priority);
                omit_if(
                    self.ledger.was_handed_waiters[thread] && needs_boost,
                    Omission::LoweredNewOwner,
                )
            }
            _ => Ok(()),
        }
    }

    fn call(&self, thread: usize, op: &Op) -> Verdict {
        let is_robust =
            matches!(op, Op::Futex { op, .. } if op & (ROBUST_UNLOCK | ROBUST_LIST32) != 0);
        omit_if(is_robust && !self.bench.has(Feature::RobustUnlock), Omission::NoRobustUnlock)?;
        let keys = keys(op);
        match op.name() {
            // These look at no queue.
            "WAIT" | "WAIT_BITSET" | "WAIT_REQUEUE_PI" | "futex_wait" | "futex_waitv" => {
                return Ok(());
            }
            "LOCK_PI" | "LOCK_PI2" | "TRYLOCK_PI" => self.lock_as(thread, keys[0])?,
            "CMP_REQUEUE_PI" => self.requeue_pi(keys[0], keys[1])?,
            "WAKE_OP" => {
                let sets = matches!(op, Op::Futex { val3: Value::Is(op), .. } if op >> 28 & 7 == 0);
                omit_if(!sets && self.owner(keys[1].addr).is_some(), Omission::IdArithmetic)?;
            }
            _ => {}
        }
        if let Some((from, to, _)) = movement(op) {
            self.requeue(from, self.ledger.on(to))?;
        }
        keys.into_iter().try_for_each(|key| self.queue(key))
    }

    fn owner(&self, addr: usize) -> Option<Who> {
        self.library.who(self.library.word(addr) & OWNER)
    }

    fn awaited(&self, thread: usize) -> Option<Who> {
        self.library.who(self.library.threads[thread].blocked_on()?.0 as u32)
    }

    /// Everyone whom a new waiter for `lock` might wait for, directly or not.
    fn chain(&self, lock: Key) -> Vec<Who> {
        let next = |who: &Who| if let Who::Thread(it) = *who { self.awaited(it) } else { None };
        let owners = self.ledger.on(lock).filter_map(|it| self.awaited(it.thread));
        let owners = owners.chain(self.owner(lock.addr));
        owners.flat_map(|owner| successors(Some(owner), next).take(THREADS)).collect()
    }

    fn lock_as(&self, thread: usize, lock: Key) -> Verdict {
        self.lock(lock)?;
        let me = Who::Thread(thread);
        let looks_dead = self.library.word(lock.addr) & !WAITERS == OWNER_DIED;
        let is_owner = self.ledger.on(lock).any(|it| self.awaited(it.thread) == Some(me));
        omit_if(looks_dead && is_owner, Omission::RelockAsDead)?;

        let chain = self.chain(lock);
        let is_urgent = self.library.threads[thread].effective_priority().0 > 0;
        let has_company = |it: &Sleeper| {
            self.ledger.sleepers().any(|other| {
                other.thread != it.thread && self.awaited(other.thread) == self.awaited(it.thread)
            })
        };
        let mut members =
            self.ledger.sleepers().filter(|it| chain.contains(&Who::Thread(it.thread)));
        omit_if(
            is_urgent && chain.contains(&me) && members.any(has_company),
            Omission::BoostedDeadlock,
        )
    }

    fn lock(&self, key: Key) -> Verdict {
        let (id, owner) = (self.library.word(key.addr) & OWNER, self.owner(key.addr));
        omit_if(owner.is_none() && (1..ID_LIMIT).contains(&id), Omission::ForeignOwner)?;
        let needs_no_write = owner.is_some() || self.ledger.on(key).next().is_some();
        omit_if(
            key.is_private && is_read_only(key.addr) && needs_no_write,
            Omission::ReadOnlyLock,
        )?;
        let is_unchecked = key.is_private && !self.bench.has(Feature::PrivateOwnerCheck);
        omit_if(is_unchecked && owner == Some(Who::Stranger), Omission::PrivateStranger)
    }

    fn queue(&self, key: Key) -> Verdict {
        let queue = || self.ledger.on(key);
        let is_mixed = queue().count() > 1 && queue().any(|it| it.kind != Kind::Lock);
        omit_if(is_mixed && queue().any(|it| it.has_shifted), Omission::ShiftedWaiter)
    }

    /// The order is the same either way if those already there came first, or differ in priority.
    fn requeue<'s>(&self, from: Key, mut there: impl Iterator<Item = &'s Sleeper>) -> Verdict {
        let is_open = |there: &Sleeper| {
            self.ledger
                .on(from)
                .any(|it| it.priority == there.priority && it.arrived <= there.moved)
        };
        omit_if(there.any(is_open), Omission::RequeueOrder)
    }

    fn requeue_pi(&self, from: Key, lock: Key) -> Verdict {
        self.lock(lock)?;
        omit_if(lock.is_private && is_read_only(lock.addr), Omission::ReadOnlyLock)?;
        self.requeue(from, self.ledger.on(lock).filter(|it| it.kind != Kind::Lock))?;

        let (named, chain) = (self.owner(lock.addr), self.chain(lock));
        let movers: Vec<_> = self.ledger.on(from).map(|it| Who::Thread(it.thread)).collect();
        // A first waiter that the word itself names is refused before anything is changed.
        let is_refused_early = movers.len() == 1 && named == Some(movers[0]);
        let closes_cycle = movers.iter().any(|mover| chain.contains(mover));
        omit_if(closes_cycle && !is_refused_early, Omission::RequeueDeadlock)
    }

    fn exit(&self, thread: usize) -> Verdict {
        let others = || self.ledger.sleepers().filter(|it| it.thread != thread);
        let tid_address = self.ledger.tid_addresses[thread];
        let heads = [Width::Bits64, Width::Bits32]
            .map(|width| (self.library.threads[thread].state().robust_list(width).0, width));

        if tid_address != 0 || heads.iter().any(|(head, _)| *head != 0) {
            let shared = |it: &Sleeper| it.keys.iter().filter(|key| !key.is_private).count();
            let is_waitv = |it: &Sleeper| matches!(it.op, Op::Waitv { .. });
            omit_if(others().any(|it| is_waitv(it) && shared(it) > 1), Omission::ExitRacesWaitv)?;
            let keys = others().flat_map(|it| &it.keys);
            keys.filter(|key| !key.is_private).try_for_each(|key| self.queue(*key))?;
        }

        let locks = || others().filter(|it| it.kind == Kind::Lock).map(|it| it.keys[0]);
        for lock in locks() {
            let overlaps = |addr: usize| canonical(addr).abs_diff(canonical(lock.addr)) < 4;
            let has_rival = locks().any(|other| other != lock && overlaps(other.addr));
            omit_if(has_rival || overlaps(tid_address), Omission::ExitRacesNextOwner)?;
        }

        for addr in heads.into_iter().filter_map(|(head, width)| self.pending(head, width)) {
            let word = self.library.word(addr);
            let is_anothers = word & OWNER != 0 && self.owner(addr) != Some(Who::Thread(thread));
            let has_waiter = self.ledger.on(Key::new(addr, 0)).next().is_some();
            omit_if(is_anothers && word & WAITERS == 0 && has_waiter, Omission::PendingWake)?;
        }
        Ok(())
    }

    /// The word of the list's pending entry, unless that is a PI lock.
    fn pending(&self, head: usize, width: Width) -> Option<usize> {
        let size = pointer_bytes(width);
        let field = |index: usize| {
            (0..size).rev().try_fold(0, |value, byte| {
                let byte = self.library.space.load(UserAddr(head + index * size + byte), Size::U8);
                Some(value << 8 | byte.ok()?)
            })
        };
        let (offset, entry) = (field(1)?, field(2)?);
        // Every word of the round is below 4 GiB.
        (entry & 1 == 0).then_some(entry.wrapping_add(offset) as u32 as usize)
    }
}
