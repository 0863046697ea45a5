//! Waits, wakes and requeues.

use kfutex::{Condition, Error, Update};

use super::{BATCH, FutexId, Kind, Model, Table, Waiter, require, signed};
use crate::layout::Place;
use crate::request::{Answer, Expect};

impl Model {
    pub(super) fn wait(&mut self, task: usize, on: &[Expect], bitset: u64) -> Result<(), Error> {
        require(bitset != 0)?;
        let ids = on.iter().map(|(at, _)| self.find(task, *at)).collect::<Result<Vec<_>, _>>()?;
        on.iter().try_for_each(|expect| self.compare(task, *expect))?;
        for (index, id) in ids.into_iter().enumerate() {
            let priority = self.tasks[task].base;
            self.enqueue(id, Waiter { task, kind: Kind::Plain { bitset, index }, priority });
        }
        Ok(())
    }

    pub(super) fn wake(&mut self, task: usize, at: Place, count: usize, bitset: u64) -> Answer {
        require(bitset != 0)?;
        let id = self.find(task, at)?;
        self.wake_queue(id, count, bitset)
    }

    fn wake_queue(&mut self, id: FutexId, count: usize, mask: u64) -> Answer {
        let (mut woken, mut skipped) = (0, 0);
        while woken < count
            && let Some(waiter) = self.futex(id).queue.get(skipped)
        {
            let Kind::Plain { bitset, .. } = waiter.kind else { return Err(Error::Invalid) };
            if bitset & mask == 0 {
                self.events.insert("a waiter skipped by a bitset");
                skipped += 1;
            } else {
                self.wake_at(id, skipped);
                woken += 1;
            }
        }
        if woken > BATCH {
            self.events.insert("a wake of more than a batch");
        }
        Ok(woken)
    }

    pub(super) fn wake_op(
        &mut self,
        task: usize,
        (first, first_count): (Place, usize),
        (second, second_count): (Place, usize),
        update: Update,
        test: Condition,
    ) -> Answer {
        let (first_id, second_id) = (self.find(task, first)?, self.find(task, second)?);
        let old = signed(self.load(task, second), second.size);
        let new = match update {
            Update::Set(operand) => operand,
            Update::Add(operand) => old.wrapping_add(operand),
            Update::Or(operand) => old | operand,
            Update::AndNot(operand) => old & !operand,
            Update::Xor(operand) => old ^ operand,
            _ => unreachable!("no script has {update:?}"),
        };
        self.store(task, second, new as u64);
        let holds = match test {
            Condition::Eq(operand) => old == operand,
            Condition::Ne(operand) => old != operand,
            Condition::Lt(operand) => old < operand,
            Condition::Le(operand) => old <= operand,
            Condition::Gt(operand) => old > operand,
            Condition::Ge(operand) => old >= operand,
            _ => unreachable!("no script has {test:?}"),
        };
        let woken = self.wake_queue(first_id, first_count, u64::MAX)?;
        Ok(woken + self.wake_queue(second_id, if holds { second_count } else { 0 }, u64::MAX)?)
    }

    pub(super) fn requeue(
        &mut self,
        task: usize,
        (from, expected): (Place, Option<u64>),
        to: Place,
        wake: usize,
        moves: usize,
    ) -> Answer {
        let (source, target) = (self.find(task, from)?, self.find(task, to)?);
        may_move(source, target)?;
        expected.map_or(Ok(()), |value| self.compare(task, (from, value)))?;
        let woken = self.wake_queue(source, wake, u64::MAX)?;
        let movers: Vec<_> = self.futex(source).queue.iter().copied().take(moves).collect();
        for waiter in &movers {
            require(matches!(waiter.kind, Kind::Plain { .. }))?;
            if source != target {
                self.futex(source).queue.remove(0);
                self.enqueue(target, *waiter);
            }
            if source.0 != target.0 {
                self.events.insert("a waiter moved to another table");
            }
        }
        Ok(woken + movers.len())
    }
}

/// Nobody is moved into a process's table from outside it.
pub(super) fn may_move(source: FutexId, target: FutexId) -> Result<(), Error> {
    require(source.0 == target.0 || matches!(target.0, Table::Node(_)))
}
