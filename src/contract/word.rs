//! How a caller names a futex word, and the value that it waits for.

/// An address in a user address space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UserAddr(pub usize);

impl UserAddr {
    /// The address `bytes` further on, wrapping at the end of the address space.
    #[must_use]
    pub const fn offset(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes))
    }
}

/// The width of a futex word. A word is aligned to its width.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Size {
    /// 8 bits.
    U8 = 1,
    /// 16 bits.
    U16 = 2,
    /// 32 bits.
    U32 = 4,
    /// 64 bits.
    U64 = 8,
}

impl Size {
    /// The width in bytes.
    pub const fn bytes(self) -> usize {
        self as usize
    }

    /// The largest value of this width: all its bits set.
    pub const fn mask(self) -> u64 {
        u64::MAX >> self.spare_bits()
    }

    /// Reads the low bits of `value` as a signed number of this width.
    pub(crate) const fn signed(self, value: u64) -> i64 {
        (value << self.spare_bits()) as i64 >> self.spare_bits()
    }

    const fn spare_bits(self) -> u32 {
        u64::BITS - 8 * self as u32
    }
}

/// A futex word: its address, its size, and how its waiters are found.
///
/// Private and shared calls on one address never meet.
///
/// ```
/// use kfutex::{Size, UserAddr, Word};
///
/// let flag = Word::shared(UserAddr(0x1000)).sized(Size::U8);
/// assert_ne!(flag, Word::private(UserAddr(0x1000)));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Word {
    pub(crate) addr: UserAddr,
    pub(crate) size: Size,
    pub(crate) shared: bool,
    pub(crate) hint: Hint,
    pub(crate) follows_policy: bool,
}

/// Whether a node number follows the word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Hint {
    None,
    Read,
    /// As `Read`, and -1 is replaced in memory by the node chosen for it.
    WriteBack,
}

impl Word {
    /// A 32-bit word that only the tasks of one address space use.
    pub const fn private(addr: UserAddr) -> Self {
        Self { addr, size: Size::U32, shared: false, hint: Hint::None, follows_policy: false }
    }

    /// A 32-bit word that is one futex for every address space that maps its memory.
    pub const fn shared(addr: UserAddr) -> Self {
        Self { shared: true, ..Self::private(addr) }
    }

    /// Changes the width.
    pub const fn sized(self, size: Size) -> Self {
        Self { size, ..self }
    }

    /// Says that a hint of the same width follows the word, and that the pair is aligned to its
    /// whole size. The hint is the NUMA node whose table holds the waiters; -1 is the caller's.
    pub const fn with_node_hint(self) -> Self {
        Self { hint: Hint::Read, ..self }
    }

    /// Lets [`Mm::policy_node`](crate::Mm::policy_node) choose the node, unless a hint names one.
    pub const fn with_memory_policy(self) -> Self {
        Self { follows_policy: true, ..self }
    }

    /// The condition that this word holds `value`.
    pub const fn holds(self, value: u64) -> Watch {
        Watch { word: self, value, bitset: Bitset::ANY }
    }

    /// Whether the word is found without a look at the memory map or at memory.
    #[inline]
    pub(crate) fn is_plain_private(&self) -> bool {
        !self.shared && !self.may_name_node()
    }

    #[inline]
    pub(crate) fn may_name_node(&self) -> bool {
        self.hint != Hint::None || self.follows_policy
    }
}

/// Selects among a word's waiters: a wake reaches those whose bitset shares a bit with its own.
///
/// The empty bitset is [`Error::Invalid`](crate::Error::Invalid).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bitset(pub u64);

impl Bitset {
    /// Matches every bitset.
    pub const ANY: Self = Self(u64::MAX);
}

/// A word and the value that it must hold for a task to sleep. [`Word::holds`] makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Watch {
    pub(crate) word: Word,
    pub(crate) value: u64,
    pub(crate) bitset: Bitset,
}

impl Watch {
    /// Answers only to wakes that share a bit with `bitset`.
    pub const fn with_bitset(self, bitset: Bitset) -> Self {
        Self { bitset, ..self }
    }

    pub(crate) const fn is_valid(&self) -> bool {
        self.bitset.0 != 0 && self.value <= self.word.size.mask()
    }
}

/// The width of the calling program's pointers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Width {
    /// A 32-bit program.
    Bits32,
    /// A 64-bit program.
    Bits64,
}

impl Width {
    /// The width of the kernel's own pointers.
    pub const NATIVE: Self = if usize::BITS == 64 { Self::Bits64 } else { Self::Bits32 };

    pub(crate) const fn size(self) -> Size {
        match self {
            Self::Bits32 => Size::U32,
            Self::Bits64 => Size::U64,
        }
    }
}

/// The bits of a robust or priority-inheriting lock word.
pub(crate) mod lock_bits {
    /// Someone may be waiting: unlock through the kernel.
    pub(crate) const WAITERS: u64 = 1 << 31;
    /// The last owner exited while it held the lock.
    pub(crate) const OWNER_DIED: u64 = 1 << 30;
    /// The owner's thread id, or zero.
    pub(crate) const OWNER: u64 = OWNER_DIED - 1;
}
