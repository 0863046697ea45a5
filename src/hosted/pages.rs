//! A page table, and the [`Mm`] on top of it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::memory::{Object, PAGE_SIZE, Page, fresh_id};
use super::parker::lock;
use crate::{Access, Backing, Fault, Mm, NodeId, Size, SpaceId, UserAddr};

/// The user's half of the addresses. Above it are the kernel's; above those, on 64 bits, the tag.
const USER_BITS: u32 = if usize::BITS == 64 { 47 } else { 31 };
const TAG_BITS: u32 = if usize::BITS == 64 { 8 } else { 0 };

/// What a program may do with a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protection {
    /// Nothing.
    None,
    /// Read it.
    ReadOnly,
    /// Read and write it.
    ReadWrite,
}

#[derive(Clone)]
struct Mapping {
    page: Arc<Page>,
    /// What backs the first byte.
    backing: Backing,
    /// The page is still an object's, and a write must copy it first.
    is_copy_on_write: bool,
    protection: Protection,
    is_present: bool,
    policy: Option<NodeId>,
}

/// The pages of one address space. [`Space`](super::Space) dereferences to it.
///
/// New mappings lie below 2 GiB, so 32-bit calls can reach them. On a 64-bit host the top byte of
/// an address is a tag. A method that takes an address acts on that one page, if it is mapped.
pub struct Pages {
    id: SpaceId,
    mappings: Mutex<BTreeMap<usize, Mapping>>,
    next_page: AtomicUsize,
    faults: AtomicUsize,
}

impl Pages {
    pub(super) fn new() -> Self {
        Self {
            id: SpaceId(fresh_id()),
            mappings: Mutex::default(),
            next_page: AtomicUsize::new(16),
            faults: AtomicUsize::new(0),
        }
    }

    /// A copy with private pages of its own, and the same objects.
    pub(super) fn fork(&self) -> Self {
        let mut mappings = lock(&self.mappings).clone();
        for mapping in mappings.values_mut().filter(|mapping| mapping.backing == Backing::Anonymous)
        {
            mapping.page = mapping.page.copy();
        }
        Self {
            mappings: mappings.into(),
            next_page: self.next_page.load(Relaxed).into(),
            ..Self::new()
        }
    }

    /// Maps `pages` private pages of zeroes, with an unmapped page after them.
    pub fn map(&self, pages: usize) -> UserAddr {
        let addr = self.reserve(pages);
        self.install(addr, (0..pages).map(|_| (Page::zeroed(), Backing::Anonymous)));
        addr
    }

    /// Maps the whole of `object`, with an unmapped page after it.
    pub fn map_object(&self, object: &Object) -> UserAddr {
        let addr = self.reserve(object.pages.len());
        self.map_object_at(addr, object);
        addr
    }

    /// Maps the whole of `object` from the page of `addr` on, in place of whatever is there.
    pub fn map_object_at(&self, addr: UserAddr, object: &Object) {
        let backings =
            (0..).step_by(PAGE_SIZE).map(|offset| Backing::Object { id: object.id, offset });
        self.install(addr, object.pages.iter().cloned().zip(backings));
    }

    /// Maps the whole of `object` as `MAP_PRIVATE` maps a file, with an unmapped page after it.
    ///
    /// Each page is the object's until it is first written. From then on it is a copy that belongs
    /// to this space, even if it is made read-only.
    pub fn map_object_private(&self, object: &Object) -> UserAddr {
        let addr = self.map_object(object);
        for page in 0..object.pages.len() {
            self.edit(addr.offset(page * PAGE_SIZE), |mapping| mapping.is_copy_on_write = true);
        }
        addr
    }

    /// Removes a page.
    pub fn unmap(&self, addr: UserAddr) {
        lock(&self.mappings).remove(&(addr.0 / PAGE_SIZE));
    }

    /// Changes what the program may do with a page.
    pub fn protect(&self, addr: UserAddr, protection: Protection) {
        self.edit(addr, |mapping| mapping.protection = protection);
    }

    /// Makes a page absent until its next fault. It keeps its contents.
    pub fn evict(&self, addr: UserAddr) {
        self.edit(addr, |mapping| mapping.is_present = false);
    }

    /// Gives a page a memory policy that prefers `node`.
    pub fn set_policy(&self, addr: UserAddr, node: Option<NodeId>) {
        self.edit(addr, |mapping| mapping.policy = node);
    }

    /// How many times [`Mm::fault_in`] has been called.
    pub fn faults(&self) -> usize {
        self.faults.load(Relaxed)
    }

