//! Keeping a futex's ownership with its top waiter while its queue is edited.

use lock_api::RawMutex;

use super::edge::{Claim, Ownership, top_waiter, top_waiter_but};
use super::owners::OwnerList;
use super::update::Update;
use crate::bucket::Locked;
use crate::contract::sync::MutexGuard;
use crate::contract::{Priority, Task};
use crate::key::Key;

/// An ownership that no waiter holds for the moment. The owner's list stays locked, so nobody sees
/// the gap. No hook may run until it is attached again.
pub(super) struct Detached<'a, T, L: RawMutex> {
    pub(super) ownership: Ownership,
    // Dropped under the lock, which the owner's exit takes: so it is never the last handle.
    owner: Option<T>,
    /// The owner is known to be blocked on nothing.
    is_running: bool,
    list: MutexGuard<'a, L, OwnerList<T>>,
}

impl<T: Task, L: RawMutex> Detached<'_, T, L> {
    /// Whether the owner may be blocked on another, so that a cycle could pass through it.
    pub(super) fn may_be_blocked(&self) -> bool {
        !self.is_running && self.owner.as_ref().is_some_and(|it| it.state().may_wait_for_owner())
    }
}

impl<'a, T: Task, L: RawMutex> Update<'a, T, L> {
    /// Takes the futex's ownership from its top waiter, so that its queue can be edited.
    #[inline(never)] // It then builds its result in place.
    pub(super) fn detach(
        &self,
        bucket: &mut Locked<'_, T, L>,
        key: &Key,
    ) -> Option<Detached<'a, T, L>> {
        let top = top_waiter(bucket, key)?;
        let ownership = top.ownership.get()?;
        let mut list = self.graph.owner_lists.lock(ownership.owner);
        // SAFETY: an edge that holds an ownership is in the list of that owner.
        let owner = unsafe { list.remove(top) };
        Some(Detached { ownership, owner, is_running: ownership.claim != Claim::Held, list })
    }

    /// Makes an ownership for `owner`, whom the word calls `tid`, unless it has exited. One that
    /// `is_running` is the caller or has just been woken, and is taken on trust.
    pub(super) fn adopt(
        &self,
        bucket: &mut Locked<'_, T, L>,
        key: &Key,
        (owner, tid): (&T, u32),
        claim: Claim,
        is_running: bool,
    ) -> Option<Detached<'a, T, L>> {
        // A Zircon wake that is under way may yet release any waiter. Callers have settled it already.
        while key.is_zircon() && !bucket.settle(key) {}
        let (id, since, lent) = (owner.id(), bucket.tick(), Priority::NORMAL);
        let ownership =
            Ownership { owner: id, tid, claim, lent, closes_cycle: false, since, checked: 0 };
        let handle = Some(owner.clone());
        let list = self.graph.owner_lists.lock(id);
        let adopted = Detached { ownership, owner: handle, is_running, list };
        (is_running || !owner.state().has_exited()).then_some(adopted)
    }

    /// Gives an ownership to the top waiter of a futex that has none, updates the owner's priority,
    /// and unlocks its list. A futex without waiters keeps no owner.
    #[inline(never)] // Every edit ends in it.
    pub(super) fn attach(
        &self,
        slot: &mut Option<Detached<'a, T, L>>,
        bucket: &mut Locked<'_, T, L>,
        key: &Key,
    ) {
        let Some(Detached { ownership, owner, list, .. }) = slot else { return };
        let Some(top) = top_waiter(bucket, key) else { return self.discard(slot) };
        // A pending owner lends nothing to itself, and a waiter raises nobody until it is checked.
        ownership.lent = match top_waiter_but(bucket, top, ownership.owner) {
            Some(_) if ownership.closes_cycle => Priority::NORMAL,
            Some(lender) if lender.joined.get() <= ownership.checked => lender.priority(),
            Some(lender) => lender.priority().min(ownership.lent),
            None => Priority::NORMAL,
        };
        // SAFETY: this is the owner's list. Every edit of the queue detaches the ownership first,
        // under the bucket's lock, so the handle stays where it is until we return.
        let owner = unsafe {
            list.insert(top, ownership, owner.take());
            &*top.owner.as_ptr()
        };
        owner.iter().for_each(|owner| self.inherit(list, ownership.owner, owner));
        *slot = None;
    }

    /// Takes from an owner what a detached ownership lent it, and unlocks its list.
    pub(super) fn discard(&self, slot: &mut Option<Detached<'a, T, L>>) {
        if let Some(Detached { ownership, owner: Some(owner), list, .. }) = slot {
            self.inherit(list, ownership.owner, owner);
        }
        *slot = None;
    }

    /// Changes the futex's ownership, but for its owner.
    #[inline]
    pub(super) fn amend(
        &self,
        bucket: &mut Locked<'_, T, L>,
        key: &Key,
        change: impl FnOnce(&mut Ownership),
    ) {
        let mut detached = self.detach(bucket, key);
        if let Some(detached) = &mut detached {
            change(&mut detached.ownership);
        }
        self.attach(&mut detached, bucket, key);
    }
}
