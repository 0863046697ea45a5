//! A locked queue and the counter that lets a wake skip the lock.
//!
//! # Why no wake is lost
//!
//! A program changes a word and then wakes it. A waiter checks the word and then sleeps. The lock
//! alone would order the two, but a wake that finds the counter at zero never takes it. With
//! nothing more, each side could read before its own write is visible:
//!
//! ```text
//! waiter                          waker
//! reads the word: unchanged       reads the counter: zero
//! counter += 1                    word = new
//! sleeps for ever                 returns 0
//! ```
//!
//! So each side writes, fences, and only then reads:
//!
//! ```text
//! waiter                          waker
//! lock; counter += 1              word = new
//! fence (W)                       fence (K)
//! read the word                   read the counter
//! queue if unchanged; unlock      unless zero: lock; wake; unlock
//! ```
//!
//! The two fences are sequentially consistent, so one of them is first. If W is, the waker sees the
//! counter, takes the lock after the waiter, and finds it queued. If K is, the waiter reads the new
//! word and does not sleep. The counter changes under the lock only, so it needs no atomic add.
//!
//! A waker that sees a raised counter ahead of K skips K, since it goes on to take the lock.
//!
//! A requeue is a waiter to the bucket that it fills, and passes W before it reads its word.

use core::ops::{Deref, DerefMut};
use core::ptr;

use lock_api::RawMutex;

use crate::key::Key;
use crate::node::{Kind, Kinds, Node, Queued};
use crate::queue::Queue;
use crate::sync::{AtomicUsize, Mutex, MutexGuard, Ordering, fence};
use crate::task::Priority;

pub(crate) struct Bucket<T, L> {
    /// The waiters in the queue, and those on their way in. Fences W and K order it.
    waiters: AtomicUsize,
    inner: Mutex<L, Inner<T>>,
}

struct Inner<T> {
    queue: Queue<T>,
    tickets_issued: u64,
}

impl<T, L: RawMutex> Bucket<T, L> {
    pub(crate) fn new() -> Self {
        let inner = Inner { queue: Queue::new(), tickets_issued: 0 };
        Self { waiters: AtomicUsize::new(0), inner: Mutex::new(inner) }
    }

    /// The waker's side of the argument above: `false` means that there is nobody to wake.
    #[inline]
    pub(crate) fn may_have_waiters(&self) -> bool {
        let is_raised = || self.waiters.load(Ordering::Relaxed) != 0;
        is_raised() || {
            fence(Ordering::SeqCst); // K
            is_raised()
        }
    }

    /// Locks the bucket to wake or remove waiters.
    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_, T, L> {
        Locked { bucket: self, inner: self.inner.lock(), change: 0 }
    }

    /// The waiter's side of the argument above: locks the bucket to read a word and add waiters.
    #[inline]
    pub(crate) fn lock_to_add(&self) -> Locked<'_, T, L> {
        let mut locked = self.lock();
        locked.announce();
        locked
    }

    /// What [`Node::place`] holds while a node is in this bucket.
    #[inline]
    pub(crate) fn as_place(&self) -> *mut () {
        ptr::from_ref(self).cast_mut().cast()
    }
}

/// A locked bucket. It owns the fields of every node in its queue.
pub(crate) struct Locked<'a, T, L: RawMutex> {
    bucket: &'a Bucket<T, L>,
    inner: MutexGuard<'a, L, Inner<T>>,
    /// What to add to the counter before unlocking.
    change: isize,
}

impl<'a, T, L: RawMutex> Locked<'a, T, L> {
    #[inline]
    pub(crate) fn bucket(&self) -> &'a Bucket<T, L> {
        self.bucket
    }

    /// Holds the counter above zero until the bucket is unlocked.
    #[inline]
    fn announce(&mut self) {
        self.add_to_counter(1);
        self.change -= 1;
        fence(Ordering::SeqCst); // W
    }

    #[inline]
    fn add_to_counter(&self, amount: isize) {
        let waiters = &self.bucket.waiters;
        waiters
            .store(waiters.load(Ordering::Relaxed).wrapping_add_signed(amount), Ordering::Relaxed);
    }

    pub(crate) fn len(&self) -> usize {
        self.inner.queue.len()
    }

    /// The waiter on `key` that is next to be woken.
    #[inline]
    pub(crate) fn first(&self, key: &Key) -> Option<Queued<'_, T>> {
        self.inner.queue.first(key)
    }

    /// The first waiter on `key` that is of one of `kinds`.
    #[inline]
    pub(crate) fn first_of(&self, key: &Key, kinds: Kinds) -> Option<Queued<'_, T>> {
        self.inner.queue.first_of(key, kinds)
    }

    /// The waiters on `key`, in the order in which they would be woken.
    pub(crate) fn waiters(
        &self,
        key: &Key,
    ) -> impl Iterator<Item = Queued<'_, T>> + use<'_, 'a, T, L> {
        // SAFETY: each node came from this queue, which stays borrowed.
        core::iter::successors(self.first(key), |&node| unsafe { self.inner.queue.after(node) })
    }

    /// The number of a ticket that no waiter in this bucket has had.
    pub(crate) fn issue_ticket(&mut self) -> u64 {
        self.inner.tickets_issued = self.inner.tickets_issued.wrapping_add(1);
        self.inner.tickets_issued
    }

    /// The waiter behind `node`.
    ///
    /// # Safety
    ///
    /// `node` is in this bucket.
    #[inline]
    pub(crate) unsafe fn after(&self, node: Queued<'_, T>) -> Option<Queued<'_, T>> {
        // SAFETY: the caller's promise.
        unsafe { self.inner.queue.after(node) }
    }

    /// Queues `node` under the key and priority that it holds.
    ///
    /// # Safety
    ///
    /// The caller owns `node`, which is in no queue. It stays alive and in place until it is
    /// removed, and this bucket outlives its task's wait.
    #[inline]
    pub(crate) unsafe fn insert(&mut self, node: Queued<'_, T>) {
        // Relaxed: a reader locks the bucket that it finds here before it trusts the value.
        node.place.store(self.bucket.as_place(), Ordering::Relaxed);
        self.change += 1;
        // SAFETY: the caller's promise.
        unsafe { self.inner.queue.push(node) }
    }

    /// Unlinks `node`. The caller then sets its place, or inserts it again, before unlocking.
    ///
    /// # Safety
    ///
    /// `node` is in this bucket.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, node: Queued<'_, T>) {
        self.change -= 1;
        // SAFETY: the caller's promise.
        unsafe { self.inner.queue.remove(node) }
    }

    /// Sends `node` to the back of another group in this bucket.
    ///
    /// # Safety
    ///
    /// `node` is in this bucket.
    pub(crate) unsafe fn regroup(&mut self, node: Queued<'_, T>, key: Key, priority: Priority) {
        // SAFETY: the caller's promise; and the node is in no queue between the two calls.
        unsafe {
            self.inner.queue.remove(node);
            node.key.set(key);
            node.priority.set(priority);
            self.inner.queue.push(node);
        }
    }
}

