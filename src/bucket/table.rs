//! An array of buckets, and the seeded hash that picks one.

use core::alloc::Layout;
use core::mem::ManuallyDrop;

use crossbeam_utils::CachePadded;
use lock_api::RawMutex;

use super::Bucket;
use super::memory::{Array, Memory};
use crate::contract::sync::Ordering;
use crate::contract::{Result, valid};
use crate::key::Key;

type Unit<T, L> = CachePadded<Bucket<T, L>>;

/// Spreads keys over buckets, in a way that a program cannot predict without the seed.
#[derive(Clone, Copy)]
pub(crate) struct Hasher([u64; 2]);

impl Hasher {
    /// 2^64 divided by the golden ratio.
    const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

    pub(crate) fn new(seed: u64) -> Self {
        let first = Self::mix(Self::mix(seed.wrapping_add(Self::SPREAD)));
        Self([first | 1, Self::mix(first.wrapping_add(Self::SPREAD)) | 1])
    }

    #[inline]
    pub(crate) fn hash(&self, a: u64, b: u64) -> usize {
        // The second half of a key is some loads away, so it goes through the shorter path.
        let sum = Self::mix(a.wrapping_mul(self.0[0])).wrapping_add(b.wrapping_mul(self.0[1]));
        (sum >> 32) as usize
    }

    #[inline]
    fn mix(value: u64) -> u64 {
        (value ^ (value >> 32)).wrapping_mul(Self::SPREAD)
    }
}

/// A power-of-two number of buckets that never move.
pub(crate) struct Table<T, L: RawMutex> {
    buckets: ManuallyDrop<Array<Unit<T, L>>>,
    hasher: Hasher,
    is_retired: bool,
}

// SAFETY: the table owns its buckets, as a `Box` would. Waiters of a forgotten future may still
// point at them from another thread, hence `Sync`.
unsafe impl<T: Send, L: RawMutex + Send + Sync> Send for Table<T, L> {}
// SAFETY: a shared table hands out shared buckets, whose contents are behind their locks.
unsafe impl<T: Send, L: RawMutex + Sync> Sync for Table<T, L> {}

impl<T, L: RawMutex> Table<T, L> {
    pub(crate) fn layout(count: usize) -> Result<Layout> {
        Array::<Unit<T, L>>::layout(count)
    }

    /// Makes a table of `count` buckets. `process` is zero for a table of the whole system, and
    /// unique for one of a process.
    pub(crate) fn new(
        memory: &mut Memory,
        count: usize,
        hasher: Hasher,
        process: u64,
    ) -> Result<Self> {
        valid(count.is_power_of_two())?;
        let buckets = Array::new(memory, count, |_| Ok(CachePadded::new(Bucket::new(process))))?;
        Ok(Self { buckets: ManuallyDrop::new(buckets), hasher, is_retired: false })
    }

    #[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
    pub(crate) fn hasher(&self) -> Hasher {
        self.hasher
    }

    pub(crate) fn buckets(&self) -> impl Iterator<Item = &Bucket<T, L>> {
        self.buckets.iter().map(|unit| &**unit)
    }

    /// Finds out whether a process's table can be freed. If not, or if this unwinds, it is leaked.
    ///
    /// The waits on it are over, but for those of forgotten futures. Other processes can follow
    /// such a waiter into the table, and take a [`Lease`](super::Lease) on its bucket. Once it has
    /// left its queue they cannot, and `wait_for_lists` waits for those that are on their way. It is
    /// told whether a PI or Zircon waiter was ever here.
    #[cfg_attr(feature = "no-alloc", allow(dead_code, reason = "no process has a table"))]
    pub(crate) fn retire(&mut self, wait_for_lists: impl FnOnce(bool)) {
        let mut has_had_pi = false;
        let is_empty = self.buckets().map(Bucket::lock).all(|queue| {
            has_had_pi |= queue.has_had_pi;
            queue.len == 0
        });
        wait_for_lists(has_had_pi);
        // Acquire pairs with the Release in the drop of a lease.
        let is_leased = self.buckets().any(|bucket| bucket.leases.load(Ordering::Acquire) != 0);
        self.is_retired = is_empty && !is_leased;
    }

    #[inline]
    pub(crate) fn bucket(&self, key: &Key) -> &Bucket<T, L> {
        let index = self.hasher.hash(key.offset, key.within) & (self.buckets.len() - 1);
        // SAFETY: the index is below the number of buckets, which is a power of two.
        unsafe { self.buckets.get_unchecked(index) }
    }
}

impl<T, L: RawMutex> Drop for Table<T, L> {
    fn drop(&mut self) {
        // Every call borrows the system's tables, so nothing can reach those any more.
        if self.is_retired || self.buckets().all(|bucket| bucket.process == 0) {
            // SAFETY: nothing points into the buckets, and they are not used again.
            unsafe { ManuallyDrop::drop(&mut self.buckets) }
        }
    }
}

#[cfg(all(test, not(kfutex_loom)))]
mod tests {
    use super::*;
    use crate::contract::SpinLock;

    #[test]
    fn a_bucket_is_one_cache_padded_unit() {
        assert_eq!(size_of::<Unit<&u8, SpinLock>>(), size_of::<CachePadded<u8>>());
    }

    #[test]
    fn strided_addresses_spread_under_any_seed() {
        for seed in [0, 1, 2, 42, u64::MAX] {
            for stride in [4, 64, 4096, 1 << 23] {
                let mut loads = [0; 256];
                for word in 0..4096 {
                    loads[Hasher::new(seed).hash(0x7f00_0000_0000 + word * stride, 7) % 256] += 1;
                }
                assert!(loads.iter().all(|load| *load <= 40), "seed {seed}, stride {stride}");
            }
        }
    }
}
