//! The graph's locks, and the way from a task to the futex that it is blocked on.

use core::alloc::Layout;

use lock_api::RawMutex;

use super::edge::EdgeRef;
use super::owners::OwnerList;
use crate::bucket::{Bucket, Kind, Locked, Memory, Striped, WaitList, WaitLists};
use crate::contract::sync::{MutexGuard, Ordering};
use crate::contract::{Result, Task, TaskId};
use crate::key::Key;

/// It is used with the buckets of one `Futexes` and of its processes, and with no others.
pub(crate) struct Graph<T, L> {
    pub(crate) wait_lists: WaitLists<T, L>,
    pub(super) owner_lists: Striped<L, OwnerList<T>>,
    pub(super) chain_limit: usize,
}

impl<T: Task, L: RawMutex> Graph<T, L> {
    /// What [`new`](Self::new) takes from its memory, in order.
    pub(crate) fn layouts(wait_locks: usize, owner_locks: usize) -> Result<[Layout; 2]> {
        Ok([
            WaitLists::<T, L>::layout(wait_locks)?,
            Striped::<L, OwnerList<T>>::layout(owner_locks)?,
        ])
    }

    pub(crate) fn new(
        memory: &mut Memory,
        wait_locks: usize,
        owner_locks: usize,
        chain_limit: usize,
    ) -> Result<Self> {
        let wait_lists = Striped::new(memory, wait_locks)?;
        Ok(Self { wait_lists, owner_lists: Striped::new(memory, owner_locks)?, chain_limit })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.wait_lists.all(WaitList::is_empty) && self.owner_lists.all(OwnerList::is_empty)
    }

    /// Returns once every hold of a list that began before it has ended.
    #[cfg_attr(feature = "no-alloc", allow(dead_code, reason = "no process has a table"))]
    pub(crate) fn wait_for_lists(&self) {
        self.wait_lists.all(|_| true);
        self.owner_lists.all(|_| true);
    }

    /// Whether `task` has given up its futexes. If so, all that its exit wrote before is visible.
    pub(crate) fn has_exited(&self, task: &T) -> bool {
        let _order = self.owner_lists.lock(task.id());
        task.state().has_exited()
    }

    /// Locks the wait list of `id`, so that the task neither starts nor ends a wait.
    pub(crate) fn hold_task(&self, id: TaskId) -> HeldTask<'_, T, L> {
        HeldTask { id, list: self.wait_lists.lock(id) }
    }

    /// Finds the PI or Zircon wait of the task `id`, if it is queued, and holds it in place.
    ///
    /// It finds nothing if a requeue moves the edge meanwhile. See `Edge::is_stale`.
    pub(super) fn visit(&self, id: TaskId) -> Option<Visit<'_, T, L>> {
        let list = self.wait_lists.lock(id);
        let edge = list.find(id, true)?;
        // SAFETY: the list's lock keeps the edge alive, and only its atomics are used until its
        // bucket is locked. It also holds up `Table::retire`, so the bucket is not freed.
        unsafe {
            let edge = EdgeRef::new(edge);
            edge.is_stale.swap(true, Ordering::AcqRel);
            let bucket = (*edge.entry.node.place().ok()?.cast::<Bucket<T, L>>()).lock();
            if !bucket.holds(&edge.entry.node) {
                return None;
            }
            edge.is_stale.store(false, Ordering::Relaxed);
            Some(Visit { edge, bucket, _list: list })
        }
    }
}

/// A task whose wait list is locked.
pub(crate) struct HeldTask<'a, T, L: RawMutex> {
    id: TaskId,
    list: MutexGuard<'a, L, WaitList<T>>,
}

impl<T, L: RawMutex> HeldTask<'_, T, L> {
    /// Whether the task waits for the owner of the futex `key`.
    pub(crate) fn waits_on(&self, bucket: &Locked<'_, T, L>, key: &Key) -> bool {
        self.list.find(self.id, true).is_some_and(|edge| {
            // SAFETY: the list's lock keeps the edge alive, and its node is read only if it is in
            // this bucket.
            let edge = unsafe { EdgeRef::<T>::new(edge) };
            bucket.holds(&edge.entry.node)
                && (edge.node().key(), edge.node().kind()) == (*key, Kind::Owned)
        })
    }
}

/// An edge from a wait list, and the locked bucket that it is in.
pub(super) struct Visit<'a, T, L: RawMutex> {
    /// It is alive, though not always queued, for as long as the visit lasts.
    pub(super) edge: EdgeRef<'a, T>,
    pub(super) bucket: Locked<'a, T, L>,
    _list: MutexGuard<'a, L, WaitList<T>>,
}
