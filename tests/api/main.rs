//! The typed API and the hosted machine, by example.

#[path = "../support/stage/mod.rs"]
mod stage;
#[path = "../support/mod.rs"]
mod support;

mod chains;
mod dead_owners;
mod defaults;
mod errors;
mod hosted;
mod namespaces;
mod numa;
mod pi;
mod process;
mod requeue;
mod requeue_pi;
mod robust;
mod stealing;
mod wait;
mod waitv;
mod wake;

use kfutex::{Requeue, Result, UserAddr, Word};

use crate::stage::{Stage, Waiter};

/// Requeues, with their results as the numbers woken and moved.
impl Stage {
    fn requeue(&self, op: Requeue) -> Result<(usize, usize)> {
        self.futexes.requeue(&self.main, op).map(|done| (done.woken, done.moved))
    }

    fn move_all(&self, from: Word, to: Word) -> Result<(usize, usize)> {
        self.requeue(Requeue::new(from, to).move_up_to(usize::MAX))
    }

    fn requeue_pi(&self, from: Word, lock: UserAddr, more: usize) -> Result<(usize, usize)> {
        let done = self.futexes.requeue_pi(&self.main, from.holds(0), Word::private(lock), more)?;
        Ok((done.woken, done.moved))
    }

    /// A new task, asleep until it is requeued to `lock` and gets that.
    #[track_caller]
    fn condition_waiter(&self, condition: Word, lock: UserAddr, priority: u16) -> Waiter {
        let task = self.task_at(priority);
        self.wait_requeue_pi(&task, condition.holds(0), Word::private(lock), None).asleep()
    }

    /// New tasks of these priorities, asleep on a word that holds zero.
    fn sleepers_at<const N: usize>(&self, word: Word, priorities: [u16; N]) -> [Waiter; N] {
        priorities.map(|priority| self.wait(&self.task_at(priority), word.holds(0), None).asleep())
    }

    /// Has each owner of `lock` unlock it in turn, and returns the order in which `lockers` get it.
    #[track_caller]
    fn pass_around(&self, lock: UserAddr, lockers: &[Waiter]) -> Vec<usize> {
        let order = stage::order(lockers, || {
            let id = kfutex::TaskId((self.get(lock) & (support::abi::OWNER_DIED - 1)).into());
            self.unlock_pi(&kfutex::Task::find(&self.main, id).unwrap(), lock).unwrap();
        });
        assert!(order.iter().all(|&index| lockers[index].end().is_ok()));
        order
    }
}