impl<T, L: RawMutex> Drop for Locked<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        if self.change != 0 {
            self.add_to_counter(self.change);
        }
    }
}

/// Two locked buckets, which may be the same one. It dereferences to the source.
pub(crate) struct Pair<'a, T, L: RawMutex> {
    // Declared first so that it is unlocked first: a lock may restore the interrupt state that it found.
    higher: Option<Locked<'a, T, L>>,
    lower: Locked<'a, T, L>,
    source_is_higher: bool,
}

impl<'a, T, L: RawMutex> Pair<'a, T, L> {
    /// Locks both buckets in address order.
    pub(crate) fn lock(source: &'a Bucket<T, L>, target: &'a Bucket<T, L>) -> Self {
        let source_is_higher = source.as_place() > target.as_place();
        let (lower, higher) = if source_is_higher { (target, source) } else { (source, target) };
        let lower = lower.lock();
        let higher = (!ptr::eq(source, target)).then(|| higher.lock());
        Self { higher, lower, source_is_higher }
    }

    /// Locks both buckets to read a word and move waiters to the target.
    pub(crate) fn lock_to_move(source: &'a Bucket<T, L>, target: &'a Bucket<T, L>) -> Self {
        let mut pair = Self::lock(source, target);
        pair.target().announce();
        pair
    }

    pub(crate) fn target(&mut self) -> &mut Locked<'a, T, L> {
        self.higher.as_mut().filter(|_| !self.source_is_higher).unwrap_or(&mut self.lower)
    }

    /// Moves up to `count` waiters from the front of `from` to `to`, another key, and stops at one
    /// that is not of `kind`. Returns how many it moved.
    ///
    /// The target outlives their waits, as `Futexes::check_move` ensures. Unless `kind` is plain,
    /// neither futex has an owner meanwhile.
    pub(crate) fn move_waiters(&mut self, from: &Key, to: &Key, kind: Kind, count: usize) -> usize {
        let place = self.target().bucket.as_place();
        let readdress = |node: &Node<T>| {
            node.key.set(*to);
            node.place.store(place, Ordering::Relaxed);
        };
        let mut moved = 0;
        while moved < count
            && let Some(first) = self.first(from).filter(|first| first.kind.get() == kind)
        {
            // SAFETY: the first waiter of a key is a leader in the source's tree. Both locks are
            // held, so the nodes are ours from leaving one queue to joining the other.
            unsafe {
                let first = Queued::new(first.as_ptr());
                let mut taken = 1 + first.follower_count.get() as usize;
                if !first.follower_kinds.get().meets(Kinds::all_but(kind)) && taken <= count - moved
                {
                    self.inner.queue.remove_group(first, readdress);
                } else {
                    self.inner.queue.remove(first);
                    readdress(&first);
                    taken = 1;
                }
                self.change -= taken.cast_signed();
                self.target().change += taken.cast_signed();
                self.target().inner.queue.push(first);
                moved += taken;
            }
        }
        moved
    }

    /// Moves the first waiter on `from` to `to`, where it is of `kind`, unless it is plain.
    pub(crate) fn move_first_as(&mut self, from: &Key, to: &Key, kind: Kind) {
        let first = self.first(from).filter(|first| first.kind.get() != Kind::Plain);
        let Some(first) = first.map(Queued::as_ptr) else { return };
        // SAFETY: as in `move_waiters`.
        unsafe {
            let first = Queued::new(first);
            self.remove(first);
            first.key.set(*to);
            first.kind.set(kind);
            self.target().insert(first);
        }
    }
}

impl<'a, T, L: RawMutex> Deref for Pair<'a, T, L> {
    type Target = Locked<'a, T, L>;

    fn deref(&self) -> &Self::Target {
        self.higher.as_ref().filter(|_| self.source_is_higher).unwrap_or(&self.lower)
    }
}

impl<T, L: RawMutex> DerefMut for Pair<'_, T, L> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.higher.as_mut().filter(|_| self.source_is_higher).unwrap_or(&mut self.lower)
    }
}
