//! A cell that counts its uses, so that tests/holds sees the work that calls no hook.

std::thread_local!(static ACCESSES: core::cell::Cell<usize> = const { core::cell::Cell::new(0) });

/// How many times this thread has read or written a field of a waiter.
pub fn field_accesses() -> usize {
    ACCESSES.get()
}

pub(crate) struct Cell<V>(core::cell::Cell<V>);

impl<V> Cell<V> {
    pub(crate) const fn new(value: V) -> Self {
        Self(core::cell::Cell::new(value))
    }
}

impl<V> core::ops::Deref for Cell<V> {
    type Target = core::cell::Cell<V>;

    fn deref(&self) -> &Self::Target {
        ACCESSES.with(|count| count.set(count.get().wrapping_add(1)));
        &self.0
    }
}
