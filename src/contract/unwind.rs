//! Finishing work that a hook's panic unwinds through.

/// Calls `step` until it returns `false`, and goes on doing so if a step unwinds.
///
/// A hook that panics then costs its own call, and not the wakes or de-boosts behind it.
#[inline]
pub(crate) fn run_to_end(step: impl FnMut() -> bool) {
    struct Rest<F: FnMut() -> bool>(F);

    impl<F: FnMut() -> bool> Drop for Rest<F> {
        fn drop(&mut self) {
            while (self.0)() {}
        }
    }

    let mut rest = Rest(step);
    while (rest.0)() {}
    core::mem::forget(rest);
}

/// Calls `work`, and once more if it unwinds. It is for work that must not be left half done.
#[inline(always)] // It needs no frame of its own.
pub(crate) fn repeat_on_unwind<R>(mut work: impl FnMut() -> R) {
    struct Again<'w, R, F: FnMut() -> R>(&'w mut F);

    impl<R, F: FnMut() -> R> Drop for Again<'_, R, F> {
        fn drop(&mut self) {
            (self.0)();
        }
    }

    let again = Again(&mut work);
    (again.0)();
    core::mem::forget(again);
}
