//! PI locks, Zircon's futexes, exits, and the priorities that follow from them.

use kfutex::Error;

use super::plain::may_move;
use super::{BATCH, FutexId, Key, Kind, Model, Pending, Start, Waiter, require};
use crate::layout::{Place, SLOTS};
use crate::request::{Answer, Expect, Handle, Release, RobustList};
use crate::support::abi;

const WAITERS: u64 = abi::WAITERS as u64;
const OWNER_DIED: u64 = abi::OWNER_DIED as u64;
const OWNER: u64 = OWNER_DIED - 1;

fn id_of(task: usize) -> u64 {
    task as u64 + 1
}

impl Waiter {
    fn lends(&self) -> bool {
        matches!(self.kind, Kind::Lock | Kind::Named)
    }
}

/// Linux's PI locks.
impl Model {
    /// `caller` takes the lock for `taker`, or returns the owner that `taker` would wait for.
    fn acquire(
        &mut self,
        caller: usize,
        (at, id): (Place, FutexId),
        taker: usize,
        flags: u64,
    ) -> Result<Option<usize>, Error> {
        let word = self.load(caller, at);
        let named = ((word & OWNER) as usize).checked_sub(1);
        if named == Some(taker) {
            return Err(Error::Deadlock);
        }
        if let Some(first) = self.first(id) {
            let futex = self.futex(id);
            let (owner, pending) = (futex.owner, futex.pending);
            let has_died = pending == Some(Pending::OwnerDied);
            let is_changing_hands = has_died || word & !WAITERS == OWNER_DIED;
            require(first.kind == Kind::Lock && (named == owner || is_changing_hands))?;
            if pending.is_none() || self.tasks[taker].effective <= first.priority {
                return Ok(owner);
            }
            self.events.insert(match (has_died, taker == caller) {
                (false, true) => "a steal after an unlock",
                (true, true) => "a steal after an exit",
                (_, false) => "a steal by a requeue",
            });
            let died = if has_died { OWNER_DIED } else { word & OWNER_DIED };
            self.store(caller, at, id_of(taker) | WAITERS | died);
            let futex = self.futex(id);
            (futex.owner, futex.pending) = (Some(taker), None);
            return Ok(None);
        }
        let Some(owner) = named else {
            self.store(caller, at, word & OWNER_DIED | id_of(taker) | flags);
            return Ok(None);
        };
        self.store(caller, at, word | WAITERS);
        match self.tasks.get(owner).filter(|task| !task.has_exited) {
            None => Err(Error::NoSuchTask),
            Some(task) if !at.shared && task.process != self.tasks[caller].process => {
                Err(Error::Denied)
            }
            Some(_) => Ok(Some(owner)),
        }
    }

    fn refuse_deadlock(&self, task: usize, owner: usize) -> Result<(), Error> {
        if self.chain(owner).contains(&task) { Err(Error::Deadlock) } else { Ok(()) }
    }

    fn join(&mut self, id: FutexId, task: usize, kind: Kind) {
        self.enqueue(id, Waiter { task, kind, priority: self.tasks[task].effective });
    }

    pub(super) fn lock(&mut self, task: usize, at: Place) -> Result<Start, Error> {
        let id = self.find(task, at)?;
        let Some(owner) = self.acquire(task, (at, id), task, 0)? else {
            return Ok(Start::Returns(0));
        };
        self.refuse_deadlock(task, owner)?;
        self.join(id, task, Kind::Lock);
        self.futex(id).owner = Some(owner);
        Ok(Start::Sleeps)
    }

    pub(super) fn try_lock(&mut self, task: usize, at: Place) -> Answer {
        let id = self.find(task, at)?;
        self.acquire(task, (at, id), task, 0)?.map_or(Ok(0), |_| Err(Error::Busy))
    }

    pub(super) fn unlock(&mut self, task: usize, at: Place) -> Answer {
        if self.load(task, at) & OWNER != id_of(task) {
            return Err(Error::Denied);
        }
        let id = self.find(task, at)?;
        let mut word = 0;
        if let Some(first) = self.first(id) {
            require(first.kind == Kind::Lock && self.futex(id).owner == Some(task))?;
            self.hand_over(id, Pending::Unlocked);
            word = id_of(first.task) | WAITERS;
        }
        self.store(task, at, word);
        Ok(0)
    }

    pub(super) fn wait_requeue(
        &mut self,
        task: usize,
        on: Expect,
        lock: Place,
    ) -> Result<(), Error> {
        require(on.0.addr() != lock.addr())?;
        let (source, target) = (self.find(task, on.0)?, self.find(task, lock)?);
        self.compare(task, on)?;
        require(source.1 != target.1)?;
        self.join(source, task, Kind::RequeueTo(target.1));
        Ok(())
    }

