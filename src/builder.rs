//! Configuration, fixed when a kernel makes its futexes.

use core::alloc::Layout;
use core::mem::MaybeUninit;

use lock_api::RawMutex;

use crate::error::{Error, Result};
use crate::futexes::{Futexes, System};
use crate::graph::Graph;
use crate::mm::NodeId;
use crate::numa::Nodes;
use crate::table::{Hasher, Table};
use crate::task::{Task, inherits};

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
    pub fn build<T: Task, L: RawMutex>(self) -> Result<Futexes<T, L>> {
        self.assemble(|_, buckets| Table::new(buckets, self.hasher))
    }

    /// Makes the futexes, with each node's table in the memory that `place` returns for that node
    /// and layout. The memory is never given back.
    ///
    /// # Errors
    ///
    /// As [`build`](Self::build). It is [`Error::NoMemory`] too if `place` returns nothing, or
    /// memory that the layout does not fit in.
    pub fn build_in<T: Task, L: RawMutex>(
        self,
        mut place: impl FnMut(NodeId, Layout) -> Option<&'static mut [MaybeUninit<u8>]>,
    ) -> Result<Futexes<T, L>> {
        self.assemble(|node, buckets| {
            Table::placed(buckets, self.hasher, |layout| place(node, layout))
        })
    }

    fn assemble<T: Task, L: RawMutex>(
        self,
        mut table: impl FnMut(NodeId, usize) -> Result<Table<T, L>>,
    ) -> Result<Futexes<T, L>> {
        let buckets = self.buckets.checked_next_power_of_two().ok_or(Error::NoMemory)?;
        let shards = if inherits::<T>() { buckets.div_ceil(2) } else { 0 };
        Ok(Futexes::from_system(System {
            nodes: Nodes::new(self.nodes, self.default_node, |node| table(node, buckets))?,
            graph: Graph::new(shards, self.chain_limit)?,
            robust_limit: self.robust_limit,
            all_sizes: self.all_sizes,
        }))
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
            .field("all_sizes", &self.all_sizes)
            .finish_non_exhaustive()
    }
}
