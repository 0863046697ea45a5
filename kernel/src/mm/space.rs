//! Address spaces: demand paging, copy-on-write and shared anonymous memory.
//!
//! The page table is only a cache of `areas` and `pages`. Every change unmaps what it affects and
//! leaves the rest to [`AddressSpace::fault`].

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::sync::Arc;
use core::ops::Range;

use kfutex::{Backing, ObjectId, SpaceId};
use linux_raw_sys::errno::{EFAULT, ENOMEM};
use linux_raw_sys::general::{PROT_READ, PROT_WRITE};

use super::{Access, Frame, PAGE, heap, user_range};
use crate::Errno;
use crate::arch::page_table::{DEVICES, PageTable, USER_END};
use crate::futex::futexes;
use crate::lock::SpinLock;

type Pages = BTreeMap<usize, Arc<Frame>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    Private,
    Shared,
}

/// The memory behind a shared mapping.
struct Object {
    id: ObjectId,
    /// By offset.
    pages: SpinLock<Pages>,
}

#[derive(Clone)]
struct Area {
    end: usize,
    protection: u32,
    object: Option<Arc<Object>>,
    /// The address of the object's first byte.
    base: usize,
}

pub struct AddressSpace {
    pub id: SpaceId,
    map: SpinLock<Map>,
}

struct Map {
    table: PageTable,
    /// By start address.
    areas: BTreeMap<usize, Area>,
    /// The pages touched so far. A private one that another space holds too is copied on write.
    pages: Pages,
}

impl AddressSpace {
    pub fn new() -> Result<Arc<Self>, Errno> {
        let map = SpinLock::new(Map {
            table: PageTable::new().ok_or(Errno(ENOMEM))?,
            areas: BTreeMap::new(),
            pages: Pages::new(),
        });
        Ok(Arc::new(Self { id: futexes().new_space_id(), map }))
    }

    /// A copy-on-write copy.
    pub fn fork(&self) -> Result<Arc<Self>, Errno> {
        let child = Self::new()?;
        {
            let (mut from, mut to) = (self.map.lock(), child.map.lock());
            from.evict(0..USER_END);
            to.areas = from.areas.clone();
            to.pages = from.pages.clone();
        }
        Ok(child)
    }

    /// Runs `body` with this hart in the address space. For the scheduler, with interrupts off.
    pub fn enter(&self, body: impl FnOnce()) {
        // SAFETY: the table is deactivated below, while `self` is still borrowed.
        unsafe { self.map.lock().table.activate() };
        body();
        self.map.lock().table.deactivate();
    }

    /// Adds `length` bytes of zeros, in place of whatever is `at` an address or else anywhere, and
    /// returns their address. Both are whole pages.
    pub fn map(
        &self,
        at: Option<usize>,
        length: usize,
        protection: u32,
        sharing: Sharing,
    ) -> Result<usize, Errno> {
        let mut map = self.map.lock();
        let range = at.or_else(|| map.find_gap(length)).and_then(|start| user_range(start, length));
        let Range { start, end } = range.filter(|_| heap::has_room()).ok_or(Errno(ENOMEM))?;
        map.remove(start..end)?;
        let object = (sharing == Sharing::Shared).then(|| {
            Arc::new(Object { id: futexes().new_object_id(), pages: SpinLock::default() })
        });
        let area = Area { end, protection, object, base: start };
        map.areas.insert(start, area);
        Ok(start)
    }

    /// Maps the first `length` bytes of the shared object at `address` again, somewhere else.
    pub fn alias(&self, address: usize, length: usize) -> Option<usize> {
        let mut map = self.map.lock();
        let (area, base) = (map.area(address, Access::Read).ok()?, map.find_gap(length)?);
        map.areas.insert(base, Area { end: base + length, base, ..area });
        Some(base)
    }

    pub fn unmap(&self, range: Range<usize>) -> Result<(), Errno> {
        self.map.lock().remove(range)
    }

    pub fn protect(&self, range: Range<usize>, protection: u32) -> Result<(), Errno> {
        let mut map = self.map.lock();
        map.split_around(&range)?;
        map.evict(range.clone());
        let mut covered = 0;
        for (start, area) in map.areas.range_mut(range.clone()) {
            area.protection = protection;
            covered += area.end - start;
        }
        (covered == range.len()).then_some(()).ok_or(Errno(ENOMEM))
    }

