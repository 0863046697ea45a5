//! Loads and stores in user memory.

use super::attempt::{Attempt, Stop};
use crate::contract::{Access, Error, Fault, Mm, Result, Size, UserAddr, valid};

/// An aligned, untagged word in the user's range: the only thing that reaches the access hooks.
#[derive(Clone, Copy)]
pub(crate) struct UserWord {
    addr: UserAddr,
    /// The size, as a number: the spare values of a `Size` would hold the tag of every result that
    /// has a word in it, and those would be taken apart byte by byte.
    bytes: usize,
}

impl UserWord {
    #[inline]
    pub(crate) fn new(mm: &impl Mm, addr: UserAddr, size: Size) -> Result<Self> {
        valid(addr.0 & (size.bytes() - 1) == 0)?;
        let addr = mm.untag(addr);
        if !mm.is_user(addr) {
            return Err(Error::Fault);
        }
        Ok(Self { addr, bytes: size.bytes() })
    }

    #[inline]
    pub(crate) fn addr(self) -> UserAddr {
        self.addr
    }

    #[inline]
    fn size(self) -> Size {
        match self.bytes {
            1 => Size::U8,
            2 => Size::U16,
            8 => Size::U64,
            _ => Size::U32,
        }
    }

    #[inline]
    pub(crate) fn load(self, mm: &impl Mm) -> Attempt<u64> {
        let value = mm.try_load(self.addr, self.size());
        value.map_err(|Fault| Stop::PageFault(self.addr, Access::Read))
    }

    /// Fails with [`Error::Mismatch`] unless the word holds `expected`.
    #[inline]
    pub(crate) fn compare(self, mm: &impl Mm, expected: u64) -> Attempt<()> {
        if self.load(mm)? == expected { Ok(()) } else { Err(Error::Mismatch.into()) }
    }

    /// Replaces `current` with `new`.
    ///
    /// A lost race ends the whole attempt. A loop here would let a program that keeps changing the
    /// word keep a kernel lock held.
    pub(crate) fn replace(self, mm: &impl Mm, current: u64, new: u64) -> Attempt<()> {
        match mm.try_compare_exchange(self.addr, self.size(), current, new & self.size().mask()) {
            Ok(found) if found == current => Ok(()),
            Ok(_) => Err(Stop::Raced),
            Err(Fault) => Err(Stop::PageFault(self.addr, Access::Write)),
        }
    }

    /// Replaces the bits in `mask` with those of `bits`.
    pub(crate) fn store(self, mm: &impl Mm, bits: u64, mask: u64) -> Attempt<()> {
        let found = self.load(mm)?;
        self.replace(mm, found, (found & !mask) | (bits & mask))
    }
}

/// Reads an unsigned field of a user structure, of any alignment.
pub(crate) fn read(mm: &impl Mm, addr: UserAddr, size: Size) -> Attempt<u64> {
    let mut value = 0;
    for (addr, position) in covering_words(addr, size) {
        value |= shift_left(UserWord::new(mm, addr, Size::U32)?.load(mm)?, position);
    }
    Ok(value & size.mask())
}

/// Writes a field of a user structure, of any alignment. Unless all of it is writable, nothing is
/// written.
pub(crate) fn write(mm: &impl Mm, addr: UserAddr, size: Size, value: u64) -> Attempt<()> {
    for (addr, _) in covering_words(addr, size).skip(1) {
        UserWord::new(mm, addr, Size::U32)?.store(mm, 0, 0)?;
    }
    for (addr, position) in covering_words(addr, size) {
        let [bits, mask] = [value, size.mask()].map(|field| shift_left(field, -position));
        UserWord::new(mm, addr, Size::U32)?.store(mm, bits, mask)?;
    }
    Ok(())
}

/// The aligned 32-bit words that a field overlaps, each with the position of its lowest bit in the
/// field's value. The position is negative if the word starts with bits that are not the field's.
fn covering_words(addr: UserAddr, size: Size) -> impl Iterator<Item = (UserAddr, i32)> {
    let (skew, bytes) = ((addr.0 % 4) as i32, size.bytes() as i32);
    (0..(skew + bytes + 3) / 4).map(move |index| {
        let start = 4 * index - skew;
        let low = if cfg!(target_endian = "little") { start } else { bytes - 4 - start };
        (addr.offset(start as usize), 8 * low)
    })
}

fn shift_left(value: u64, bits: i32) -> u64 {
    if bits < 0 { value >> -bits } else { value << bits }
}

/// Turns a pointer read from user memory into an address, if this kernel has addresses that wide.
pub(crate) fn pointer(value: u64) -> Result<UserAddr> {
    usize::try_from(value).map(UserAddr).map_err(|_| Error::Fault)
}
