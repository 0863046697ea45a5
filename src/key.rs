//! The identity of a futex: two words are one futex if their keys are equal.

use crate::contract::{Access, Backing, Fault, Mm, UserAddr};

/// Plain data that names a futex. It keeps nothing alive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    /// An address, or an offset in an object.
    pub(crate) offset: u64,
    /// The address space or object.
    pub(crate) within: u64,
    /// Keys of different realms never match. It fills a whole word: padding would be copied in
    /// pieces, which stalls the loads that follow.
    realm: u64,
}

const PRIVATE: u64 = 0;
const SHARED_ANONYMOUS: u64 = 1;
const OBJECT: u64 = 2;
const ZIRCON: u64 = 3;

impl Key {
    #[inline]
    pub(crate) fn private(mm: &impl Mm, addr: UserAddr) -> Self {
        Self { offset: addr.0 as u64, within: mm.id().0, realm: PRIVATE }
    }

    pub(crate) fn zircon(mm: &impl Mm, addr: UserAddr) -> Self {
        Self { realm: ZIRCON, ..Self::private(mm, addr) }
    }

    /// The key of a shared word, given what [`Mm::backing`] says of each kind of access to it.
    ///
    /// It asks what a write would reach even if `access` only reads, so that the key of a private
    /// mapping stays the same across its copy-on-write.
    pub(crate) fn shared(
        mm: &impl Mm,
        addr: UserAddr,
        access: Access,
        backing: impl Fn(Access) -> Result<Backing, Fault>,
    ) -> Result<Self, Fault> {
        let backing = match backing(Access::Write) {
            Err(Fault) if access == Access::Read => match backing(Access::Read)? {
                // Nobody can change read-only anonymous memory, so Linux refuses to share it.
                Backing::Anonymous => return Err(Fault),
                object => object,
            },
            writable => writable?,
        };
        Ok(match backing {
            Backing::Anonymous => Self { realm: SHARED_ANONYMOUS, ..Self::private(mm, addr) },
            Backing::Object { id, offset } => Self { offset, within: id.0, realm: OBJECT },
        })
    }

    pub(crate) fn is_private(&self) -> bool {
        self.realm == PRIVATE
    }

    pub(crate) fn is_zircon(&self) -> bool {
        self.realm == ZIRCON
    }
}

/// A key in 17 bytes, which leaves a waiter room for its small fields.
#[derive(Clone, Copy, Default)]
#[repr(C, packed)]
pub(crate) struct PackedKey(u64, u64, u8);

impl From<&Key> for PackedKey {
    #[inline]
    fn from(key: &Key) -> Self {
        Self(key.offset, key.within, key.realm as u8)
    }
}

impl From<PackedKey> for Key {
    #[inline]
    fn from(PackedKey(offset, within, realm): PackedKey) -> Self {
        Self { offset, within, realm: realm.into() }
    }
}
