//! The value that a kernel owns, and the way from a word to its bucket.

use core::fmt;

use lock_api::RawMutex;

use crate::bucket::{Bucket, Table};
use crate::contract::{
    Access, Error, Hint, ObjectId, Result, SpaceId, SpinLock, Task, UserAddr, Word, inherits, valid,
};
use crate::graph::Graph;
use crate::key::Key;
use crate::numa::Nodes;
use crate::user::{Attempt, Keys, UserWord};

/// A kernel's futexes: every queue of waiters, and who owns what.
///
/// `T` is the kernel's [`Task`] and `L` its lock. Up to four locks are held at once, and they are
/// released in the reverse of the order in which they were taken. The library never allocates,
/// frees, faults or parks under one, and a hook may do so only if that kind of lock allows it. A
/// [`Builder`](crate::Builder) makes the value.
///
/// Each call takes the calling task first, and may sleep in [`Mm::fault_in`](crate::Mm::fault_in)
/// and [`Mm::backing`](crate::Mm::backing). A misaligned word is [`Error::Invalid`], and one that
/// the call cannot reach is [`Error::Fault`].
///
/// A program can make a call start again and again, by changing its word or evicting its page. Such
/// a call ends with [`Error::Interrupted`] once a signal is pending or its task is withdrawn, or with [`Error::TimedOut`] at
/// its deadline. It has then changed nothing, and can be made again.
pub struct Futexes<T: Task, L: RawMutex = SpinLock> {
    scope: Scope<T, L>,
}

#[repr(C)] // With `System` and `Nodes`, this puts the table for private words at one offset.
enum Scope<T: Task, L: RawMutex> {
    System(System<T, L>),
    #[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
    Process {
        table: Table<T, L>,
        parent: alloc::sync::Arc<Futexes<T, L>>,
    },
}

/// What all the processes of a kernel share.
#[repr(C)]
pub(crate) struct System<T: Task, L: RawMutex> {
    pub(crate) nodes: Nodes<T, L>,
    pub(crate) graph: Graph<T, L>,
    pub(crate) robust_limit: usize,
    pub(crate) all_sizes: bool,
}

/// A futex, found: its word, its key and its bucket.
pub(crate) struct Site<'a, T, L> {
    pub(crate) word: UserWord,
    pub(crate) key: Key,
    pub(crate) bucket: &'a Bucket<T, L>,
}

