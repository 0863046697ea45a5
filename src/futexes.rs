//! The value that a kernel owns, and the way from a word to its bucket.

use alloc::sync::Arc;
use core::fmt;

use lock_api::RawMutex;

use crate::bucket::Bucket;
use crate::error::{Error, Result, valid};
use crate::flow::apart;
use crate::graph::Graph;
use crate::key::Key;
use crate::mm::Access;
use crate::numa::Nodes;
use crate::sync::SpinLock;
use crate::table::Table;
use crate::task::{Task, inherits};
use crate::user::UserWord;
use crate::word::{Hint, Word};

/// A kernel's futexes: every queue of waiters, and who owns what.
///
/// `T` is the kernel's [`Task`] and `L` its lock. Up to four locks are held at once, and they are
/// released in the reverse of the order in which they were taken. Nothing allocates, frees, faults
/// or parks under one. A [`Builder`](crate::Builder) makes the value.
///
/// Each call takes the calling task first, and may sleep in [`Mm::fault_in`](crate::Mm::fault_in)
/// and [`Mm::backing`](crate::Mm::backing). A misaligned word is [`Error::Invalid`], and one that
/// the call cannot reach is [`Error::Fault`].
pub struct Futexes<T: Task, L: RawMutex = SpinLock> {
    scope: Scope<T, L>,
}

enum Scope<T: Task, L: RawMutex> {
    System(System<T, L>),
    Process { table: Table<T, L>, parent: Arc<Futexes<T, L>> },
}

/// What all the processes of a kernel share.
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
    pub fn for_process(self: &Arc<Self>, buckets: usize) -> Result<Self> {
        let parent = match &self.scope {
            Scope::System(_) => self,
            Scope::Process { parent, .. } => parent,
        };
        let buckets = buckets.checked_next_power_of_two().ok_or(Error::NoMemory)?;
        let table = Table::new(buckets, self.system().nodes.default().hasher())?;
        Ok(Self { scope: Scope::Process { table, parent: Arc::clone(parent) } })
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
            && self.graph().ok().is_none_or(Graph::is_empty)
    }

    fn buckets(&self) -> impl Iterator<Item = &Bucket<T, L>> {
        self.system().nodes.tables().chain(self.process_table()).flat_map(Table::buckets)
    }

    #[inline]
    pub(crate) fn system(&self) -> &System<T, L> {
        let mut futexes = self;
        loop {
            match &futexes.scope {
                Scope::System(system) => return system,
                Scope::Process { parent, .. } => futexes = parent,
            }
        }
    }

    fn process_table(&self) -> Option<&Table<T, L>> {
        match &self.scope {
            Scope::System(_) => None,
            Scope::Process { table, .. } => Some(table),
        }
    }

    /// The table for private words that name no node.
    #[inline]
    pub(crate) fn private_table(&self) -> &Table<T, L> {
        match &self.scope {
            Scope::System(system) => system.nodes.default(),
            Scope::Process { table, .. } => table,
        }
    }

    /// The ownership graph, in a kernel that has one.
    #[inline]
    pub(crate) fn graph(&self) -> Result<&Graph<T, L>> {
        if inherits::<T>() { Ok(&self.system().graph) } else { Err(Error::Unsupported) }
    }

    /// Finds the futex that `word` names, making Linux's checks in Linux's order. May sleep.
    #[inline]
    pub(crate) fn locate(&self, task: &T, word: Word, access: Access) -> Result<Site<'_, T, L>> {
        if word.is_plain_private() {
            self.locate_private(task, &word)
        } else {
            self.locate_any(task, &word, access)
        }
    }

    /// Passes the futex that `word` names, for reading, to `work`. Unlike [`locate`](Self::locate),
    /// it gives the commonest words a path of their own, on which the site stays in registers.
    #[inline(always)]
    pub(crate) fn with_site<'a, V>(
        &'a self,
        task: &T,
        word: &Word,
        work: impl FnOnce(Site<'a, T, L>) -> Result<V>,
    ) -> Result<V> {
        if word.is_plain_private() {
            work(self.locate_private(task, word)?)
        } else {
            let word = *word;
            apart(move || work(self.locate_any(task, &word, Access::Read)?))
        }
    }

    #[inline(always)]
    fn locate_private(&self, task: &T, word: &Word) -> Result<Site<'_, T, L>> {
        let word = UserWord::new(task.mm(), word.addr, word.size)?;
        let key = Key::private(task.mm(), word.addr());
        Ok(Site { word, key, bucket: self.private_table().bucket(&key) })
    }

    #[inline(never)]
    fn locate_any(&self, task: &T, &word: &Word, access: Access) -> Result<Site<'_, T, L>> {
        let (mm, nodes) = (task.mm(), &self.system().nodes);
        valid(word.hint == Hint::None || word.addr.0.is_multiple_of(2 * word.size.bytes()))?;
        let user = UserWord::new(mm, word.addr, word.size)?;
        let named =
            if word.may_name_node() { nodes.named_by(task, word, user.addr())? } else { None };
        let (key, unnamed) = if word.shared {
            (Key::shared(mm, user.addr(), access)?, nodes.default())
        } else {
            (Key::private(mm, user.addr()), self.private_table())
        };
        Ok(Site { word: user, key, bucket: named.unwrap_or(unnamed).bucket(&key) })
    }

    /// Fails unless every waiter that can be in `source` keeps `target` alive.
    ///
    /// A wait borrows the `Futexes` that it was made on. That holds the system's tables, but not
    /// the table of another process.
    pub(crate) fn check_move(&self, source: &Bucket<T, L>, target: &Bucket<T, L>) -> Result<()> {
        valid(self.process_table().is_none_or(|own| own.contains(source) || !own.contains(target)))
    }
}

impl<T: Task, L: RawMutex> Drop for Futexes<T, L> {
    fn drop(&mut self) {
        // A walk of the graph may have followed a forgotten future into this process's table.
        if let (Some(_), Ok(graph)) = (self.process_table(), self.graph()) {
            graph.wait_for_walks();
        }
    }
}

impl<T: Task, L: RawMutex> fmt::Debug for Futexes<T, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Futexes").finish_non_exhaustive()
    }
}