    /// Reads a word, as a debugger would: protection and absence do not matter, and stay as they are.
    ///
    /// # Errors
    ///
    /// The word is unmapped or misaligned.
    pub fn load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        self.word(addr, size, |_| true, |page| page.load(addr.0, size))
    }

    /// Writes a word, on the terms of [`load`](Self::load).
    ///
    /// # Errors
    ///
    /// The word is unmapped or misaligned.
    pub fn store(&self, addr: UserAddr, size: Size, value: u64) -> Result<(), Fault> {
        self.update(addr, size, |_| value).map(drop)
    }

    /// Changes a word atomically, on the terms of [`load`](Self::load), and returns its old value.
    /// `change` may run more than once, and must not use this space.
    ///
    /// # Errors
    ///
    /// The word is unmapped or misaligned.
    pub fn update(
        &self,
        addr: UserAddr,
        size: Size,
        change: impl Fn(u64) -> u64,
    ) -> Result<u64, Fault> {
        let write = |page: &Page| page.update(addr.0, size, |old| Some(change(old)));
        let copy_first = |mapping: &mut Mapping| {
            mapping.copy_for(Access::Write);
            true
        };
        self.word(addr, size, copy_first, write)
    }

    fn reserve(&self, pages: usize) -> UserAddr {
        UserAddr(self.next_page.fetch_add(pages + 1, Relaxed) * PAGE_SIZE)
    }

    fn install(&self, addr: UserAddr, pages: impl Iterator<Item = (Arc<Page>, Backing)>) {
        let protection = Protection::ReadWrite;
        let mappings = pages.map(|(page, backing)| Mapping {
            page,
            backing,
            is_copy_on_write: false,
            protection,
            is_present: true,
            policy: None,
        });
        lock(&self.mappings).extend((addr.0 / PAGE_SIZE..).zip(mappings));
    }

    fn edit<R>(&self, addr: UserAddr, edit: impl FnOnce(&mut Mapping) -> R) -> Option<R> {
        lock(&self.mappings).get_mut(&(addr.0 / PAGE_SIZE)).map(edit)
    }

    fn word(
        &self,
        addr: UserAddr,
        size: Size,
        is_allowed: impl FnOnce(&mut Mapping) -> bool,
        access: impl FnOnce(&Page) -> u64,
    ) -> Result<u64, Fault> {
        let is_aligned = addr.0 % size.bytes() == 0;
        let value = self.edit(addr, |mapping| {
            (is_aligned && is_allowed(mapping)).then(|| access(&mapping.page))
        });
        value.flatten().ok_or(Fault)
    }
}

impl Mapping {
    fn permits(&self, access: Access) -> bool {
        matches!(
            (self.protection, access),
            (Protection::ReadWrite, _) | (Protection::ReadOnly, Access::Read)
        )
    }

    fn is_ready_for(&self, access: Access) -> bool {
        self.is_present && self.permits(access) && !self.needs_copy_for(access)
    }

    fn needs_copy_for(&self, access: Access) -> bool {
        self.is_copy_on_write && access == Access::Write
    }

    fn copy_for(&mut self, access: Access) {
        if self.needs_copy_for(access) {
            self.page = self.page.copy();
            self.backing = Backing::Anonymous;
            self.is_copy_on_write = false;
        }
    }

    fn fault_in(&mut self, access: Access) -> Result<(), Fault> {
        if !self.permits(access) {
            return Err(Fault);
        }
        self.copy_for(access);
        self.is_present = true;
        Ok(())
    }

    fn backing(&self, within_page: usize, access: Access) -> Result<Backing, Fault> {
        match self.backing {
            _ if !self.permits(access) => Err(Fault),
            Backing::Object { id, offset } if !self.needs_copy_for(access) => {
                Ok(Backing::Object { id, offset: offset + within_page as u64 })
            }
            _ => Ok(Backing::Anonymous),
        }
    }
}

impl Mm for Pages {
    fn id(&self) -> SpaceId {
        self.id
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        addr.0 >> USER_BITS == 0
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        self.word(
            addr,
            size,
            |mapping| mapping.is_ready_for(Access::Read),
            |page| page.load(addr.0, size),
        )
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        let exchange =
            |page: &Page| page.update(addr.0, size, |old| (old == current).then_some(new));
        self.word(addr, size, |mapping| mapping.is_ready_for(Access::Write), exchange)
    }

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        self.faults.fetch_add(1, Relaxed);
        self.edit(addr, |mapping| mapping.fault_in(access)).ok_or(Fault)?
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        self.edit(addr, |mapping| mapping.backing(addr.0 % PAGE_SIZE, access)).ok_or(Fault)?
    }

    fn has_mapping(&self, addr: UserAddr) -> bool {
        self.edit(addr, |_| ()).is_some()
    }

    fn untag(&self, addr: UserAddr) -> UserAddr {
        UserAddr(addr.0 << TAG_BITS >> TAG_BITS)
    }

    fn policy_node(&self, addr: UserAddr) -> Option<NodeId> {
        self.edit(addr, |mapping| mapping.policy)?
    }
}

impl std::fmt::Debug for Pages {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Pages").field(&self.id.0).finish()
    }
}
