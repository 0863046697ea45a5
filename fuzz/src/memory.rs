//! An address space in which almost any address leads somewhere.

use std::cell::Cell;

use arbitrary::Arbitrary;
use kfutex::{Access, Backing, Fault, Mm, NodeId, ObjectId, Size, SpaceId, UserAddr};

/// The 64-bit words of memory. Every page shows the same ones.
pub const WORDS: usize = 32;
const PAGE: usize = 8 * WORDS;

/// Far more accesses than any call on so little memory needs.
const BUDGET: usize = 20_000;

/// The eight kinds of page repeat through the whole address space.
#[derive(Arbitrary, Clone, Copy, Debug, Default)]
pub struct Map {
    pages: [Page; 8],
    /// Otherwise even the last address is the user's, so that sums can overflow.
    has_kernel_half: bool,
    has_tags: bool,
}

#[derive(Arbitrary, Clone, Copy, Debug, Default, PartialEq)]
enum Page {
    #[default]
    Anonymous,
    Object,
    /// Absent until its first fault.
    Swapped,
    ReadOnly,
    ReadOnlyObject,
    Unmapped,
}

thread_local! {
    static CELLS: [Cell<u64>; WORDS] = const { [const { Cell::new(0) }; WORDS] };
    static MAP: Cell<Map> = Cell::default();
    static ACCESSES_LEFT: Cell<usize> = const { Cell::new(0) };
}

pub fn reset(map: Map) {
    MAP.set(map);
    CELLS.with(|cells| cells.iter().for_each(|cell| cell.set(0)));
}

/// Starts the budget of accesses again.
pub fn allow_one_call() {
    ACCESSES_LEFT.set(BUDGET);
}

pub fn spend() {
    ACCESSES_LEFT.set(ACCESSES_LEFT.get().checked_sub(1).expect("the call does not end"));
}

/// Reads a word, and stores what `change` makes of it.
pub fn update(addr: usize, size: Size, change: impl FnOnce(u64) -> u64) -> u64 {
    CELLS.with(|cells| {
        let (cell, shift) = (&cells[addr % PAGE / 8], 8 * (addr % 8));
        let old = (cell.get() >> shift) & size.mask();
        cell.set(cell.get() ^ (((old ^ change(old)) & size.mask()) << shift));
        old
    })
}

fn page_index(addr: UserAddr) -> usize {
    addr.0 / PAGE % 8
}

pub struct Space(pub SpaceId);

impl Space {
    /// The page of an address that the library has passed, if it allows `access`.
    fn page(&self, addr: UserAddr, access: Access) -> Result<Page, Fault> {
        spend();
        assert!(self.is_user(addr) && self.untag(addr) == addr, "{addr:x?} reached a hook");
        match (MAP.get().pages[page_index(addr)], access) {
            (Page::Unmapped, _) | (Page::ReadOnly | Page::ReadOnlyObject, Access::Write) => {
                Err(Fault)
            }
            (page, _) => Ok(page),
        }
    }

    fn reach(&self, addr: UserAddr, size: Size, access: Access) -> Result<usize, Fault> {
        assert!(addr.0.is_multiple_of(size.bytes()), "{addr:x?} is misaligned");
        if self.page(addr, access)? == Page::Swapped { Err(Fault) } else { Ok(addr.0) }
    }
}

impl Mm for Space {
    fn id(&self) -> SpaceId {
        self.0
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        !MAP.get().has_kernel_half || addr.0 >> 47 == 0
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        Ok(update(self.reach(addr, size, Access::Read)?, size, |old| old))
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        assert!(current.max(new) <= size.mask(), "a value is wider than its word");
        let addr = self.reach(addr, size, Access::Write)?;
        Ok(update(addr, size, |old| if old == current { new } else { old }))
    }

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        assert_eq!(self.page(addr, access)?, Page::Swapped, "a fault that nothing called for");
        let mut map = MAP.get();
        map.pages[page_index(addr)] = Page::Anonymous;
        MAP.set(map);
        Ok(())
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        Ok(match self.page(addr, access)? {
            Page::Object | Page::ReadOnlyObject => {
                Backing::Object { id: ObjectId(1), offset: (addr.0 % PAGE) as u64 }
            }
            _ => Backing::Anonymous,
        })
    }

    fn untag(&self, addr: UserAddr) -> UserAddr {
        if MAP.get().has_tags { UserAddr(addr.0 << 8 >> 8) } else { addr }
    }

    fn policy_node(&self, addr: UserAddr) -> Option<NodeId> {
        page_index(addr).checked_sub(4).map(|node| NodeId(node as u16))
    }
}