impl<T, L> Clone for Site<'_, T, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, L> Copy for Site<'_, T, L> {}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    pub(crate) fn from_system(system: System<T, L>) -> Self {
        Self { scope: Scope::System(system) }
    }

    /// Gives one process a table of its own for its private futexes, so that it shares no lock
    /// with another. Everything else still goes to `self`.
    ///
    /// Every task of that address space must make all its calls on the result, from its first.
    /// `buckets` is rounded up to a power of two. A requeue from outside the table into it is
    /// [`Error::Invalid`], since the waiter might outlive the process. Dropping the result takes
    /// the library's locks, so hold none that the hooks take.
    ///
    /// # Errors
    ///
    /// [`Error::NoMemory`].
    #[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
    pub fn for_process(self: &alloc::sync::Arc<Self>, buckets: usize) -> Result<Self> {
        let parent = match &self.scope {
            Scope::System(_) => self,
            Scope::Process { parent, .. } => parent,
        };
        let buckets = buckets.checked_next_power_of_two().ok_or(Error::NoMemory)?;
        let (mut memory, hasher) = (crate::bucket::Memory::Heap, self.private_table().hasher());
        let table = Table::new(&mut memory, buckets, hasher, self.new_id())?;
        Ok(Self { scope: Scope::Process { table, parent: parent.clone() } })
    }

    /// An id for a new address space. It is not zero, and never comes again. It takes a lock.
    pub fn new_space_id(&self) -> SpaceId {
        SpaceId(self.new_id())
    }

    /// An id for a new file or piece of shared memory. It is not zero, and never comes again. It
    /// takes a lock.
    pub fn new_object_id(&self) -> ObjectId {
        ObjectId(self.new_id())
    }

    /// A bucket's clock is a 64-bit counter that needs no 64-bit atomics.
    fn new_id(&self) -> u64 {
        self.system().nodes.default().bucket(&Key::default()).lock().tick()
    }

    /// How many waiters are queued: one for each word of each wait. It locks every bucket in turn,
    /// and is meant for tests and diagnostics.
    pub fn waiters(&self) -> usize {
        self.buckets().map(|bucket| bucket.lock().len()).sum()
    }

    /// Whether no trace of any wait is left: no waiter, no raised counter and no owner. It is as
    /// slow as [`waiters`](Self::waiters).
    pub fn is_idle(&self) -> bool {
        self.waiters() == 0
            && !self.buckets().any(Bucket::may_have_waiters)
            && self.system().graph.is_empty()
    }

    fn buckets(&self) -> impl Iterator<Item = &Bucket<T, L>> {
        self.system().nodes.tables().chain(self.process_table()).flat_map(Table::buckets)
    }

    #[inline]
    pub(crate) fn system(&self) -> &System<T, L> {
        match &self.scope {
            Scope::System(system) => system,
            #[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
            Scope::Process { parent, .. } => parent.system(),
        }
    }

    fn process_table(&self) -> Option<&Table<T, L>> {
        match &self.scope {
            Scope::System(_) => None,
            #[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
            Scope::Process { table, .. } => Some(table),
        }
    }

    /// The table for private words that name no node.
    #[inline]
    pub(crate) fn private_table(&self) -> &Table<T, L> {
        match &self.scope {
            Scope::System(system) => system.nodes.default(),
            #[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
            Scope::Process { table, .. } => table,
        }
    }

    /// The ownership graph, in a kernel that has one.
    #[inline]
    pub(crate) fn graph(&self) -> Result<&Graph<T, L>> {
        if inherits::<T>() { Ok(&self.system().graph) } else { Err(Error::Unsupported) }
    }

    /// Finds the futex that `word` names, making Linux's checks in Linux's order. No lock is held.
    #[inline(always)] // So that the site is built where it is used, and not copied out of a result.
    pub(crate) fn locate(
        &self,
        task: &T,
        keys: &Keys,
        word: &Word,
        access: Access,
    ) -> Attempt<Site<'_, T, L>> {
        valid(word.hint == Hint::None || word.addr.0 & (2 * word.size.bytes() - 1) == 0)?;
        let site = self.locate_private(task, word)?;
        if word.is_plain_private() {
            return Ok(site);
        }
        let mut key = site.key;
        let table = self.find_table(task, keys, word, access, &mut key)?;
        Ok(Site { key, bucket: table.bucket(&key), ..site })
    }

    /// As [`locate`](Self::locate), for a private word with no hint or policy.
    #[inline(always)] // As for `locate`.
    pub(crate) fn locate_private(&self, task: &T, word: &Word) -> Result<Site<'_, T, L>> {
        let word = UserWord::new(task.mm(), word.addr, word.size)?;
        let key = Key::private(task.mm(), word.addr());
        Ok(Site { word, key, bucket: self.private_table().bucket(&key) })
    }

    /// Finds the table of a word that is shared or may name a node, and replaces its private `key`
    /// if it is shared.
    #[inline(never)] // It would crowd the path of private words.
    fn find_table(
        &self,
        task: &T,
        keys: &Keys,
        word: &Word,
        access: Access,
        key: &mut Key,
    ) -> Attempt<&Table<T, L>> {
        let (nodes, addr) = (&self.system().nodes, UserAddr(key.offset as usize));
        let named = if word.may_name_node() { nodes.named_by(task, *word, addr)? } else { None };
        if word.shared {
            *key = keys.shared(task.mm(), addr, access)?;
        }
        Ok(named.unwrap_or(if word.shared { nodes.default() } else { self.private_table() }))
    }
}

impl<T: Task, L: RawMutex> Drop for Futexes<T, L> {
    fn drop(&mut self) {
        #[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
        if let Scope::Process { table, parent } = &mut self.scope {
            table.retire(|has_had_pi| {
                if has_had_pi || T::WITHDRAWS {
                    parent.system().graph.wait_for_lists();
                }
            });
        }
    }
}

impl<T: Task, L: RawMutex> fmt::Debug for Futexes<T, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Futexes").finish_non_exhaustive()
    }
}
