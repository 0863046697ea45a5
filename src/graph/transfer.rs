//! Giving a futex another owner, and moving its waiters to another futex.

use lock_api::RawMutex;

use super::edge::{Claim, EdgeRef, next_edge, ownership, top_waiter, top_waiter_but};
use super::ownership::Detached;
use super::update::Update;
use crate::bucket::{Kind, Locked, Pair, Unqueued};
use crate::contract::sync::Ordering;
use crate::contract::unwind::repeat_on_unwind;
use crate::contract::{Bitset, Error, Priority, Result, Task, is_withdrawn, valid};
use crate::key::Key;

/// The owner to give a futex that has none.
pub(crate) struct NewOwner<'t, T> {
    pub(crate) task: &'t T,
    /// The number by which a PI lock word names it.
    pub(crate) tid: u32,
    /// It is the caller, or has just been woken, and so has not exited and is blocked on nothing.
    pub(crate) is_running: bool,
}

impl<T> Clone for NewOwner<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for NewOwner<'_, T> {}

impl<'t, T: Task> NewOwner<'t, T> {
    pub(crate) fn running(task: &'t T) -> Self {
        Self { task, tid: task.local_id().0 as u32, is_running: true }
    }
}

/// The task that is first on `source`, which must be waiting for a requeue to `target`.
pub(crate) fn next_to_requeue<'g, T, L: RawMutex>(
    bucket: &'g Locked<'_, T, L>,
    source: &Key,
    target: &Key,
) -> Result<Option<EdgeRef<'g, T>>> {
    let Some(kind) = bucket.first_kind(source) else { return Ok(None) };
    let first = next_edge(bucket, source, Kind::RequeuePi, None);
    valid(
        kind == Kind::RequeuePi
            && first.is_some_and(|e| Key::from(e.requeue_target.get()) == *target),
    )?;
    Ok(first)
}

impl<'a, T: Task, L: RawMutex> Update<'a, T, L> {
    /// Leaves the futex without an owner.
    pub(crate) fn disown(&self, bucket: &mut Locked<'a, T, L>, key: &Key) {
        let detached = &mut self.detach(bucket, key);
        if detached.is_some() {
            self.report_later(bucket.bucket(), key);
            self.discard(detached);
        }
    }

    /// Gives the futex to `new`, or to nobody if that task has exited.
    pub(crate) fn set_owner(&self, bucket: &mut Locked<'a, T, L>, key: &Key, new: NewOwner<'_, T>) {
        self.replace_owner(bucket, key, new, Claim::Held);
    }

    #[inline(never)] // Its frame is on the stack of no other edit.
    fn replace_owner(
        &self,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        new: NewOwner<'_, T>,
        claim: Claim,
    ) {
        // A lock word may name the new owner already, so this cannot be left half done.
        repeat_on_unwind(|| {
            self.disown(bucket, key);
            if bucket.first(key, Kind::Owned).is_some() {
                self.report_later(bucket.bucket(), key);
                let mut adopted =
                    self.adopt(bucket, key, (new.task, new.tid), claim, new.is_running);
                adopted
                    .iter_mut()
                    .for_each(|adopted| self.check_links(bucket, key, adopted, false));
                self.attach(&mut adopted, bucket, key);
            }
        });
    }

