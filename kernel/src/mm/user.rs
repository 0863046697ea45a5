//! The kernel's access to the running task's memory.
//!
//! Each access goes through the MMU. One that faults returns a failure and does nothing more, so
//! the `try_` functions are fit for use under any lock.

use bytemuck::Pod;
use linux_raw_sys::errno::EFAULT;

use super::{Access, AddressSpace, PAGE, tripwire, user_range};
use crate::Errno;
use crate::arch::trap::{user_compare_exchange, user_copy, user_load};

const ATTEMPTS: usize = 100;

/// A word of 1, 2, 4 or 8 bytes, as a field of the aligned 8 bytes around it: RISC-V has no
/// atomic instructions for the small sizes.
struct Field {
    container: usize,
    shift: usize,
    mask: u64,
}

impl Field {
    fn new(address: usize, size: usize) -> Option<Self> {
        user_range(address, size).map(|_| Self {
            container: address & !7,
            shift: address % 8 * 8,
            mask: u64::MAX >> (64 - size * 8),
        })
    }

    fn load_container(&self) -> Option<u64> {
        // SAFETY: the address is aligned and the user's.
        unsafe { user_load(self.container) }.value()
    }

    fn within(&self, container: u64) -> u64 {
        container >> self.shift & self.mask
    }
}

/// Reads an aligned word of the active `space` atomically, unless its page is absent.
pub fn try_load(space: &AddressSpace, address: usize, size: usize) -> Option<u64> {
    let field = Field::new(address, size)?;
    let container = field.load_container()?;
    tripwire::after_load(space, address);
    Some(field.within(container))
}

/// Replaces an aligned word if it holds `old`, and returns what it held, unless its page is
/// absent or read-only. It also gives up if the word's neighbours keep changing: the caller may
/// hold a lock, and a program must not be able to keep it there.
pub fn try_compare_exchange(address: usize, size: usize, old: u64, new: u64) -> Option<u64> {
    let field = Field::new(address, size)?;
    let (old, new) = (old & field.mask, new & field.mask);
    let mut expected = field.load_container()? & !(field.mask << field.shift) | old << field.shift;
    for _ in 0..ATTEMPTS {
        let changed = expected ^ (old ^ new) << field.shift;
        // SAFETY: the address is aligned and the user's.
        let seen = unsafe { user_compare_exchange(field.container, expected, changed) }.value()?;
        if seen == expected || field.within(seen) != old {
            return Some(field.within(seen));
        }
        expected = seen;
    }
    None
}

/// Copying to and from the space that is active, with pages faulted in as needed.
impl AddressSpace {
    pub fn read<T: Pod>(&self, address: usize) -> Result<T, Errno> {
        let mut value = T::zeroed();
        self.read_bytes(address, bytemuck::bytes_of_mut(&mut value))?;
        Ok(value)
    }

    /// Reads from `address` unless it is null.
    pub fn read_optional<T: Pod>(&self, address: usize) -> Result<Option<T>, Errno> {
        (address != 0).then(|| self.read(address)).transpose()
    }

    pub fn write<T: Pod>(&self, address: usize, value: &T) -> Result<(), Errno> {
        self.write_bytes(address, bytemuck::bytes_of(value))
    }

    /// Writes to `address` unless it is null.
    pub fn write_optional<T: Pod>(&self, address: usize, value: &T) -> Result<(), Errno> {
        if address == 0 { Ok(()) } else { self.write(address, value) }
    }

    pub fn read_bytes(&self, address: usize, bytes: &mut [u8]) -> Result<(), Errno> {
        let to = bytes.as_mut_ptr() as usize;
        self.by_page(address, bytes.len(), Access::Read, |done, length| {
            // SAFETY: the source is the user's, and the destination is within `bytes`.
            unsafe { user_copy(to + done, address + done, length) }.value()
        })
    }

    pub fn write_bytes(&self, address: usize, bytes: &[u8]) -> Result<(), Errno> {
        let from = bytes.as_ptr() as usize;
        self.by_page(address, bytes.len(), Access::Write, |done, length| {
            // SAFETY: the destination is the user's, and the source is within `bytes`.
            unsafe { user_copy(address + done, from + done, length) }.value()
        })
    }

    /// Checks that the range is the user's, then calls `copy` on each page's part until it works.
    fn by_page(
        &self,
        address: usize,
        length: usize,
        access: Access,
        copy: impl Fn(usize, usize) -> Option<u64>,
    ) -> Result<(), Errno> {
        user_range(address, length).ok_or(Errno(EFAULT))?;
        let mut done = 0;
        while done < length {
            let part = (length - done).min(PAGE - (address + done) % PAGE);
            match copy(done, part) {
                Some(_) => done += part,
                None => self.fault(address + done, access)?,
            }
        }
        Ok(())
    }
}