    pub(super) fn requeue_to_lock(
        &mut self,
        task: usize,
        from: Expect,
        lock: Place,
        more: usize,
    ) -> Answer {
        let (source, target) = (self.find(task, from.0)?, self.find(task, lock)?);
        require(from.0.addr() != lock.addr() && source.1 != target.1)?;
        may_move(source, target)?;
        self.compare(task, from)?;
        let (mut served, mut owner) = (0, None);
        while served <= more
            && let Some(next) = self.first(source)
        {
            require(next.kind == Kind::RequeueTo(target.1))?;
            if served == 0 {
                let flags = if more == 0 { 0 } else { WAITERS };
                owner = self.acquire(task, (lock, target), next.task, flags)?;
            }
            if let Some(owner) = owner {
                self.refuse_deadlock(next.task, owner)?;
                self.futex(source).queue.remove(0);
                self.join(target, next.task, Kind::Lock);
                self.futex(target).owner = Some(owner);
            } else {
                owner = Some(self.wake_at(source, 0));
            }
            served += 1;
        }
        Ok(served)
    }
}

/// Zircon's futexes.
impl Model {
    pub(super) fn find_named(&self, task: usize, at: Place) -> FutexId {
        let process = self.tasks[task].process;
        (self.private_table(process), Key::Named(process, at.page, at.slot))
    }

    /// The owner that `handle` gives a futex. It may not be a waiter of any of `futexes`.
    fn open(
        &self,
        caller: usize,
        handle: Handle,
        futexes: &[FutexId],
    ) -> Result<Option<usize>, Error> {
        match handle {
            Handle::None => Ok(None),
            Handle::NotStarted => Err(Error::Invalid),
            Handle::Task(task) => {
                require(self.tasks[task].process == self.tasks[caller].process)?;
                require(self.awaited_by(task).is_none_or(|id| !futexes.contains(&id)))?;
                Ok((!self.tasks[task].has_exited).then_some(task))
            }
        }
    }

    pub(super) fn named_wait(
        &mut self,
        task: usize,
        on: Expect,
        owner: Handle,
    ) -> Result<(), Error> {
        let id = self.find_named(task, on.0);
        self.compare(task, on)?;
        let owner = self.open(task, owner, &[id])?;
        require(owner != Some(task))?;
        self.join(id, task, Kind::Named);
        self.assign(id, owner);
        Ok(())
    }

    fn assign(&mut self, id: FutexId, owner: Option<usize>) {
        self.futex(id).owner = None;
        let last = owner.and_then(|owner| self.chain(owner).pop());
        let closes_cycle = last.is_some_and(|last| self.awaited_by(last) == Some(id));
        let futex = self.futex(id);
        let had_closed_cycle = std::mem::replace(&mut futex.closes_cycle, closes_cycle);
        futex.owner = owner;
        let events = [
            (closes_cycle, "a Zircon link that closes a cycle"),
            (had_closed_cycle && !closes_cycle && owner.is_some(), "a cut link that lends again"),
            (owner.is_some() && futex.queue.len() > BATCH, "an owner of more than a batch"),
        ];
        self.events.extend(events.iter().filter(|event| event.0).map(|event| event.1));
    }

    pub(super) fn release(&mut self, id: FutexId, wake: Release) {
        let count = if let Release::Count(count) = wake { count } else { 1 };
        let count = count.min(self.futex(id).queue.len());
        let last = (0..count).fold(None, |_, _| Some(self.wake_at(id, 0)));
        self.assign(id, last.filter(|_| matches!(wake, Release::SingleOwner)));
        if count > BATCH {
            self.events.insert("a Zircon wake of more than a batch");
        }
    }

    pub(super) fn named_requeue(
        &mut self,
        task: usize,
        from: Expect,
        wake: Release,
        (to, moves): (Place, usize),
        owner: Handle,
    ) -> Answer {
        let (source, target) = (self.find_named(task, from.0), self.find_named(task, to));
        require(source != target)?;
        self.compare(task, from)?;
        let owner = self.open(task, owner, &[source, target])?;
        self.release(source, wake);
        for _ in 0..moves.min(self.futex(source).queue.len()) {
            let waiter = self.futex(source).queue.remove(0);
            self.enqueue(target, waiter);
        }
        self.assign(target, owner);
        Ok(0)
    }
}

