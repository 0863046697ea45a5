//! An array of buckets, and the seeded hash that picks one.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::alloc::Layout;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use crossbeam_utils::CachePadded;
use lock_api::RawMutex;

use crate::bucket::Bucket;
use crate::error::{Error, Result};
use crate::key::Key;

type Unit<T, L> = CachePadded<Bucket<T, L>>;

/// Memory that a kernel has set aside for a table.
pub(crate) type Memory = &'static mut [MaybeUninit<u8>];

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
        let sum = a.wrapping_mul(self.0[0]).wrapping_add(b.wrapping_mul(self.0[1]));
        (Self::mix(sum) >> 32) as usize
    }

    #[inline]
    fn mix(value: u64) -> u64 {
        (value ^ (value >> 32)).wrapping_mul(Self::SPREAD)
    }
}

/// A power-of-two number of buckets that never move.
pub(crate) struct Table<T, L: RawMutex> {
    buckets: NonNull<[Unit<T, L>]>,
    hasher: Hasher,
    on_heap: bool,
    _owns: PhantomData<Unit<T, L>>,
}

// SAFETY: the table owns its buckets, as a `Box` would. Waiters of a forgotten future may still
// point at them from another thread, hence `Sync`.
unsafe impl<T: Send, L: RawMutex + Send + Sync> Send for Table<T, L> {}
// SAFETY: a shared table hands out shared buckets, whose contents are behind their locks.
unsafe impl<T: Send, L: RawMutex + Sync> Sync for Table<T, L> {}

impl<T, L: RawMutex> Table<T, L> {
    /// Allocates a table. `count` is a power of two.
    pub(crate) fn new(count: usize, hasher: Hasher) -> Result<Self> {
        let buckets = try_collect(count, |_| Ok(CachePadded::new(Bucket::new())))?;
        Ok(Self { buckets: Box::leak(buckets).into(), hasher, on_heap: true, _owns: PhantomData })
    }

    /// Builds a table in the memory that `place` provides. `count` is a power of two.
    pub(crate) fn placed(
        count: usize,
        hasher: Hasher,
        place: impl FnOnce(Layout) -> Option<Memory>,
    ) -> Result<Self> {
        let layout = Layout::array::<Unit<T, L>>(count).map_err(|_| Error::NoMemory)?;
        let memory = place(layout).ok_or(Error::NoMemory)?;
        // SAFETY: any bytes are a valid `MaybeUninit`.
        let (_, units, _) = unsafe { memory.align_to_mut::<MaybeUninit<Unit<T, L>>>() };
        let units = units.get_mut(..count).ok_or(Error::NoMemory)?;
        for unit in &mut *units {
            unit.write(CachePadded::new(Bucket::new()));
        }
        let buckets = NonNull::slice_from_raw_parts(NonNull::from(units).cast(), count);
        Ok(Self { buckets, hasher, on_heap: false, _owns: PhantomData })
    }

    pub(crate) fn hasher(&self) -> Hasher {
        self.hasher
    }

    pub(crate) fn buckets(&self) -> impl Iterator<Item = &Bucket<T, L>> {
        // SAFETY: the buckets were initialised at construction, and live as long as the table.
        unsafe { self.buckets.as_ref() }.iter().map(|unit| &**unit)
    }

    pub(crate) fn contains(&self, bucket: &Bucket<T, L>) -> bool {
        // SAFETY: as in `buckets`.
        unsafe { self.buckets.as_ref() }
            .as_ptr_range()
            .contains(&core::ptr::from_ref(bucket).cast())
    }

    #[inline]
    pub(crate) fn bucket(&self, key: &Key) -> &Bucket<T, L> {
        let index = self.hasher.hash(key.offset, key.within) & (self.buckets.len() - 1);
        // SAFETY: as in `buckets`; and the index is below their number, which is not zero.
        unsafe { self.buckets.as_ref().get_unchecked(index) }
    }
}

impl<T, L: RawMutex> Drop for Table<T, L> {
    fn drop(&mut self) {
        // Only a forgotten future can still be queued. The graph may yet follow its pointer to
        // its bucket, so the buckets are leaked with it.
        if self.on_heap && !self.buckets().any(Bucket::may_have_waiters) {
            // SAFETY: this is the box that `new` leaked, and nothing points into it.
            drop(unsafe { Box::from_raw(self.buckets.as_ptr()) });
        }
    }
}

/// Allocates `count` values, and fails instead of aborting when memory runs out.
pub(crate) fn try_collect<V>(
    count: usize,
    mut make: impl FnMut(usize) -> Result<V>,
) -> Result<Box<[V]>> {
    let mut values = Vec::new();
    values.try_reserve_exact(count).map_err(|_| Error::NoMemory)?;
    for index in 0..count {
        values.push(make(index)?);
    }
    Ok(values.into_boxed_slice())
}

#[cfg(all(test, not(kfutex_loom)))]
mod tests {
    use super::*;
    use crate::sync::SpinLock;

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
