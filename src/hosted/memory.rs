//! Pages of memory, and the objects that share them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::{ObjectId, Size};

/// The bytes in a page.
pub const PAGE_SIZE: usize = 4096;

/// Every access is to a whole 64-bit cell, since Rust forbids racing atomics of mixed sizes.
pub(super) struct Page([AtomicU64; PAGE_SIZE / 8]);

impl Page {
    pub(super) fn zeroed() -> Arc<Self> {
        Arc::new(Self([const { AtomicU64::new(0) }; PAGE_SIZE / 8]))
    }

    pub(super) fn copy(&self) -> Arc<Self> {
        Arc::new(Self(self.0.each_ref().map(|cell| AtomicU64::new(cell.load(SeqCst)))))
    }

    pub(super) fn load(&self, addr: usize, size: Size) -> u64 {
        let (cell, shift) = self.cell(addr, size);
        (cell.load(SeqCst) >> shift) & size.mask()
    }

    /// Stores what `change` makes of the word, if anything, and returns the old value.
    pub(super) fn update(
        &self,
        addr: usize,
        size: Size,
        change: impl Fn(u64) -> Option<u64>,
    ) -> u64 {
        let (cell, shift) = self.cell(addr, size);
        let word = |cell: u64| (cell >> shift) & size.mask();
        let (Ok(old) | Err(old)) = cell.fetch_update(SeqCst, SeqCst, |cell| {
            Some(cell ^ ((word(cell) ^ (change(word(cell))? & size.mask())) << shift))
        });
        word(old)
    }

    /// The cell of an aligned word, and the word's bit position in it.
    fn cell(&self, addr: usize, size: Size) -> (&AtomicU64, usize) {
        let byte =
            if cfg!(target_endian = "little") { addr % 8 } else { 8 - size.bytes() - addr % 8 };
        (&self.0[addr % PAGE_SIZE / 8], 8 * byte)
    }
}

/// A number that no other space or object has had.
pub(super) fn fresh_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, SeqCst)
}

/// Shared memory, like a file: any [`Space`](super::Space) can map it, any number of times.
#[derive(Clone)]
pub struct Object {
    pub(super) id: ObjectId,
    pub(super) pages: Arc<[Arc<Page>]>,
}

impl Object {
    /// An object of `pages` pages of zeroes.
    pub fn new(pages: usize) -> Self {
        Self { id: ObjectId(fresh_id()), pages: (0..pages).map(|_| Page::zeroed()).collect() }
    }
}

impl std::fmt::Debug for Object {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Object").field(&self.id.0).finish()
    }
}