/// Exits.
impl Model {
    pub fn depart(&mut self, task: usize, list: Option<RobustList>, lives_on: bool) {
        if let Some(list) = list {
            for at in (0..SLOTS).map(|slot| Place::new(list.page, slot, true)) {
                let word = self.load(task, at);
                if word & OWNER == id_of(task) {
                    self.store(task, at, word & WAITERS | OWNER_DIED);
                    let _ = self.wake(task, at, (word & WAITERS != 0 && !list.is_pi).into(), !0);
                }
            }
        }
        let owned = self.futexes.iter().filter(|(_, futex)| futex.owner == Some(task));
        for id in owned.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.hand_over(id, Pending::OwnerDied);
        }
        self.tasks[task].has_exited = !lives_on;
    }

    /// Makes the top waiter of a PI lock its pending owner.
    pub(super) fn hand_over(&mut self, id: FutexId, why: Pending) {
        let futex = self.futex(id);
        futex.owner = futex.queue.iter().find(|next| next.kind == Kind::Lock).map(|next| next.task);
        futex.pending = futex.owner.map(|_| why);
    }

    /// The lock that `task` is the pending owner of.
    pub(super) fn offered_to(&self, task: usize) -> Option<(FutexId, Pending)> {
        let mut owned = self.futexes.iter().filter(|(_, futex)| futex.owner == Some(task));
        owned.find_map(|(id, futex)| Some((*id, futex.pending?)))
    }

    pub(super) fn write_inherited_word(&mut self, task: usize) {
        use crate::request::Request::{Lock, WaitRequeue};
        if let Some((id, Pending::OwnerDied)) = self.offered_to(task)
            && let Some(Lock { at, .. } | WaitRequeue { lock: at, .. }) = self.tasks[task].call
        {
            self.store(task, at, id_of(task) | WAITERS | OWNER_DIED);
            self.futex(id).pending = Some(Pending::Unlocked);
        }
    }
}

/// Priorities.
impl Model {
    /// The futex whose owner, if it has one, `task` lends its priority to.
    pub(super) fn awaited_by(&self, task: usize) -> Option<FutexId> {
        let has_task = |queue: &[Waiter]| queue.iter().any(|it| it.task == task && it.lends());
        self.futexes.iter().find(|(_, futex)| has_task(&futex.queue)).map(|(id, _)| *id)
    }

    pub fn blocked_on(&self, task: usize) -> Option<usize> {
        let futex = &self.futexes[&self.awaited_by(task)?];
        futex.owner.filter(|owner| *owner != task && !futex.closes_cycle)
    }

    /// `task` and the owners ahead of it.
    fn chain(&self, task: usize) -> Vec<usize> {
        let chain = std::iter::successors(Some(task), |task| self.blocked_on(*task));
        let chain: Vec<_> = chain.take(self.tasks.len() + 1).collect();
        assert!(chain.len() <= self.tasks.len(), "the model has a cycle of owners");
        chain
    }

    /// Works out every priority, and sends a waiter whose priority has changed behind its new
    /// equals. Returns `false` if two arrive at one place, whose order nothing specifies.
    #[must_use]
    pub fn settle(&mut self) -> bool {
        self.futexes.retain(|_, futex| !futex.queue.is_empty());
        for futex in self.futexes.values_mut() {
            futex.owner = futex.owner.filter(|_| futex.queue.iter().any(Waiter::lends));
        }
        self.tasks.iter_mut().for_each(|task| task.effective = task.base);
        for task in 0..self.tasks.len() {
            let (base, chain) = (self.tasks[task].base, self.chain(task));
            self.note_boosts(&chain);
            for owner in chain {
                self.tasks[owner].effective = self.tasks[owner].effective.max(base);
            }
        }

        let mut movers = Vec::new();
        for (id, futex) in &mut self.futexes {
            let is_stale = |it: &mut Waiter| {
                !matches!(it.kind, Kind::Plain { .. })
                    && it.priority != self.tasks[it.task].effective
            };
            movers.extend(futex.queue.extract_if(.., is_stale).map(|waiter| (*id, waiter)));
        }
        let mut arrivals = std::collections::BTreeSet::new();
        for (id, waiter) in &movers {
            if self.first(*id).is_some() {
                self.events.insert("a waiter that changed place");
            }
            self.join(*id, waiter.task, waiter.kind);
            arrivals.insert((*id, self.tasks[waiter.task].effective));
        }
        arrivals.len() == movers.len()
    }

    fn note_boosts(&mut self, chain: &[usize]) {
        let base = |task: &usize| self.tasks[*task].base;
        let boosted = chain[1..].iter().take_while(|owner| base(owner) < base(&chain[0])).count();
        let is_named = |task: &usize| matches!(self.awaited_by(*task), Some((_, Key::Named(..))));
        let named = chain[..boosted].iter().filter(|task| is_named(task)).count();
        let events = [
            (boosted >= 3, "a boost through three owners"),
            (named > 0 && named < boosted, "a boost through both ABIs"),
            (
                boosted > 0 && self.offered_to(chain[boosted]).is_some(),
                "a boost of a pending owner",
            ),
        ];
        self.events.extend(events.iter().filter(|event| event.0).map(|event| event.1));
    }
}
