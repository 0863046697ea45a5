//! How a check maps user memory, and reaches it as the library would.

use super::harness::{Harness, Memory};
use super::probe::{Probe, Step, Stop, need};
use crate::{Access, Backing, Fault, Mm, Size, Task, UserAddr};

/// The size of every scratch mapping: two pages on most machines.
pub(super) const SCRATCH_BYTES: usize = 8192;

const FAULT_RETRIES: usize = 100;

impl<H: Harness> Probe<H> {
    pub(super) fn mm(&self) -> &<H::Task as Task>::Mm {
        self.task.mm()
    }

    pub(super) fn map(&self, memory: Memory) -> Step<UserAddr> {
        self.harness().map(memory, SCRATCH_BYTES).ok_or_else(|| match memory {
            Memory::Private => Stop::Found("Harness::map gave no Memory::Private".into()),
            Memory::ReadOnly => Stop::Needs("Harness::map of Memory::ReadOnly"),
            Memory::Inaccessible => Stop::Needs("Harness::map of Memory::Inaccessible"),
            Memory::Shared => Stop::Needs("Harness::map of Memory::Shared"),
            Memory::PrivateFile => Stop::Needs("Harness::map of Memory::PrivateFile"),
        })
    }

    pub(super) fn unmap(&self, addr: UserAddr) -> Step {
        need(self.harness().unmap(addr, SCRATCH_BYTES), "Harness::unmap")
    }

    pub(super) fn evict(&self, addr: UserAddr) -> Step {
        need(self.harness().evict(addr), "Harness::evict")
    }

    pub(super) fn fault_in(&self, addr: UserAddr, access: Access) -> Step<Result<(), Fault>> {
        if self.harness().is_async() {
            self.block_on(self.mm().fault_in_async(addr, access))
        } else {
            Ok(self.mm().fault_in(addr, access))
        }
    }

    pub(super) fn backing(&self, addr: UserAddr, access: Access) -> Step<Result<Backing, Fault>> {
        if self.harness().is_async() {
            self.block_on(self.mm().backing_async(addr, access))
        } else {
            Ok(self.mm().backing(addr, access))
        }
    }

    /// Calls `hook` as the library would: under a lock that nobody else wants.
    pub(super) fn locked<V>(&self, hook: impl FnOnce() -> V) -> V {
        let lock = lock_api::Mutex::<H::Lock, ()>::new(());
        let _guard = lock.lock();
        hook()
    }

    /// Reads a word, or writes it if given its current and new values, with the library's retries.
    /// Returns the value found, or the fault that a program would get.
    pub(super) fn reach(
        &self,
        addr: UserAddr,
        size: Size,
        exchange: Option<(u64, u64)>,
    ) -> Step<Result<u64, Fault>> {
        let access = exchange.map_or(Access::Read, |_| Access::Write);
        for _ in 0..FAULT_RETRIES {
            let found = self.locked(|| match exchange {
                None => self.mm().try_load(addr, size),
                Some((current, new)) => self.mm().try_compare_exchange(addr, size, current, new),
            });
            if found.is_ok() || self.fault_in(addr, access)?.is_err() {
                return Ok(found);
            }
        }
        Err(Stop::Found(alloc::format!(
            "fault_in for {access:?} keeps succeeding, and the {size:?} access keeps failing"
        )))
    }

    pub(super) fn load(&self, addr: UserAddr, size: Size) -> Step<u64> {
        let refused = |Fault| Stop::Found(alloc::format!("a readable {size:?} cannot be read"));
        self.reach(addr, size, None)?.map_err(refused)
    }

    pub(super) fn exchange(&self, addr: UserAddr, size: Size, current: u64, new: u64) -> Step<u64> {
        let refused = |Fault| Stop::Found(alloc::format!("a writable {size:?} cannot be written"));
        self.reach(addr, size, Some((current, new)))?.map_err(refused)
    }

    /// Writes a 32-bit word that no other task writes meanwhile.
    pub(super) fn store(&self, addr: UserAddr, value: u64) -> Step {
        self.exchange(addr, Size::U32, self.load(addr, Size::U32)?, value).map(drop)
    }
}