    /// Drops the pages in `range`. Private ones come back as zeros.
    pub fn discard(&self, range: Range<usize>) {
        self.map.lock().discard(range);
    }

    /// Makes the page of `address` absent but keeps its contents, as swapping it out would.
    pub fn evict(&self, address: usize) {
        let page = address & !(PAGE - 1);
        self.map.lock().evict(page..page + 1);
    }

    /// The memory that `access` to `address` would reach.
    pub fn backing_at(&self, address: usize, access: Access) -> Result<Backing, Errno> {
        let area = self.map.lock().area(address, access)?;
        let offset = (address - area.base) as u64;
        Ok(area
            .object
            .map_or(Backing::Anonymous, |object| Backing::Object { id: object.id, offset }))
    }

    /// Makes `access` to `address` possible, if the program is allowed it.
    pub fn fault(&self, address: usize, access: Access) -> Result<(), Errno> {
        let mut map = self.map.lock();
        let area = map.area(address, access)?;
        let mapped = map.populate(address & !(PAGE - 1), &area, access);
        mapped.ok_or(Errno(ENOMEM))
    }
}

impl Map {
    fn area(&self, address: usize, access: Access) -> Result<Area, Errno> {
        let (_, area) = self.areas.range(..=address).next_back().ok_or(Errno(EFAULT))?;
        // The hardware has no write-only pages.
        let implied = (area.protection & PROT_WRITE != 0).then_some(PROT_READ);
        let protection = area.protection | implied.unwrap_or(0);
        if address >= area.end || protection & access as u32 == 0 {
            return Err(Errno(EFAULT));
        }
        Ok(Area { protection, ..area.clone() })
    }

    fn populate(&mut self, page: usize, area: &Area, access: Access) -> Option<()> {
        let zeros = || Frame::new().map(Arc::new);
        let frame = get_or_make(&mut self.pages, page, || match &area.object {
            Some(object) => get_or_make(&mut object.pages.lock(), page - area.base, zeros).cloned(),
            None => zeros(),
        })?;
        let mut protection = area.protection;
        if area.object.is_none() && Arc::get_mut(frame).is_none() {
            if access == Access::Write {
                self.table.unmap([page].into_iter());
                *frame = Arc::new(frame.copy()?);
            } else {
                protection &= !PROT_WRITE;
            }
        }
        // SAFETY: areas hold user addresses only, and a frame leaves `pages` only once unmapped.
        unsafe { self.table.map(page, frame, protection) }
    }

    /// The highest free place for `length` bytes.
    fn find_gap(&self, length: usize) -> Option<usize> {
        let mut top = USER_END;
        for (&start, area) in self.areas.range(DEVICES.end..).rev() {
            if top - area.end >= length {
                break;
            }
            top = start;
        }
        (top - DEVICES.end >= length).then(|| top - length)
    }

    /// Makes every area lie wholly inside `range` or wholly outside it.
    fn split_around(&mut self, range: &Range<usize>) -> Result<(), Errno> {
        for at in [range.start, range.end] {
            if let Some((_, area)) = self.areas.range_mut(..at).next_back()
                && area.end > at
            {
                heap::has_room().then_some(()).ok_or(Errno(ENOMEM))?;
                let upper = area.clone();
                area.end = at;
                self.areas.insert(at, upper);
            }
        }
        Ok(())
    }

    fn evict(&mut self, range: Range<usize>) {
        let pages = self.pages.range(range).map(|(&page, _)| page);
        self.table.unmap(pages);
    }

    fn discard(&mut self, range: Range<usize>) {
        self.evict(range.clone());
        self.pages.extract_if(range, |_, _| true).for_each(drop);
    }

    fn remove(&mut self, range: Range<usize>) -> Result<(), Errno> {
        self.split_around(&range)?;
        self.discard(range.clone());
        self.areas.extract_if(range, |_, _| true).for_each(drop);
        Ok(())
    }
}

fn get_or_make(
    pages: &mut Pages,
    page: usize,
    make: impl FnOnce() -> Option<Arc<Frame>>,
) -> Option<&mut Arc<Frame>> {
    Some(match pages.entry(page) {
        Entry::Occupied(entry) => entry.into_mut(),
        Entry::Vacant(entry) => entry.insert(heap::has_room().then(make)??),
    })
}
