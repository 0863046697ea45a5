//! Taking a task out of the graph: when it exits, and when another task withdraws it.
//!
//! These calls go from a task to the buckets of its futexes. `bucket_at` turns the address of a
//! bucket into a reference, if it is a bucket of the `Futexes` that the call was made on.

use core::pin::pin;

use lock_api::RawMutex;

use super::edge::{Claim, EdgeRef, ownership};
use super::state::Graph;
use super::transfer::pending_claim;
use super::update::Update;
use crate::bucket::{Bucket, Unqueued};
use crate::contract::unwind::run_to_end;
use crate::contract::{Task, inherits};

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
    pub(crate) fn disown_all<'a>(
        &'a self,
        task: &'a T,
        lives_on: bool,
        bucket_at: impl Fn(*mut ()) -> Option<&'a Bucket<T, L>>,
    ) {
        run_to_end(|| {
            let (id, state) = (task.id(), task.state());
            let list = self.owner_lists.lock(id);
            let next = list.futex_of(id).and_then(|(place, key)| Some((bucket_at(place)?, key)));
            state.set_exited(next.is_some() || !lives_on);
            drop(list);
            let Some((bucket, key)) = next else { return false };

            let update = pin!(Update::new(self, task));
            update.hold_cpu();
            let mut bucket = bucket.lock();
            if ownership(&bucket, &key).is_some_and(|ownership| ownership.owner == id) {
                update.hand_over(&mut bucket, &key, Claim::OwnerDied);
            }
            true
        });
    }

    /// Ends every wait of `task`, which is dead, and passes on its futexes.
    pub(crate) fn withdraw<'a>(
        &'a self,
        task: &'a T,
        bucket_at: impl Fn(*mut ()) -> Option<&'a Bucket<T, L>>,
    ) {
        // A wait that is listed after the sweep below finds this mark, by the lock of its list.
        let list = inherits::<T>().then(|| self.owner_lists.lock(task.id()));
        task.state().set_exited(true);
        drop(list);
        self.wait_lists.withdraw_plain(task.id(), &bucket_at);
        if inherits::<T>() {
            self.end_wait(task, Ending::Always, &bucket_at);
            self.disown_all(task, false, bucket_at);
        }
    }

    /// Ends the PI or Zircon wait of `task` from outside its future.
    pub(crate) fn end_wait<'a>(
        &'a self,
        task: &'a T,
        ending: Ending,
        bucket_at: impl Fn(*mut ()) -> Option<&'a Bucket<T, L>>,
    ) {
        let (id, update) = (task.id(), pin!(Update::new(self, task)));
        update.hold_cpu();
        loop {
            let mut list = self.wait_lists.lock(id);
            // SAFETY: the list's lock keeps the edge alive, and its node is used only if it is in
            // the locked bucket.
            let Some(edge) = list.find(id, true).map(|edge| unsafe { EdgeRef::new(edge) }) else {
                return;
            };
            if let Some(bucket) = edge.entry.node.place().ok().and_then(&bucket_at) {
                let mut bucket = bucket.lock();
                if !bucket.holds(&edge.entry.node) || !bucket.may_leave(edge.node()) {
                    continue;
                }
                if ending == Ending::Always || pending_claim(&bucket, edge).is_some() {
                    // SAFETY: the edge is in this bucket, and is not used again.
                    unsafe { update.dequeue(&mut bucket, edge, Unqueued::Withdrawn) };
                }
            }
            if ending == Ending::Always {
                list.take(id, true);
                task.state().set_may_wait_for_owner(false);
            }
            return;
        }
    }
}
