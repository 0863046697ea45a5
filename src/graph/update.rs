//! What an edit of the graph leaves to do, and the steps that do it.

use core::cell::Cell;

use lock_api::RawMutex;

use super::edge::{EdgeRef, checked_link_of, next_edge};
use super::owners::OwnerList;
use super::state::Graph;
use crate::bucket::{BATCH, Bucket, Handle, Kind, Locked};
use crate::contract::sync::{Ordering, fence};
use crate::contract::unwind::{repeat_on_unwind, run_to_end};
use crate::contract::{Priority, Task, TaskId, effective_priority, reports_owners};
use crate::key::Key;

/// One call's work on one futex of the graph. Declare it before the locks, so that it outlives them.
///
/// Its drop unparks whoever was woken, passes changed priorities along their chains, checks new
/// links for cycles, tells the kernel who waits for whom, and only then lowers the caller. Lowered
/// any earlier, the caller could lose the CPU while a more urgent task depends on it.
pub(crate) struct Update<'a, T: Task, L: RawMutex> {
    pub(super) graph: &'a Graph<T, L>,
    caller: &'a T,
    pub(super) caller_id: TaskId,
    unparked: Cell<Option<Handle<T>>>,
    holds_cpu: Cell<bool>,
    /// The futex that the call has edited, and what that leaves to do there.
    futex: Cell<Option<(&'a Bucket<T, L>, Key)>>,
    check: Cell<Option<Links>>,
    /// Its waiters may be blocked on another owner than the kernel was told.
    reports_crowd: Cell<bool>,
    /// A check starts the most walks. A step of a walk adds at most one, in its own place.
    walks: [Cell<Walk>; 3],
    /// How many tasks the current walk has raised.
    raises: Cell<u32>,
    lowers_caller: Cell<bool>,
}

/// The links into a futex that are to be checked: those made up to `stamp` on its bucket's clock.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(super) struct Links {
    pub(super) owner: TaskId,
    pub(super) stamp: u64,
    /// The caller waits for a Linux lock, and so behind at most `chain_limit` owners.
    pub(super) is_limited: bool,
}

/// Those links, with their futex.
pub(super) struct Check<'c, T, L> {
    pub(super) bucket: &'c Bucket<T, L>,
    pub(super) key: &'c Key,
    pub(super) links: Links,
}

/// A task whose place in its queue may not match its priority, and the raises that led to it.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Walk(TaskId, u32);

/// No task has this id.
const NOBODY: TaskId = TaskId(0);

impl<'a, T: Task, L: RawMutex> Update<'a, T, L> {
    #[inline]
    pub(crate) fn new(graph: &'a Graph<T, L>, caller: &'a T) -> Self {
        Self {
            graph,
            caller,
            caller_id: caller.id(),
            unparked: Cell::new(None),
            holds_cpu: Cell::new(false),
            futex: Cell::new(None),
            check: Cell::new(None),
            reports_crowd: Cell::new(false),
            walks: [Walk(NOBODY, 0); 3].map(Cell::new),
            raises: Cell::new(0),
            lowers_caller: Cell::new(false),
        }
    }

    /// Unparks the task of `edge`, once the locks are gone. A step unparks at most one.
    pub(super) fn unpark(&self, edge: EdgeRef<'_, T>) {
        self.unparked.set(self.unparked.take().or_else(|| edge.node().replace_handle(None)));
    }

    /// Turns preemption off until the unparks, walks and checks are done. No lock is held.
    pub(crate) fn hold_cpu(&self) {
        if !self.holds_cpu.get() {
            self.caller.disable_preemption();
            self.holds_cpu.set(true);
        }
    }

    /// Tells the kernel of the caller's new base priority, and passes that on.
    pub(crate) fn rebase(&self) {
        self.walk_from(self.caller_id, 0);
        repeat_on_unwind(|| {
            let list = self.graph.owner_lists.lock(self.caller_id);
            self.caller.state().set_inherited(list.inherited_by(self.caller_id));
            self.caller.set_effective_priority(effective_priority(self.caller));
        });
    }

    /// Brings what the task `id` inherits up to date, after a change to its locked `list`.
    pub(super) fn inherit(&self, list: &OwnerList<T>, id: TaskId, task: &T) {
        let (before, after) = (task.state().inherited(), list.inherited_by(id));
        if id == self.caller_id && after < before {
            self.lowers_caller.set(true);
        } else if after != before {
            self.set_inherited(id, task, after);
        }
    }

    /// The owner list of `id` is locked.
    fn set_inherited(&self, id: TaskId, task: &T, inherited: Priority) {
        repeat_on_unwind(|| {
            let (base, state) = (task.priority(), task.state());
            let (before, after) = (base.max(state.inherited()), base.max(inherited));
            let raises = self.raises.get().saturating_add((after > before).into());
            if raises as usize <= self.graph.chain_limit {
                state.set_inherited(inherited);
                if after != before {
                    // With fence W, this makes a task that starts to wait either be seen here, or
                    // see its new priority.
                    fence(Ordering::SeqCst);
                    if state.may_wait_for_owner() {
                        self.walk_from(id, raises);
                    }
                    task.set_effective_priority(after);
                }
            }
        });
    }

    pub(super) fn walk_from(&self, id: TaskId, raises: u32) {
        let slot = self.walks.iter().find(|slot| [id, NOBODY].contains(&{ slot.get().0 }));
        debug_assert!(slot.is_some());
        slot.into_iter().for_each(|slot| slot.set(Walk(id, raises)));
    }

