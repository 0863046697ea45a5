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

mod batch;
mod groups;
mod heads;
mod lease;
mod memory;
mod node;
mod pair;
mod queue;
mod slots;
mod table;
mod wait_list;
mod waiter;
mod wakeups;

use core::ops::Deref;
use core::ptr;

use lock_api::RawMutex;

pub(crate) use self::batch::{Batch, FirstWaiter};
pub(crate) use self::lease::Lease;
pub(crate) use self::memory::{Array, Memory, Striped};
pub(crate) use self::node::{Handle, Kind, Node, NodeRef, Order, Unqueued};
pub(crate) use self::pair::Pair;
use self::queue::Queue;
pub(crate) use self::queue::{BATCH, Selection};
pub(crate) use self::slots::Slots;
pub(crate) use self::table::{Hasher, Table};
pub(crate) use self::wait_list::{Entry, WaitList, WaitLists};
pub(crate) use self::waiter::Waiter;
pub(crate) use self::wakeups::{SMALL_BATCH, Wakeups};
use crate::contract::sync::{AtomicUsize, Mutex, MutexGuard, Ordering, fence};
use crate::contract::{Bitset, Priority, Result, valid};
use crate::key::Key;

pub(crate) struct Bucket<T, L> {
    /// The waiters in the queue, and one that is on its way in. Fences W and K order it.
    waiters: AtomicUsize,
    queue: Mutex<L, Queue<T>>,
    /// Which process's table the bucket is in, or zero for one of the whole system.
    process: u64,
    /// How many [`Lease`]s keep a process's bucket from being freed.
    leases: AtomicUsize,
}

impl<T, L: RawMutex> Bucket<T, L> {
    fn new(process: u64) -> Self {
        let [waiters, leases] = [0; 2].map(AtomicUsize::new);
        Self { waiters, queue: Mutex::new(Queue::new()), process, leases }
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

    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_, T, L> {
        let queue = self.queue.lock();
        Locked { bucket: self, counter: queue.len, queue }
    }

    /// Locks the bucket at a moment when no wake is under way on `key`.
    #[inline]
    pub(crate) fn lock_word(&self, key: &Key) -> Locked<'_, T, L> {
        loop {
            let mut locked = self.lock();
            if locked.settle(key) {
                return locked;
            }
        }
    }

    /// What [`Node::place`] gives while a node is in this bucket.
    #[inline]
    pub(crate) fn as_place(&self) -> *mut () {
        ptr::from_ref(self).cast_mut().cast()
    }

    /// Fails unless every waiter that can be in this bucket keeps `target` alive.
    ///
    /// A wait borrows the `Futexes` that it was made on. That holds the system's tables, but not
    /// the table of another process.
    pub(crate) fn check_move(&self, target: &Self) -> Result<()> {
        valid(target.process == 0 || target.process == self.process)
    }

    /// Locks the bucket that `node` is queued in, if there is one.
    ///
    /// # Safety
    ///
    /// Every bucket that the node is in during the call is of this type, and lives for `'a`.
    pub(crate) unsafe fn lock_of<'a>(node: &Node<T>) -> Option<Locked<'a, T, L>> {
        loop {
            // SAFETY: the caller's promise.
            let locked = unsafe { &*node.place().ok()?.cast::<Self>() }.lock();
            // A wake or a requeue may have come first. Either would have held this lock.
            if locked.holds(node) {
                return Some(locked);
            }
        }
    }
}

/// A locked bucket. It owns the fields of every node in its queue.
pub(crate) struct Locked<'a, T, L: RawMutex> {
    bucket: &'a Bucket<T, L>,
    /// What the bucket's counter holds.
    counter: usize,
    queue: MutexGuard<'a, L, Queue<T>>,
}

