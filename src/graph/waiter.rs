//! An edge as its own task sees it: in the graph while pinned, and taken out by its drop.

use core::ops::Deref;
use core::pin::Pin;
use core::ptr::NonNull;

use lock_api::RawMutex;

use super::edge::{Claim, Edge, EdgeRef};
use super::state::Graph;
use super::transfer::{NewOwner, pending_claim};
use super::update::Update;
use crate::bucket::{Bucket, Handle, Kind, Locked, Unqueued};
use crate::contract::sync::Ordering;
use crate::contract::unwind::repeat_on_unwind;
use crate::contract::{Error, Result, Task, effective_priority, valid};
use crate::key::Key;
use crate::user::Attempt;

/// One task's wait for a PI lock or on a Zircon futex, in buckets that live for `'a`.
pub(crate) struct PiWaiter<'a, T: Task, L: RawMutex> {
    edge: Edge<T>,
    /// One serves the whole wait, which keeps a second off the stack. It is invariant in `'a`, so
    /// the waiter cannot join a bucket that it outlives.
    update: Update<'a, T, L>,
}

// SAFETY: other threads reach the edge under the locks that its fields name, and tasks are `Send`
// and `Sync`. As for a plain waiter, the bound does not name `Task`.
unsafe impl<T: Send + Sync> Send for Edge<T> {}

impl<'a, T: Task, L: RawMutex> PiWaiter<'a, T, L> {
    #[inline]
    pub(crate) fn new(graph: &'a Graph<T, L>, task: &'a T) -> Self {
        Self { edge: Edge::new(task), update: Update::new(graph, task) }
    }

