//! The identity of a futex: two words are one futex if their keys are equal.

use crate::error::Fault;
use crate::mm::{Access, Backing, Mm};
use crate::word::UserAddr;

/// Plain data that names a futex. It keeps nothing alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    /// An address, or an offset in an object.
    pub(crate) offset: u64,
    /// The address space or object.
    pub(crate) within: u64,
    realm: Realm,
}

/// Keys of different realms never match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u64)] // Padding would be copied in pieces, which stalls the loads that follow.
enum Realm {
    Private,
    SharedAnonymous,
    Object,
    /// Zircon's futexes, whose owners are named by their callers.
    Named,
    /// No futex, but a place for the waiters that one wake has counted and has yet to unpark.
    Ticket,
}

impl Key {
    #[inline]
    pub(crate) fn private(mm: &impl Mm, addr: UserAddr) -> Self {
        Self { offset: addr.0 as u64, within: mm.id().0, realm: Realm::Private }
    }

    pub(crate) fn named(mm: &impl Mm, addr: UserAddr) -> Self {
        Self { realm: Realm::Named, ..Self::private(mm, addr) }
    }

    /// Asks what a write would reach even if `access` only reads, so that the key of a private
    /// mapping stays the same across its copy-on-write.
    pub(crate) fn shared(mm: &impl Mm, addr: UserAddr, access: Access) -> Result<Self, Fault> {
        let backing = match mm.backing(addr, Access::Write) {
            Err(Fault) if access == Access::Read => match mm.backing(addr, Access::Read)? {
                // Nobody can change read-only anonymous memory, so Linux refuses to share it.
                Backing::Anonymous => return Err(Fault),
                object => object,
            },
            writable => writable?,
        };
        Ok(match backing {
            Backing::Anonymous => Self { realm: Realm::SharedAnonymous, ..Self::private(mm, addr) },
            Backing::Object { id, offset } => Self { offset, within: id.0, realm: Realm::Object },
        })
    }

    pub(crate) const fn ticket(number: u64) -> Self {
        Self { offset: number, within: 0, realm: Realm::Ticket }
    }

    pub(crate) fn is_private(&self) -> bool {
        self.realm == Realm::Private
    }

    #[inline]
    pub(crate) fn is_ticket(&self) -> bool {
        self.realm == Realm::Ticket
    }
}
