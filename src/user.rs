//! Access to user memory, and the one loop that retries after a page fault.

use crate::error::{Error, Fault, Result, valid};
use crate::mm::{Access, Mm};
use crate::task::Task;
use crate::word::{Size, UserAddr};

/// Why an attempt stopped short. By the time [`retry`] sees it, the attempt has dropped its locks.
pub(crate) enum Setback {
    /// A page was not at hand.
    Absent(UserAddr, Access),
    /// Something changed under the attempt.
    Raced,
    Failed(Error),
}

pub(crate) type Attempt<V> = core::result::Result<V, Setback>;

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Repeats `attempt` until it succeeds or fails for good.
///
/// An attempt computes its own keys, since a fault may have changed what is mapped.
#[inline]
pub(crate) fn retry<V>(task: &impl Task, mut attempt: impl FnMut() -> Attempt<V>) -> Result<V> {
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(Setback::Failed(error)) => return Err(error),
            Err(Setback::Absent(addr, access)) => task.mm().fault_in(addr, access)?,
            Err(Setback::Raced) => task.reschedule(),
        }
    }
}

/// An aligned, untagged word in the user's range: the only thing that reaches the access hooks.
#[derive(Clone, Copy)]
pub(crate) struct UserWord {
    addr: UserAddr,
    size: Size,
}

impl UserWord {
    #[inline]
    pub(crate) fn new(mm: &impl Mm, addr: UserAddr, size: Size) -> Result<Self> {
        valid(addr.0 & (size.bytes() - 1) == 0)?;
        let addr = mm.untag(addr);
        if !mm.is_user(addr) {
            return Err(Fault.into());
        }
        Ok(Self { addr, size })
    }

    #[inline]
    pub(crate) fn addr(self) -> UserAddr {
        self.addr
    }

    #[inline]
    pub(crate) fn load(self, mm: &impl Mm) -> Attempt<u64> {
        let value = mm.try_load(self.addr, self.size);
        value.map_err(|Fault| Setback::Absent(self.addr, Access::Read))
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
        match mm.try_compare_exchange(self.addr, self.size, current, new & self.size.mask()) {
            Ok(found) if found == current => Ok(()),
            Ok(_) => Err(Setback::Raced),
            Err(Fault) => Err(Setback::Absent(self.addr, Access::Write)),
        }
    }
}

/// Reads an unsigned field of a user structure, of any alignment. May sleep.
#[inline(never)]
pub(crate) fn read(task: &impl Task, addr: UserAddr, size: Size) -> Result<u64> {
    let mut value = 0;
    for (addr, piece, shift) in pieces(addr, size) {
        let word = UserWord::new(task.mm(), addr, piece)?;
        value |= retry(task, || word.load(task.mm()))? << shift;
    }
    Ok(value)
}

/// Writes a field of a user structure, of any alignment. May sleep.
pub(crate) fn write(task: &impl Task, addr: UserAddr, size: Size, value: u64) -> Result<()> {
    let mm = task.mm();
    for (addr, piece, shift) in pieces(addr, size) {
        let word = UserWord::new(mm, addr, piece)?;
        retry(task, || word.replace(mm, word.load(mm)?, value >> shift))?;
    }
    Ok(())
}

/// Cuts a field into aligned pieces of 32 or 8 bits, each with its bit position in the value.
fn pieces(addr: UserAddr, size: Size) -> impl Iterator<Item = (UserAddr, Size, usize)> {
    let piece = if (addr.0 | size.bytes()).is_multiple_of(4) { Size::U32 } else { Size::U8 };
    (0..size.bytes()).step_by(piece.bytes()).map(move |at| {
        let low =
            if cfg!(target_endian = "little") { at } else { size.bytes() - piece.bytes() - at };
        (addr.offset(at), piece, 8 * low)
    })
}

/// Turns a pointer read from user memory into an address, if this kernel has addresses that wide.
pub(crate) fn pointer(value: u64) -> Result<UserAddr> {
    usize::try_from(value).map(UserAddr).map_err(|_| Error::Fault)
}
