//! Pinned storage for the waiters of one wait.

use alloc::vec::Vec;
use core::cell::Cell;
use core::pin::Pin;

use arrayvec::ArrayVec;
use lock_api::RawMutex;

use crate::bucket::Bucket;
use crate::error::{Error, Result, valid};
use crate::user::UserWord;
use crate::waiter::Waiter;
use crate::word::Watch;

/// The longest wait that needs no allocation. More would not fit the stack budget.
const INLINE: usize = 2;

/// One word of a wait.
pub(crate) struct Slot<'a, T, L: RawMutex> {
    pub(crate) watch: Watch,
    /// Found ahead of queueing, since finding may sleep.
    pub(crate) site: Cell<Option<(UserWord, &'a Bucket<T, L>)>>,
    pub(crate) waiter: Waiter<'a, T, L>,
}

impl<T, L: RawMutex> Slot<'_, T, L> {
    #[inline]
    pub(crate) fn new(watch: Watch) -> Self {
        Self { watch, site: Cell::new(None), waiter: Waiter::new() }
    }
}

/// The slots of one wait.
///
/// # Safety
///
/// Once `self` is pinned, its slots stay where they are until they are dropped.
pub(crate) unsafe trait Slots<'a, T: 'a, L: RawMutex + 'a> {
    fn slots(&self) -> &[Slot<'a, T, L>];

    /// Each slot with its waiter, pinned.
    #[inline]
    fn pinned<'s>(
        self: Pin<&'s Self>,
    ) -> impl Iterator<Item = (&'s Slot<'a, T, L>, Pin<&'s Waiter<'a, T, L>>)>
    where
        'a: 's,
    {
        // SAFETY: the trait's contract; and a slot never moves its waiter.
        self.get_ref()
            .slots()
            .iter()
            .map(|slot| (slot, unsafe { Pin::new_unchecked(&slot.waiter) }))
    }
}

// SAFETY: the slot is `self`, which is not `Unpin`.
unsafe impl<'a, T, L: RawMutex> Slots<'a, T, L> for Slot<'a, T, L> {
    #[inline]
    fn slots(&self) -> &[Self] {
        core::slice::from_ref(self)
    }
}

/// Any number of slots: a few in place, or all in one allocation.
pub(crate) struct SlotVec<'a, T, L: RawMutex> {
    inline: ArrayVec<Slot<'a, T, L>, INLINE>,
    heap: Vec<Slot<'a, T, L>>,
}

impl<T, L: RawMutex> SlotVec<'_, T, L> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { inline: ArrayVec::new(), heap: Vec::new() }
    }

    /// As [`fill`](Self::fill), for a vector that is pinned already: that spares the stack a copy.
    #[inline]
    pub(crate) fn fill_pinned(
        self: Pin<&mut Self>,
        count: usize,
        watch: impl Fn(usize) -> Result<Watch>,
    ) -> Result<()> {
        valid(self.inline.is_empty() && self.heap.is_empty())?;
        // SAFETY: the vector is empty, so there is no slot to move.
        unsafe { self.get_unchecked_mut() }.fill(count, watch)
    }

    /// Fills an empty vector with `count` slots.
    #[inline(never)]
    pub(crate) fn fill(
        &mut self,
        count: usize,
        watch: impl Fn(usize) -> Result<Watch>,
    ) -> Result<()> {
        if count > INLINE {
            self.heap.try_reserve_exact(count).map_err(|_| Error::NoMemory)?;
        }
        for index in 0..count {
            self.push(&watch(index)?, count > INLINE);
        }
        Ok(())
    }

    /// There is room.
    #[inline(never)]
    fn push(&mut self, watch: &Watch, on_heap: bool) {
        // SAFETY: the slot is written within the capacity, before the length covers it. A safe push
        // would build it on the stack first.
        unsafe {
            if on_heap && let [room, ..] = self.heap.spare_capacity_mut() {
                room.write(Slot::new(*watch));
                self.heap.set_len(self.heap.len() + 1);
            } else if !self.inline.is_full() {
                self.inline.push_unchecked(Slot::new(*watch));
            }
        }
    }
}

// SAFETY: only `fill` moves slots. It takes `&mut self`, which a pinned `SlotVec` gives only while
// it is empty: the inline slots keep it from being `Unpin`.
unsafe impl<'a, T, L: RawMutex> Slots<'a, T, L> for SlotVec<'a, T, L> {
    fn slots(&self) -> &[Slot<'a, T, L>] {
        if self.heap.is_empty() { &self.inline } else { &self.heap }
    }
}
