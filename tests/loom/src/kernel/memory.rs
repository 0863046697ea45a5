//! User memory: three futex words and two node hints in loom's atomics, and constants.

use std::collections::BTreeMap;
use std::sync::{Mutex, OnceLock};

use kfutex::{Access, Fault, Mm, Size, SpaceId, UserAddr};
use loom::sync::atomic::Ordering::{self, Relaxed, SeqCst};
use loom::sync::atomic::{AtomicBool, AtomicU32};

use super::Lock;

pub const A: UserAddr = UserAddr(0x1000);
pub const B: UserAddr = UserAddr(0x2000);
pub const C: UserAddr = UserAddr(0x3000);

/// A word that can be evicted on its own.
#[derive(Default)]
struct Page {
    word: AtomicU32,
    /// Written before each load, for the reason that the library's `sync` module gives.
    turnstile: AtomicBool,
    /// Unset in a page that is never evicted.
    is_resident: OnceLock<AtomicBool>,
}

#[derive(Default)]
pub struct Memory {
    pages: [Page; 5],
    constants: Mutex<BTreeMap<UserAddr, u32>>,
}

impl Memory {
    fn page(&self, addr: UserAddr) -> Option<&Page> {
        let words = [A, B, C, A.offset(4), B.offset(4)];
        words.iter().position(|word| *word == addr).map(|index| &self.pages[index])
    }

    fn resident(&self, addr: UserAddr) -> Result<&Page, Fault> {
        let is_resident = |page: &&Page| page.is_resident.get().is_none_or(|is| is.load(Relaxed));
        self.page(addr).filter(is_resident).ok_or(Fault)
    }

    /// A program's relaxed load.
    pub fn load(&self, addr: UserAddr) -> u32 {
        let page = self.page(addr).unwrap();
        page.turnstile.store(true, Relaxed);
        page.word.load(Relaxed)
    }

    /// A program's relaxed store, which also returns the old value. It is a swap because loom lets
    /// a plain store slip into the middle of a compare-and-swap.
    pub fn store(&self, addr: UserAddr, value: u32) -> u32 {
        self.page(addr).unwrap().word.swap(value, Relaxed)
    }

    /// A program's compare-and-swap.
    pub fn replace(&self, addr: UserAddr, current: u32, new: u32, order: Ordering) -> bool {
        self.page(addr).unwrap().word.compare_exchange(current, new, order, Relaxed).is_ok()
    }

    /// Maps read-only `values` from `addr` on.
    pub fn map_constants(&self, addr: UserAddr, values: &[u32]) {
        let addrs = (0..).map(|index| addr.offset(4 * index));
        self.constants.lock().unwrap().extend(addrs.zip(values.iter().copied()));
    }

    /// Returns a closure that evicts the page of `addr`.
    pub fn evictor(&self, addr: UserAddr) -> impl FnOnce() + Send {
        let is_resident = self.page(addr).unwrap().is_resident.get_or_init(|| true.into());
        || _ = is_resident.swap(false, Relaxed)
    }
}

impl Mm for Memory {
    fn id(&self) -> SpaceId {
        SpaceId(1)
    }

    fn is_user(&self, _: UserAddr) -> bool {
        true
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        assert_eq!(size, Size::U32);
        let constant = self.constants.lock().unwrap().get(&addr).copied();
        constant.map_or_else(|| self.resident(addr).map(|_| self.load(addr)), Ok).map(u64::from)
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        assert_eq!(size, Size::U32);
        let word = &self.resident(addr)?.word;
        let (Ok(found) | Err(found)) =
            word.compare_exchange(current as u32, new as u32, SeqCst, SeqCst);
        Ok(found.into())
    }

    fn fault_in(&self, addr: UserAddr, _: Access) -> Result<(), Fault> {
        Lock::assert_none_held();
        self.page(addr).and_then(|page| page.is_resident.get()).ok_or(Fault)?.swap(true, Relaxed);
        Ok(())
    }
}
