//! Pinned storage for the waiters of a `waitv`.

use core::mem::MaybeUninit;
use core::pin::Pin;
use core::ptr::NonNull;

use super::memory::{Array, Memory};
use crate::contract::{Result, Task};

/// The longest wait that needs no memory but its own. More would not fit the stack budget.
const INLINE: usize = 2;

/// Any number of slots: a few in place, or all in memory that the task lends, or on the heap.
pub(crate) struct Slots<'a, T: Task, S> {
    inline: [S; INLINE],
    count: usize,
    // Declared before the loan, so that it is dropped before its memory is given back.
    spilled: Array<S>,
    _loan: Option<Loan<'a, T>>,
}

/// Memory from [`Task::lend_memory`], which is given back when this is dropped.
struct Loan<'a, T: Task>(&'a T, Lent);

struct Lent(NonNull<[MaybeUninit<u8>]>);

// SAFETY: the pointer stands for a `&'static mut` to bytes.
unsafe impl Send for Lent {}

impl<T: Task> Drop for Loan<'_, T> {
    fn drop(&mut self) {
        // SAFETY: it was a `&'static mut`, and the array in it is gone.
        self.0.return_memory(unsafe { self.1.0.as_mut() });
    }
}

impl<'a, T: Task, S: Default> Slots<'a, T, S> {
    /// Makes `count` slots, or none if there is no memory for them.
    pub(crate) fn new(task: &'a T, count: usize) -> Self {
        let (spilled, _loan) = match count {
            0..=INLINE => (Array::EMPTY, None),
            _ => Self::spill(task, count).unwrap_or((Array::EMPTY, None)),
        };
        Self { inline: Default::default(), count, spilled, _loan }
    }

    #[inline(never)] // Its frame is gone before the wait begins.
    fn spill(task: &'a T, count: usize) -> Result<(Array<S>, Option<Loan<'a, T>>)> {
        let loan =
            task.lend_memory(Array::<S>::layout(count)?).map(|lent| Loan(task, Lent(lent.into())));
        let mut memory = match &loan {
            // SAFETY: it was a `&'static mut`, and only the array uses it until the loan is dropped.
            Some(Loan(_, Lent(lent))) => Memory::Region(unsafe { &mut *lent.as_ptr() }),
            None => Memory::Heap,
        };
        Ok((Array::new(&mut memory, count, |_| Ok(S::default()))?, loan))
    }

    pub(crate) fn as_slice(&self) -> &[S] {
        self.inline.get(..self.count).unwrap_or(&self.spilled)
    }

    pub(crate) fn pinned(self: Pin<&Self>) -> impl Iterator<Item = Pin<&S>> {
        // SAFETY: no method moves a slot, and `Slots` is `Unpin` only if `S` is.
        self.get_ref().as_slice().iter().map(|slot| unsafe { Pin::new_unchecked(slot) })
    }
}
