//! Operations on futexes that have owners: Linux's PI locks, and Zircon's futexes.

mod lock;
mod lock_word;
mod requeue;
mod wait;
mod zircon;

use lock_api::RawMutex;

pub(crate) use self::lock::LockPi;
pub(crate) use self::requeue::WaitRequeuePi;
pub(crate) use self::zircon::{Wake, ZirconRequeue, ZirconWait};
use crate::contract::Task;
use crate::futexes::Futexes;
use crate::graph::Update;

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Takes note that [`Task::priority`] of `task` has a new value. Any task may call it, with no
    /// lock held that the hooks take.
    ///
    /// It reports the task's effective priority, moves the task within the queue of a PI lock or
    /// Zircon futex, and updates the owners that it waits for. A plain waiter keeps its place, as
    /// on Linux. Without [`Task::INHERITANCE`] it does nothing.
    pub fn priority_changed(&self, task: &T) {
        if let Ok(graph) = self.graph() {
            Update::new(graph, task).rebase();
        }
    }
}
