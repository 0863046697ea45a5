//! Waking Zircon waiters, and the waiter that a PI requeue has given its lock.

use core::pin::Pin;

use lock_api::RawMutex;

use super::edge::{EdgeRef, next_edge};
use super::update::Update;
use crate::bucket::{Kind, Locked, NodeRef, SMALL_BATCH, Selection, Wakeups};
use crate::contract::{Task, reports_owners};
use crate::key::Key;

/// One wake of waiters that are in the graph. Declare it before the locks, to outlive them.
///
/// Its drop unparks them. The kernel hears that each is blocked on nobody before it can run.
pub(crate) struct PiWakeups<'u, 'a, T: Task, L: RawMutex, const N: usize = SMALL_BATCH> {
    update: &'u Update<'a, T, L>,
    wakeups: Wakeups<'a, T, L, N>,
}

impl<'u, 'a, T: Task, L: RawMutex, const N: usize> PiWakeups<'u, 'a, T, L, N> {
    pub(crate) fn new(update: &'u Update<'a, T, L>) -> Self {
        Self { update, wakeups: Wakeups::new() }
    }

    /// Leaves the futex without an owner, and wakes up to `count` of its waiters. With `at_once`
    /// they are all chosen in this hold.
    pub(crate) fn wake(
        self: Pin<&mut Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        count: usize,
        at_once: bool,
    ) {
        let selection = Selection::new(Kind::Owned, count);
        let selection = if at_once { selection.at_once() } else { selection };
        self.start(bucket, key, selection, reports_owners::<T>());
    }

    /// Wakes the first waiter of `kind`, and returns its task. That cannot go on, or exit, before
    /// the bucket is unlocked. If it waited for an owner, the futex is left without one.
    #[inline]
    pub(crate) fn wake_first(
        self: Pin<&mut Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        kind: Kind,
    ) -> Option<T> {
        let task = next_edge(bucket, key, kind, None)?.task.clone();
        self.start(bucket, key, Selection::new(kind, 1).at_once(), true);
        Some(task)
    }

    fn start(
        self: Pin<&mut Self>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        selection: Selection,
        defers: bool,
    ) {
        if selection.kind() == Kind::Owned {
            self.update.disown(bucket, key);
        }
        // SAFETY: the field is never moved; and the waiters hold no ownership. Only a plain wake can
        // fail.
        let _ = unsafe {
            self.map_unchecked_mut(|this| &mut this.wakeups)
                .start_any(bucket, key, selection, defers)
        };
    }
}

impl<T: Task, L: RawMutex, const N: usize> Drop for PiWakeups<'_, '_, T, L, N> {
    fn drop(&mut self) {
        // SAFETY: a value is not moved after its drop. The nodes are edges, and are shown under
        // their bucket's lock.
        unsafe {
            let unblock =
                |node: NodeRef<'_, T>| self.update.report_owner(EdgeRef::new(node.as_ptr()), None);
            Pin::new_unchecked(&mut self.wakeups)
                .finish_showing(reports_owners::<T>().then_some(unblock));
        }
    }
}
