//! Checks of arguments, and results as C sees them.

use core::ffi::c_int;
use core::ptr::NonNull;

use kfutex::{Error, Result};

/// Fails with [`Error::Invalid`] unless `condition` holds.
pub(crate) fn valid(condition: bool) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Invalid) }
}

/// Refuses a null or misaligned pointer.
pub(crate) fn checked<T>(pointer: *const T) -> Result<NonNull<T>> {
    NonNull::new(pointer.cast_mut()).filter(|pointer| pointer.is_aligned()).ok_or(Error::Invalid)
}

/// Makes a call that returns a count, or a negated error number.
pub(crate) fn count(call: impl FnOnce() -> Result<usize>) -> c_int {
    call().map_or_else(|error| -error.errno(), |count| count.try_into().unwrap_or(c_int::MAX))
}

/// Makes a call that returns zero, or a negated error number.
pub(crate) fn status(call: impl FnOnce() -> Result<()>) -> c_int {
    count(|| call().map(|()| 0))
}