    /// # Safety
    ///
    /// Whenever the result is used, the edge is not queued, or its bucket is locked.
    unsafe fn edge(&self) -> EdgeRef<'_, T> {
        // SAFETY: the caller's promise.
        unsafe { EdgeRef::new(NonNull::from(&self.edge)) }
    }

    /// Lends the wait's update, and finishes it when the result is dropped.
    pub(crate) fn updating(&self) -> Updating<'_, 'a, T, L> {
        Updating(&self.update)
    }

    fn lock_bucket(&self) -> Option<Locked<'a, T, L>> {
        // SAFETY: the edge's buckets are of this type and live for `'a`.
        unsafe { Bucket::lock_of(&self.edge.entry.node) }
    }

    /// Whether the wait is over, or the waiter has been offered its lock.
    pub(crate) fn is_woken(&self) -> bool {
        // Relaxed: `take_offer` locks the bucket before it acts on this.
        self.edge.entry.node.is_over() || self.edge.is_offered.load(Ordering::Relaxed)
    }

    /// Says how to wake the task. No lock is held, so that no handle is made or dropped under one.
    pub(crate) fn set_handle(&self, handle: Handle<T>) {
        // SAFETY: this is the node's task, and its buckets live for `'a`.
        unsafe { Bucket::<T, L>::set_handle(&self.edge.entry.node, handle) }
    }

    /// Lists the waiter under its task, which comes before queueing. No lock is held.
    ///
    /// It fails if the task has another such wait: a task waits for one owner at a time.
    pub(crate) fn list(self: Pin<&Self>) -> Result<()> {
        if !self.edge.entry.is_listed() {
            let mut list = self.update.graph.wait_lists.lock(self.edge.id);
            valid(list.find(self.edge.id, true).is_none())?;
            // SAFETY: the edge is pinned, and `leave` takes it off the list.
            unsafe { list.insert(NonNull::from(&self.edge).cast(), self.edge.id, true) };
            self.edge.task.state().set_may_wait_for_owner(true);
        }
        Ok(())
    }

    /// Queues the waiter for the futex's owner. A futex that has none gets `first_owner`, and if
    /// that task has exited, nothing happens but [`Error::NoSuchTask`].
    pub(crate) fn join(
        self: Pin<&Self>,
        update: &Update<'a, T, L>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        first_owner: Option<NewOwner<'_, T>>,
    ) -> Result<()> {
        valid(self.edge.entry.node.place() == Err(Unqueued::Idle))?;
        let priority = effective_priority(&self.edge.task);
        let owner = &mut update.detach_or_adopt(bucket, key, first_owner);
        if owner.is_none() && first_owner.is_some() {
            return Err(Error::NoSuchTask);
        }
        // SAFETY: the edge is not queued, and then is in this locked bucket, which lives for `'a`.
        // It is pinned, and its drop dequeues it.
        unsafe {
            update.enqueue(
                bucket,
                (key, Kind::Owned),
                self.edge(),
                priority,
                owner,
                !key.is_zircon(),
            );
            update.report(bucket, self.edge());
        }
        Ok(())
    }

    /// Queues the waiter on `key`, for a requeue to the PI lock `target`.
    pub(crate) fn join_for_requeue(
        self: Pin<&Self>,
        update: &Update<'a, T, L>,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        target: &Key,
    ) -> Result<()> {
        valid(self.edge.entry.node.place() == Err(Unqueued::Idle))?;
        let priority = effective_priority(&self.edge.task);
        self.edge.requeue_target.set(target.into());
        // SAFETY: as in `join`.
        unsafe {
            update.enqueue(bucket, (key, Kind::RequeuePi), self.edge(), priority, &mut None, false)
        };
        Ok(())
    }

    /// Fails if the task has been withdrawn, perhaps before the waiter was queued or took a lock.
    /// It then leaves, and passes on whatever it has got since. No lock is held.
    pub(crate) fn check_not_withdrawn(&self) -> Result<()> {
        if self.update.graph.is_withdrawn(&self.edge.task) {
            let _ = self.leave(|_| Error::Interrupted);
            self.update.graph.disown_all(&self.edge.task, false);
            return Err(Error::Interrupted);
        }
        Ok(())
    }

    /// Ends a wait that never had to queue, as a success.
    pub(crate) fn succeed(&self) {
        if self.edge.entry.node.place() == Err(Unqueued::Idle) {
            // SAFETY: the edge is not queued, and this is its task.
            unsafe { self.edge().node().release(Unqueued::Woken) };
        }
    }

    /// Takes the lock that the waiter has been offered, unless a more urgent task has. Returns
    /// whether the wait is over. If not, the waiter needs a handle again.
    ///
    /// If the last owner died, `write_word` must first put the task in the word.
    pub(crate) fn take_offer(&self, write_word: impl FnOnce() -> Attempt<()>) -> Attempt<bool> {
        if !self.edge.is_offered.load(Ordering::Relaxed) {
            return Ok(self.edge.entry.node.is_over());
        }
        let update = self.updating();
        let Some(mut bucket) = self.lock_bucket() else { return Ok(true) };
        // SAFETY: the edge is in this locked bucket, and this is its task.
        unsafe {
            match pending_claim(&bucket, self.edge()) {
                None => {
                    self.edge.is_offered.store(false, Ordering::Relaxed);
                    return Ok(false);
                }
                Some(Claim::OwnerDied) => {
                    write_word()?;
                    let key = self.edge().node().key();
                    repeat_on_unwind(|| {
                        update.amend(&mut bucket, &key, |o| o.claim = Claim::HandedOver)
                    });
                }
                Some(_) => {}
            }
            update.dequeue(&mut bucket, self.edge(), Unqueued::Idle);
        }
        Ok(true)
    }

    /// Leaves the queue and the wait list. A wake, a lock or a refusal that came first wins over
    /// `otherwise`, which is told whether the waiter was in line for an owner.
    pub(crate) fn leave(&self, otherwise: impl FnOnce(bool) -> Error) -> Result<()> {
        if self.edge.entry.node.place().is_ok() {
            self.dequeue();
        }
        if self.edge.entry.is_listed() {
            let unmark = || self.edge.task.state().set_may_wait_for_owner(false);
            // SAFETY: this is the edge's task, which has listed it there.
            unsafe { self.update.graph.wait_lists.remove(&self.edge.entry, unmark) };
        }
        match self.edge.entry.node.place() {
            Err(Unqueued::Woken) => Ok(()),
            Err(Unqueued::Deadlocked) => Err(Error::Deadlock),
            // SAFETY: the edge is not queued.
            _ => Err(otherwise(unsafe { self.edge() }.node().kind() == Kind::Owned)),
        }
    }

    fn dequeue(&self) {
        let update = self.updating();
        if self.edge.is_offered.load(Ordering::Relaxed) {
            update.hold_cpu();
        }
        while let Some(mut bucket) = self.lock_bucket() {
            // SAFETY: the edge is in this locked bucket, and this is its task.
            unsafe {
                if bucket.may_leave(self.edge().node()) {
                    update.dequeue(&mut bucket, self.edge(), Unqueued::Idle);
                }
            }
        }
    }
}

/// The update of a wait, while it is in use. Declare it before the locks, to outlive them.
pub(crate) struct Updating<'u, 'a, T: Task, L: RawMutex>(&'u Update<'a, T, L>);

impl<'a, T: Task, L: RawMutex> Deref for Updating<'_, 'a, T, L> {
    type Target = Update<'a, T, L>;

    fn deref(&self) -> &Self::Target {
        self.0
    }
}

impl<T: Task, L: RawMutex> Drop for Updating<'_, '_, T, L> {
    fn drop(&mut self) {
        self.0.finish();
    }
}

impl<T: Task, L: RawMutex> Drop for PiWaiter<'_, T, L> {
    fn drop(&mut self) {
        // A hook may unwind out of the first try, and the edge must not be freed while linked.
        repeat_on_unwind(|| self.leave(|_| Error::Interrupted));
    }
}
