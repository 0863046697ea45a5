//! What the library needs from a kernel's memory manager.

use core::future::ready;

use super::error::Fault;
use super::word::{Size, UserAddr};

/// Names an address space.
///
/// An id is never used again: a requeue can leave another process's waiter on this space's memory,
/// where it would take wakes meant for the next space.
/// [`Futexes::new_space_id`](crate::Futexes::new_space_id) makes such ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SpaceId(pub u64);

/// Names a file or a piece of shared memory.
///
/// An id is never used again: a waiter can outlive its mapping, and would otherwise take wakes
/// meant for the next object. [`Futexes::new_object_id`](crate::Futexes::new_object_id) makes such
/// ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(pub u64);

/// A NUMA node, counted from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u16);

/// A kind of memory access.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// A load.
    Read,
    /// A load and a store.
    Write,
}

/// The memory behind an address. It must stay the same for as long as the mapping does, through
/// copy-on-write, migration and swap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Backing {
    /// Memory that belongs to this address space alone, or will once it is written.
    Anonymous,
    /// A file or shared memory, shared anonymous mappings included.
    Object {
        /// Which one.
        id: ObjectId,
        /// The byte offset of the address within it.
        offset: u64,
    },
}

impl Backing {
    /// Shared memory that is known by the physical address of the word.
    ///
    /// This is right only if a shared page keeps its frame for as long as it is mapped, and private
    /// memory is still reported as [`Anonymous`](Self::Anonymous). A waiter that outlives its
    /// mapping can take a wake meant for the frame's next user. The object id 0 stands for all of
    /// physical memory.
    pub const fn physical(address: u64) -> Self {
        Self::Object { id: ObjectId(0), offset: address }
    }
}

/// A user address space.
///
/// The library passes the access hooks only addresses that went through [`untag`](Self::untag)
/// and [`is_user`](Self::is_user), and that are aligned to the size asked for. That size is 32 bits,
/// unless the kernel sets [`Builder::all_sizes`](crate::Builder::all_sizes) or itself passes a
/// [`Word::sized`](crate::Word::sized).
///
/// Every hook but [`id`](Self::id) is called on the address space of the task that makes the call,
/// during that call or a poll of its future. So a hook may go through the MMU.
///
/// "Under a lock" below means under the kernel's chosen [`RawMutex`](lock_api::RawMutex): the hook
/// may do whatever that lock allows, and must not call into this library.
pub trait Mm {
    /// Identifies this address space. Must not sleep.
    fn id(&self) -> SpaceId;

    /// Whether `addr` lies in the user's range, mapped or not. Must not sleep.
    fn is_user(&self, addr: UserAddr) -> bool;

    /// Reads a word in one atomic load, of any ordering, and zero-extends it.
    ///
    /// Called under a lock. If the page is not at hand, fail: the library unlocks, calls
    /// [`fault_in`](Self::fault_in) and starts again.
    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault>;

    /// Stores `new` if the word holds `current`, and returns the value found either way.
    ///
    /// It is one sequentially consistent step, atomic against user code in every address space.
    /// Called under a lock. If the page is not at hand or not yet writable, fail as
    /// [`try_load`](Self::try_load) does. A loop that a program could keep going, such as one of
    /// LL/SC, may give up in the same way, if [`fault_in`](Self::fault_in) then succeeds.
    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault>;

    /// Makes the page of `addr` ready for `access`, or fails if the program has no right to it.
    ///
    /// Called with no lock held; may sleep. The default fails, which suits a kernel whose `try_`
    /// hooks fail only for good.
    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        let _ = (addr, access);
        Err(Fault)
    }

    /// The memory that `access` to `addr` would reach, or a fault if the program has no right to it.
    ///
    /// A write to a private file mapping reaches [`Backing::Anonymous`], and so does a read of a
    /// page that a write has copied. Called for shared words only, with no lock held; may sleep.
    /// The default suits a kernel without shared memory.
    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        let _ = (addr, access);
        Ok(Backing::Anonymous)
    }

    /// What the async calls await in place of [`fault_in`](Self::fault_in). The default calls that.
    fn fault_in_async(
        &self,
        addr: UserAddr,
        access: Access,
    ) -> impl Future<Output = Result<(), Fault>> + Send
    where
        Self: Sized,
    {
        ready(self.fault_in(addr, access))
    }

    /// What the async calls await in place of [`backing`](Self::backing). The default calls that.
    fn backing_async(
        &self,
        addr: UserAddr,
        access: Access,
    ) -> impl Future<Output = Result<Backing, Fault>> + Send
    where
        Self: Sized,
    {
        ready(self.backing(addr, access))
    }

    /// Whether `addr` has a mapping, whatever its protection.
    ///
    /// Zircon's calls ask after they have failed to read a word, to tell `ACCESS_DENIED` from
    /// `NOT_FOUND`. Called with no lock held; may sleep.
    fn has_mapping(&self, addr: UserAddr) -> bool {
        let _ = addr;
        false
    }

    /// Strips the bits that the hardware ignores in a pointer. Must not sleep.
    fn untag(&self, addr: UserAddr) -> UserAddr {
        addr
    }

    /// The node that the memory policy of `addr` prefers, if it prefers one.
    ///
    /// Called for [`Word::with_memory_policy`](crate::Word::with_memory_policy) only, with no lock
    /// held; may sleep.
    fn policy_node(&self, addr: UserAddr) -> Option<NodeId> {
        let _ = addr;
        None
    }
}
