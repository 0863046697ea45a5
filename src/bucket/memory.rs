//! Arrays of a fixed length, on the heap or in memory that the kernel has set aside.

use core::alloc::Layout;
use core::marker::PhantomData;
use core::mem::{self, MaybeUninit};
use core::ops::Deref;
use core::ptr::NonNull;

use crossbeam_utils::CachePadded;
use lock_api::RawMutex;

use crate::contract::sync::{Mutex, MutexGuard};
use crate::contract::{Error, Result, TaskId};

/// Memory that a kernel has handed over.
pub(crate) type Region = &'static mut [MaybeUninit<u8>];

/// Where arrays are put.
pub(crate) enum Memory {
    /// Nowhere, in a build without `alloc`.
    Heap,
    /// One after the other, in what is left of this.
    Region(Region),
}

/// An array that never moves or changes its length.
pub(crate) struct Array<V> {
    values: NonNull<[V]>,
    /// The allocation to free, if the array is on the heap.
    heap: Option<Layout>,
    _owns: PhantomData<V>,
}

// SAFETY: the array owns its values, as a `Box` would.
unsafe impl<V: Send> Send for Array<V> {}
// SAFETY: a shared array hands out shared values.
unsafe impl<V: Sync> Sync for Array<V> {}

impl<V> Array<V> {
    pub(crate) const EMPTY: Self = Self {
        values: NonNull::slice_from_raw_parts(NonNull::dangling(), 0),
        heap: None,
        _owns: PhantomData,
    };

    pub(crate) fn layout(count: usize) -> Result<Layout> {
        Layout::array::<V>(count).map_err(|_| Error::NoMemory)
    }

    /// Makes `count` values in `memory`. It fails, and never aborts, when that runs out.
    pub(crate) fn new(
        memory: &mut Memory,
        count: usize,
        mut make: impl FnMut(usize) -> Result<V>,
    ) -> Result<Self> {
        let layout = Self::layout(count)?;
        let (start, heap) = match memory {
            _ if layout.size() == 0 => (Some(NonNull::<V>::dangling().cast()), None),
            Memory::Heap => (heap::allocate(layout), Some(layout)),
            Memory::Region(region) => (carve(region, layout), None),
        };
        let start = start.ok_or(Error::NoMemory)?.cast::<V>();
        let mut array =
            Self { values: NonNull::slice_from_raw_parts(start, 0), heap, _owns: PhantomData };
        for index in 0..count {
            // SAFETY: the memory is ours, and fits `count` values.
            unsafe { start.add(index).write(make(index)?) };
            array.values = NonNull::slice_from_raw_parts(start, index + 1);
        }
        Ok(array)
    }
}

impl<V> Deref for Array<V> {
    type Target = [V];

    fn deref(&self) -> &[V] {
        // SAFETY: `values` covers what `new` wrote, which lives as long as the array.
        unsafe { self.values.as_ref() }
    }
}

impl<V> Drop for Array<V> {
    fn drop(&mut self) {
        // SAFETY: the values are ours, and `heap` is the layout that `new` allocated them with.
        unsafe {
            self.values.drop_in_place();
            if let Some(layout) = self.heap {
                heap::free(self.values.cast(), layout);
            }
        }
    }
}

/// Cuts `layout` off the front of `region`.
fn carve(region: &mut Region, layout: Layout) -> Option<NonNull<u8>> {
    let padding = region.as_ptr().addr().wrapping_neg() & (layout.align() - 1);
    let aligned = mem::take(region).get_mut(padding..)?;
    let (carved, rest) = aligned.split_at_mut_checked(layout.size())?;
    *region = rest;
    Some(NonNull::from(carved).cast())
}

#[cfg(any(not(feature = "no-alloc"), feature = "std", feature = "testkit"))]
mod heap {
    use super::{Layout, NonNull};

    pub(super) fn allocate(layout: Layout) -> Option<NonNull<u8>> {
        // SAFETY: the size is not zero.
        (layout.size() != 0).then(|| NonNull::new(unsafe { alloc::alloc::alloc(layout) }))?
    }

    /// # Safety
    ///
    /// `start` came from [`allocate`] with this layout, and is not used again.
    pub(super) unsafe fn free(start: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { alloc::alloc::dealloc(start.as_ptr(), layout) }
    }
}

#[cfg(not(any(not(feature = "no-alloc"), feature = "std", feature = "testkit")))]
mod heap {
    use super::{Layout, NonNull};

    pub(super) fn allocate(_: Layout) -> Option<NonNull<u8>> {
        None
    }

    pub(super) unsafe fn free(_: NonNull<u8>, _: Layout) {}
}

/// Data about tasks, split by task id among locks that share no cache line.
pub(crate) struct Striped<L, V>(Array<CachePadded<Mutex<L, V>>>);

impl<L: RawMutex, V: Default> Striped<L, V> {
    pub(crate) fn layout(stripes: usize) -> Result<Layout> {
        Array::<CachePadded<Mutex<L, V>>>::layout(stripes)
    }

    /// `stripes` is zero only if the data is never used.
    pub(crate) fn new(memory: &mut Memory, stripes: usize) -> Result<Self> {
        Array::new(memory, stripes, |_| Ok(CachePadded::new(Mutex::new(V::default())))).map(Self)
    }

    /// Locks the stripe that has the task `id`.
    pub(crate) fn lock(&self, id: TaskId) -> MutexGuard<'_, L, V> {
        // Fibonacci hashing spreads both consecutive ids and pointers.
        let hash = id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        self.0[(hash.wrapping_mul(self.0.len() as u64) >> 32) as usize].lock()
    }

    /// Locks each stripe in turn, for as long as `holds` is true of them.
    pub(crate) fn all(&self, holds: impl Fn(&V) -> bool) -> bool {
        self.0.iter().all(|stripe| holds(&stripe.lock()))
    }
}