    /// Takes the ownership that a waiter is about to wait for: the futex's own, or else a new one
    /// for `first_owner`, unless that task has exited.
    pub(super) fn detach_or_adopt(
        &self,
        bucket: &mut Locked<'a, T, L>,
        key: &Key,
        first_owner: Option<NewOwner<'_, T>>,
    ) -> Option<Detached<'a, T, L>> {
        match first_owner.filter(|_| ownership(bucket, key).is_none()) {
            Some(new) => self.adopt(bucket, key, (new.task, new.tid), Claim::Held, new.is_running),
            None => self.detach(bucket, key),
        }
    }

    /// Makes the top waiter of a PI lock its pending owner, and unparks it. A Zircon futex, or a
    /// lock that only its owner waits for, is left without one.
    pub(crate) fn hand_over(&self, bucket: &mut Locked<'a, T, L>, key: &Key, claim: Claim) {
        let Some(top) = top_waiter(bucket, key) else { return };
        let Some(old) = top.ownership.get() else { return };
        let next = top_waiter_but(bucket, top, old.owner).filter(|_| !key.is_zircon());
        let Some(next) = next else { return self.disown(bucket, key) };
        // SAFETY: the edge stays in this bucket, since a change of owner dequeues nobody.
        let next = unsafe { EdgeRef::new(next.as_ptr()) };
        next.is_offered.store(true, Ordering::Relaxed);
        self.unpark(next);
        self.replace_owner(bucket, key, NewOwner::running(&next.task), claim);
        self.report_owner(next, None);
    }

    /// Moves the first waiter of `kind` on `from` to wait for the owner of `to`, which gets
    /// `first_owner` if it has none. Returns whether there was such a waiter.
    ///
    /// A waiter for an owner is moved only from a futex that has none.
    pub(crate) fn requeue_first(
        &self,
        pair: &mut Pair<'a, T, L>,
        (from, kind): (&Key, Kind),
        to: &Key,
        first_owner: Option<NewOwner<'_, T>>,
    ) -> Result<bool> {
        pair.check_move()?;
        let Some(edge) = next_edge(pair.source(), from, kind, None) else { return Ok(false) };
        valid(edge.ownership.get().is_none())?;
        // SAFETY: both locks are held, so the edge is ours from leaving one queue to joining the
        // other, and no hook runs meanwhile. The target outlives its wait.
        unsafe {
            let edge = EdgeRef::new(edge.as_ptr());
            let owner = &mut self.detach_or_adopt(pair.target(), to, first_owner);
            if owner.is_none() && first_owner.is_some() {
                return Err(Error::NoSuchTask);
            }
            self.report_later(pair.target().bucket(), to);
            pair.source().unlink(edge.node());
            self.enqueue(
                pair.target(),
                (to, Kind::Owned),
                edge,
                edge.node().priority(),
                owner,
                false,
            );
        }
        Ok(true)
    }

    /// Queues `edge`, and attaches the futex's `owner` again.
    ///
    /// # Safety
    ///
    /// As for [`Locked::insert`]. If `kind` waits for an owner, the futex's ownership is in `owner`.
    #[inline(always)] // It needs no frame of its own.
    pub(super) unsafe fn enqueue(
        &self,
        bucket: &mut Locked<'a, T, L>,
        (key, kind): (&Key, Kind),
        edge: EdgeRef<'_, T>,
        priority: Priority,
        owner: &mut Option<Detached<'a, T, L>>,
        is_limited: bool,
    ) {
        // SAFETY: the caller's promise.
        unsafe { bucket.insert(edge.node(), key, kind, priority, Bitset::ANY) };
        edge.joined.set(bucket.now());
        let is_stale = edge.is_stale.swap(false, Ordering::AcqRel);
        owner.iter_mut().for_each(|owner| self.check_links(bucket, key, owner, is_limited));
        self.attach(owner, bucket, key);
        if is_stale {
            // SAFETY: the edge has just joined this bucket.
            unsafe { self.refresh(bucket, edge) };
        }
    }

    /// Takes `edge` out of its queue. A pending owner keeps a lock whose word names it, and passes
    /// on any other.
    ///
    /// # Safety
    ///
    /// `edge` is in `bucket`. Only its own task uses it again.
    pub(super) unsafe fn dequeue(
        &self,
        bucket: &mut Locked<'a, T, L>,
        edge: EdgeRef<'_, T>,
        otherwise: Unqueued,
    ) {
        let key = edge.node().key();
        self.report_owner(edge, None);
        let claim = pending_claim(bucket, edge);
        let keeps = claim == Some(Claim::HandedOver) && !is_withdrawn(&edge.task);
        if claim.is_some() && !keeps {
            self.hand_over(bucket, &key, Claim::OwnerDied);
        }
        let owner = &mut self.detach(bucket, &key);
        if let Some(owner) = owner.as_mut().filter(|_| keeps) {
            owner.ownership.claim = Claim::Held;
        }
        // SAFETY: the caller's promise; and the ownership is detached.
        unsafe { bucket.remove(edge.node(), if keeps { Unqueued::Woken } else { otherwise }) };
        self.attach(owner, bucket, &key);
    }
}

/// The claim of `edge`, in `bucket`, if it is the pending owner of its lock.
pub(super) fn pending_claim<T, L: RawMutex>(
    bucket: &Locked<'_, T, L>,
    edge: EdgeRef<'_, T>,
) -> Option<Claim> {
    let ownership = ownership(bucket, &edge.node().key())?;
    let is_pending = ownership.owner == edge.id && ownership.claim != Claim::Held;
    (is_pending && edge.node().kind() == Kind::Owned).then_some(ownership.claim)
}
