//! Control of the stack: keeping it shallow, and finishing work that a panic unwinds through.

/// Runs `work` in a stack frame of its own, so that its locals are gone before whatever the caller
/// does next. This is how every call stays within its stack budget.
#[inline(never)]
pub(crate) fn apart<R>(work: impl FnOnce() -> R) -> R {
    work()
}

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

/// Calls `first` and then `second` on `state`, the second even if the first unwinds.
#[inline]
pub(crate) fn run_both<S>(state: &mut S, first: impl FnOnce(&mut S), second: impl FnOnce(&mut S)) {
    let (mut first, mut second) = (Some(first), Some(second));
    run_to_end(|| match first.take() {
        Some(first) => {
            first(state);
            true
        }
        None => second.take().map(|second| second(state)).is_some(),
    });
}

/// Calls `work`, and once more if it unwinds. It is for work that memory safety rests on.
#[inline]
pub(crate) fn insist<R>(work: impl Fn() -> R) {
    run_to_end(|| {
        work();
        false
    });
}