    /// One step of a chain walk: it moves a task to its place in its queue, which updates that
    /// queue's owner.
    #[inline(never)] // Each kind of step has a frame of its own, which keeps the stack shallow.
    fn walk(&self, id: TaskId, raises: u32) {
        let Some(mut visit) = self.graph.visit(id) else { return };
        self.raises.set(raises);
        let before = visit.edge.node().priority();
        // SAFETY: the edge is in the visit's bucket.
        unsafe { self.refresh(&mut visit.bucket, visit.edge) };

        // If another walk made this step first, its task may be less urgent than the priority that
        // it carries, and have lost the CPU. So a boost goes on to the end of the chain. A link that
        // has yet to be checked is such an end: it lends nothing, and may close a cycle.
        let was_made = before == visit.edge.node().priority() && before > Priority::NORMAL;
        if was_made && (1..self.graph.chain_limit).contains(&(raises as usize)) {
            if let Some((link, _)) = checked_link_of(&visit.bucket, visit.edge) {
                self.walk_from(link.owner, raises.saturating_add(1));
            }
        }
    }

    /// Brings the place of `edge` in its queue, and what the kernel knows of it, up to date.
    ///
    /// # Safety
    ///
    /// `edge` is in `bucket`.
    pub(super) unsafe fn refresh(&self, bucket: &mut Locked<'_, T, L>, edge: EdgeRef<'_, T>) {
        let (node, priority) = (edge.node(), effective_priority(&edge.task));
        if node.kind() != Kind::Chosen && node.priority() != priority {
            let owner = &mut self.detach(bucket, &node.key());
            // SAFETY: the caller's promise.
            unsafe { bucket.reprioritise(node, priority) };
            self.attach(owner, bucket, &node.key());
        }
        self.report(bucket, edge);
    }

    /// Tells the kernel whom `edge` is blocked on, if it wants to know. A link that has yet to be
    /// checked for a cycle is not reported.
    pub(super) fn report(&self, bucket: &Locked<'_, T, L>, edge: EdgeRef<'_, T>) {
        if reports_owners::<T>() {
            let link = checked_link_of(bucket, edge);
            self.report_owner(edge, link.map(|(link, owner)| (link.owner, owner)));
        }
    }

    pub(super) fn report_owner(&self, edge: EdgeRef<'_, T>, owner: Option<(TaskId, &T)>) {
        let (id, owner) = owner.map_or((NOBODY, None), |(id, owner)| (id, Some(owner)));
        if reports_owners::<T>() && edge.reported.get() != id {
            let _order = self.graph.owner_lists.lock(edge.id);
            edge.reported.set(id);
            edge.task.set_blocked_on(owner);
        }
    }

    /// Notes that every waiter of the futex is to be reported again.
    pub(super) fn report_later(&self, bucket: &'a Bucket<T, L>, key: &Key) {
        if reports_owners::<T>() {
            self.futex.set(Some((bucket, *key)));
            self.reports_crowd.set(true);
        }
    }

    /// Notes that `links` into the futex are to be checked.
    pub(super) fn check_later(&self, bucket: &'a Bucket<T, L>, key: &Key, links: Links) {
        self.futex.set(Some((bucket, *key)));
        self.check.set(Some(links));
    }

    #[inline(never)] // As for `walk`.
    fn check_futex(&self) {
        if let Some((links, (bucket, ref key))) = self.check.get().zip(self.futex.get()) {
            if self.run_check(&Check { bucket, key, links }) {
                self.report_later(bucket, key);
            }
        }
        self.check.set(None);
    }

    /// Reports the waiters of the futex, a batch in each hold.
    #[inline(never)] // As for `walk`.
    fn report_crowd(&self) {
        let Some((bucket, ref key)) = self.futex.get() else { return };
        let (mut after, mut start) = (None, None);
        loop {
            let bucket = bucket.lock();
            let start = *start.get_or_insert(bucket.now());
            for _ in 0..BATCH {
                let Some(edge) = next_edge(&bucket, key, Kind::Owned, after) else { return };
                let (priority, arrival) = edge.node().order();
                self.report(&bucket, edge);
                // Whoever put a waiter in its place after the start has reported it.
                after = Some((priority, if arrival > start { u64::MAX } else { arrival }));
            }
        }
    }

    #[inline(never)] // As for `walk`.
    fn lower_caller(&self) {
        let list = self.graph.owner_lists.lock(self.caller_id);
        self.set_inherited(self.caller_id, self.caller, list.inherited_by(self.caller_id));
        self.lowers_caller.set(false);
    }

    /// Does all that is left to do. No lock is held.
    #[inline(never)] // Every call ends in it.
    pub(super) fn finish(&self) {
        run_to_end(|| self.step());
    }

    /// Does the next piece of work, and returns whether there was one. A piece that unwinds is
    /// done again.
    #[inline]
    fn step(&self) -> bool {
        if let Some(handle) = self.unparked.take() {
            handle.wake();
        }
        self.raises.set(0);
        if let Some(slot) = self.walks.iter().find(|slot| { slot.get().0 } != NOBODY) {
            let Walk(id, raises) = slot.replace(Walk(NOBODY, 0));
            repeat_on_unwind(|| self.walk(id, raises));
        } else if self.check.get().is_some() {
            self.check_futex();
        } else if self.holds_cpu.replace(false) {
            self.caller.enable_preemption();
        } else if self.reports_crowd.get() {
            self.report_crowd();
            self.reports_crowd.set(false);
        } else if self.lowers_caller.get() {
            self.lower_caller();
        } else {
            return false;
        }
        true
    }
}

impl<T: Task, L: RawMutex> Drop for Update<'_, T, L> {
    fn drop(&mut self) {
        self.finish();
    }
}
