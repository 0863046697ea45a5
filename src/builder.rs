//! Configuration, fixed when a kernel makes its futexes.

use core::alloc::Layout;
use core::mem::MaybeUninit;

use lock_api::RawMutex;

use crate::bucket::{Hasher, Memory, Table};
use crate::contract::{Error, NodeId, Result, Task, inherits, valid};
use crate::futexes::{Futexes, System};
use crate::graph::Graph;
use crate::numa::Nodes;

/// Configures and makes a [`Futexes`].
///
/// ```
/// use kfutex::{Builder, Futexes, hosted::Thread};
///
/// # let random = 4;
/// let futexes: Futexes<Thread> = Builder::new(random).buckets(1024).nodes(2).build()?;
/// assert!(futexes.is_idle());
/// # Ok::<(), kfutex::Error>(())
/// ```
#[derive(Clone, Copy)]
#[must_use]
pub struct Builder {
    hasher: Hasher,
    buckets: usize,
    nodes: u16,
    default_node: NodeId,
    robust_limit: usize,
    chain_limit: usize,
    owner_locks: usize,
    all_sizes: bool,
}

impl Builder {
    /// The default configuration. Take `seed` from a source of randomness, so that no program can
    /// choose which futexes it shares a lock with.
    pub fn new(seed: u64) -> Self {
        Self {
            hasher: Hasher::new(seed),
            buckets: 256,
            nodes: 1,
            default_node: NodeId(0),
            robust_limit: 1 << 20,
            chain_limit: 1024,
            owner_locks: 1,
            all_sizes: false,
        }
    }

    /// The buckets in each node's table, rounded up to a power of two. The default is 256, which
    /// suits a few CPUs; more CPUs want more locks.
    pub const fn buckets(self, buckets: usize) -> Self {
        Self { buckets, ..self }
    }

    /// How many NUMA nodes there are. The default is 1.
    pub const fn nodes(self, nodes: u16) -> Self {
        Self { nodes, ..self }
    }

    /// The node whose table serves words that name none. The default is node 0.
    pub const fn default_node(self, default_node: NodeId) -> Self {
        Self { default_node, ..self }
    }

    /// How many entries of a robust list an exit visits. The default is 1,048,576.
    pub const fn robust_limit(self, robust_limit: usize) -> Self {
        Self { robust_limit, ..self }
    }

    /// How many owners a raised priority passes through, and the longest chain of owners that a
    /// PI lock may wait behind. The default is 1,024.
    ///
    /// Taking a boost back is never cut short.
    pub const fn chain_limit(self, chain_limit: usize) -> Self {
        Self { chain_limit, ..self }
    }

    /// How many locks guard what tasks inherit. Each task has one of them, chosen by its id.
    ///
    /// With the default of 1, all calls to [`Task::set_effective_priority`] and
    /// [`Task::set_blocked_on`] are in one order, and unrelated PI futexes take turns. With more,
    /// the calls for each task are in one order, and those for two tasks can run at the same time.
    /// If the hooks allow that, take several times the number of CPUs. Zero counts as 1.
    pub const fn owner_locks(self, owner_locks: usize) -> Self {
        Self { owner_locks, ..self }
    }

    /// Whether the Linux ABI accepts words of 8, 16 and 64 bits. By default it refuses them, as
    /// Linux does and its test suites expect. The typed API always accepts them.
    pub const fn all_sizes(self, all_sizes: bool) -> Self {
        Self { all_sizes, ..self }
    }

    /// Makes the futexes, with their tables on the heap.
    ///
    /// # Errors
    ///
    /// [`Error::NoMemory`]; [`Error::Invalid`] if the default node is not among the nodes.
    #[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
    pub fn build<T: Task, L: RawMutex>(self) -> Result<Futexes<T, L>> {
        self.assemble(|_, _| Some(Memory::Heap), false)
    }

    /// Makes the futexes, with each node's table in the memory that `place` returns for that node
    /// and layout. The memory is never given back.
    ///
    /// # Errors
    ///
    /// As [`build`](Self::build). It is [`Error::NoMemory`] too if `place` returns nothing, or
    /// memory that the layout does not fit in.
    #[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
    pub fn build_in<T: Task, L: RawMutex>(
        self,
        mut place: impl FnMut(NodeId, Layout) -> Option<&'static mut [MaybeUninit<u8>]>,
    ) -> Result<Futexes<T, L>> {
        self.assemble(|node, layout| place(node, layout).map(Memory::Region), false)
    }

    /// As `build_in`, but nothing at all goes on the heap. `place` is called once for each node, and
    /// the default node's layout covers what the nodes share too.
    ///
    /// With the feature `no-alloc`, this is the only way to make futexes.
    ///
    /// # Errors
    ///
    /// [`Error::NoMemory`] if `place` returns nothing, or memory that the layout does not fit in;
    /// [`Error::Invalid`] if the default node is not among the nodes.
    pub fn build_without_heap<T: Task, L: RawMutex>(
        self,
        mut place: impl FnMut(NodeId, Layout) -> Option<&'static mut [MaybeUninit<u8>]>,
    ) -> Result<Futexes<T, L>> {
        self.assemble(|node, layout| place(node, layout).map(Memory::Region), true)
    }

    /// Puts each table where `place` says. The rest goes with the default node's table if
    /// `places_all`, and on the heap if not.
    fn assemble<T: Task, L: RawMutex>(
        self,
        mut place: impl FnMut(NodeId, Layout) -> Option<Memory>,
        places_all: bool,
    ) -> Result<Futexes<T, L>> {
        let buckets = self.buckets.checked_next_power_of_two().ok_or(Error::NoMemory)?;
        let wait_locks = if inherits::<T>() || T::WITHDRAWS { buckets.div_ceil(2) } else { 0 };
        let owner_locks = if inherits::<T>() { self.owner_locks.max(1) } else { 0 };
        valid(self.default_node.0 < self.nodes)?;

        let table = Table::<T, L>::layout(buckets)?;
        let mut first = table;
        if places_all {
            let [wait_lists, owner_lists] = Graph::<T, L>::layouts(wait_locks, owner_locks)?;
            for next in [wait_lists, owner_lists, Nodes::<T, L>::layout(self.nodes)?] {
                first = first.extend(next).map_err(|_| Error::NoMemory)?.0;
            }
        }
        let mut make_table = |node, layout| {
            let mut memory = place(node, layout).ok_or(Error::NoMemory)?;
            Table::new(&mut memory, buckets, self.hasher, 0).map(|table| (table, memory))
        };
        let (default, rest) = make_table(self.default_node, first)?;
        let memory = &mut if places_all { rest } else { Memory::Heap };
        let graph = Graph::new(memory, wait_locks, owner_locks, self.chain_limit)?;
        let nodes = Nodes::new(memory, self.nodes, default, |node| {
            (node != self.default_node).then(|| Ok(make_table(node, table)?.0)).transpose()
        })?;
        let Self { robust_limit, all_sizes, .. } = self;
        Ok(Futexes::from_system(System { nodes, graph, robust_limit, all_sizes }))
    }
}

impl core::fmt::Debug for Builder {
    /// Leaves the seed out.
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Builder")
            .field("buckets", &self.buckets)
            .field("nodes", &self.nodes)
            .field("default_node", &self.default_node)
            .field("robust_limit", &self.robust_limit)
            .field("chain_limit", &self.chain_limit)
            .field("owner_locks", &self.owner_locks)
            .field("all_sizes", &self.all_sizes)
            .finish_non_exhaustive()
    }
}