impl<'a, T, L: RawMutex> Locked<'a, T, L> {
    #[inline]
    pub(crate) fn bucket(&self) -> &'a Bucket<T, L> {
        self.bucket
    }

    /// The waiter's side of the argument above. Call it before reading a word to add its waiters.
    #[inline]
    pub(crate) fn announce(&mut self) {
        self.counter += 1;
        self.bucket.waiters.store(self.counter, Ordering::Relaxed);
        fence(Ordering::SeqCst); // W
    }

    /// As [`Queue::settle`].
    #[inline]
    pub(crate) fn settle(&mut self, key: &Key) -> bool {
        self.queue.settle(key)
    }

    /// As [`Queue::tick`].
    pub(crate) fn tick(&mut self) -> u64 {
        self.queue.tick()
    }

    /// Whether `node` is in this bucket, and so stays there until it is unlocked.
    #[inline]
    pub(crate) fn holds(&self, node: &Node<T>) -> bool {
        node.place() == Ok(self.bucket.as_place())
    }

    /// Queues `node` behind the waiters on `key` that are at least as urgent.
    ///
    /// # Safety
    ///
    /// The caller owns `node`, which is in no queue. It stays alive and in place until it is
    /// unlinked, and this bucket outlives its wait. Unless `kind` is plain, the node is the start of
    /// a graph `Edge`, and the pointer is to all of that.
    #[inline]
    pub(crate) unsafe fn insert(
        &mut self,
        node: NodeRef<'_, T>,
        key: &Key,
        kind: Kind,
        priority: Priority,
        bitset: Bitset,
    ) {
        node.fields().priority.set(priority);
        node.fields().bitset.set(bitset);
        node.fields().address(self.bucket.as_place(), key, self.queue.tick());
        self.queue.len += 1;
        // SAFETY: the caller's promise.
        unsafe { self.queue.link(node, kind) }
    }

    /// Sends `node` behind the waiters of `priority`.
    ///
    /// # Safety
    ///
    /// `node` is in this bucket, and is not chosen.
    pub(crate) unsafe fn reprioritise(&mut self, node: NodeRef<'_, T>, priority: Priority) {
        // SAFETY: the caller's promise; and the node is in no queue between the two calls.
        unsafe {
            self.queue.unlink(node);
            node.fields().priority.set(priority);
            node.fields().arrival.set(self.tick());
            self.queue.link(node, node.kind());
        }
    }

    /// Unlinks `node`, to be inserted elsewhere.
    ///
    /// # Safety
    ///
    /// `node` is in this bucket and holds no ownership. It is inserted before anything can unwind.
    pub(crate) unsafe fn unlink(&mut self, node: NodeRef<'_, T>) {
        self.queue.len -= 1;
        // SAFETY: the caller's promise.
        unsafe { self.queue.unlink(node) }
    }

    /// Whether `node`, which is in this bucket, can leave now. If not, a wake that is under way has
    /// yet to show whether it counts the node: unlock, and try again.
    pub(crate) fn may_leave(&mut self, node: NodeRef<'_, T>) -> bool {
        node.kind() == Kind::Chosen || self.settle(&node.key()) || node.kind() == Kind::Chosen
    }

    /// Takes `node` out and gives it back to its task: as woken if a wake has chosen it, and
    /// `otherwise` if not.
    ///
    /// # Safety
    ///
    /// `node` is in this bucket and holds no ownership. Only its own task uses it again.
    pub(crate) unsafe fn remove(&mut self, node: NodeRef<'_, T>, otherwise: Unqueued) {
        let why = if node.kind() == Kind::Chosen { Unqueued::Woken } else { otherwise };
        // SAFETY: the caller's promise.
        unsafe {
            self.unlink(node);
            node.release(why);
        }
    }
}

impl<T, L: RawMutex> Deref for Locked<'_, T, L> {
    type Target = Queue<T>;

    #[inline]
    fn deref(&self) -> &Queue<T> {
        &self.queue
    }
}

impl<T, L: RawMutex> Drop for Locked<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        if self.counter != self.queue.len {
            self.bucket.waiters.store(self.queue.len, Ordering::Relaxed);
        }
    }
}
