//! Taking a task out of the graph: when it exits, and when another task withdraws it.

use lock_api::RawMutex;

use super::edge::{Claim, EdgeRef, ownership};
use super::state::Graph;
use super::transfer::pending_claim;
use super::update::Update;
use crate::bucket::{Lease, Unqueued};
use crate::contract::unwind::run_to_end;
use crate::contract::{Task, inherits, is_withdrawn};

/// Which wait [`Graph::end_wait`] ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    /// That of a pending owner, whose task acts as the owner before its future has been polled.
    IfPending,
    /// Any, since the task is dead. It is taken off its wait list too.
    Always,
}

impl<T: Task, L: RawMutex> Graph<T, L> {
    /// Passes on every futex that `task` owns. Nobody can name it as an owner meanwhile, nor
    /// afterwards unless it `lives_on`.
    #[inline(never)] // Its frame is not on the stack while an exit wakes.
    pub(crate) fn disown_all(&self, task: &T, lives_on: bool) {
        run_to_end(|| {
            let (id, state) = (task.id(), task.state());
            let next;
            let update = Update::new(self, task);
            update.hold_cpu();
            let list = self.owner_lists.lock(id);
            // SAFETY: the list is locked, and the system's tables outlive its graph.
            next = list.futex_of(id).and_then(|(top, key)| Some((unsafe { Lease::of(top) }?, key)));
            state.set_exited(next.is_some() || !lives_on);
            drop(list);

            let Some((bucket, key)) = &next else { return false };
            let mut bucket = bucket.lock();
            if ownership(&bucket, key).is_some_and(|ownership| ownership.owner == id) {
                update.hand_over(&mut bucket, key, Claim::OwnerDied);
            }
            true
        });
    }

    /// Ends every wait of `task`, which is dead, and passes on its futexes.
    pub(crate) fn withdraw(&self, task: &T) {
        // A wait that is listed after the sweep below finds this mark, by the lock of its list.
        task.state().mark_withdrawn();
        self.wait_lists.withdraw_plain(task.id());
        if inherits::<T>() {
            self.end_wait(task, Ending::Always);
            self.disown_all(task, false);
        }
    }

    /// Whether `task` has been withdrawn. If not, a withdrawal finds all that it has done so far.
    pub(crate) fn is_withdrawn(&self, task: &T) -> bool {
        T::WITHDRAWS && {
            let _sweep = self.wait_lists.lock(task.id());
            is_withdrawn(task)
        }
    }

    /// Ends the PI or Zircon wait of `task` from outside its future.
    #[inline(never)] // Its frame is not on the stack of an unlock.
    pub(crate) fn end_wait(&self, task: &T, ending: Ending) {
        run_to_end(|| {
            let id = task.id();
            let lease;
            let update = Update::new(self, task);
            update.hold_cpu();
            let mut list = self.wait_lists.lock(id);
            let Some(edge) = list.find(id, true) else { return false };
            // SAFETY: the list's lock keeps the edge alive, and its node is used only if it is in
            // the locked bucket. The system's tables outlive its graph.
            unsafe {
                let edge = EdgeRef::new(edge);
                lease = Lease::of(&edge.entry.node);
                if let Some(mut bucket) = lease.as_ref().map(|bucket| bucket.lock()) {
                    if !bucket.holds(&edge.entry.node) || !bucket.may_leave(edge.node()) {
                        return true;
                    }
                    if ending == Ending::Always || pending_claim(&bucket, edge).is_some() {
                        update.dequeue(&mut bucket, edge, Unqueued::Withdrawn);
                    }
                }
            }
            if ending == Ending::Always {
                list.take(id, true);
                task.state().set_may_wait_for_owner(false);
            }
            false
        });
    }
}
