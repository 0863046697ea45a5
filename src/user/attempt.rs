//! Why an attempt stops, and the keys that it is given to go further.

use crate::contract::{Access, Error, Fault, Mm, UserAddr};
use crate::key::Key;

/// Why an attempt stopped short.
#[derive(Clone, Copy)]
pub(crate) enum Stop {
    /// A page was not at hand.
    PageFault(UserAddr, Access),
    /// An async call needs the key of a shared word.
    KeyLookup(UserAddr, Access),
    /// Something changed under the attempt.
    Raced,
    Failed(Error),
}

pub(crate) type Attempt<V> = Result<V, Stop>;

impl From<Error> for Stop {
    #[inline]
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The answer to a [`Stop::KeyLookup`].
pub(crate) type Found = (UserAddr, Access, Key);

/// Where an attempt gets the keys of shared words.
#[derive(Clone, Copy)]
pub(crate) enum Keys {
    /// From [`Mm::backing`], which may sleep.
    Blocking,
    /// From the last two lookups that were awaited. No attempt needs more at once.
    Awaited([Option<Found>; 2]),
}

impl Keys {
    pub(crate) const NONE_YET: Self = Self::Awaited([None; 2]);

    pub(crate) fn shared(&self, mm: &impl Mm, addr: UserAddr, access: Access) -> Attempt<Key> {
        match self {
            Self::Blocking => Key::shared(mm, addr, access, |access| mm.backing(addr, access))
                .map_err(|Fault| Error::Fault.into()),
            Self::Awaited(found) => {
                let found = found.iter().flatten().find(|f| (f.0, f.1) == (addr, access));
                found.map(|found| found.2).ok_or(Stop::KeyLookup(addr, access))
            }
        }
    }

    /// Takes note of what was awaited. Anything but a lookup may have changed what is mapped.
    pub(crate) fn update(&mut self, found: Option<Found>) {
        if let Self::Awaited([newer, older]) = self {
            (*newer, *older) = (found, found.and(*newer));
        }
    }
}
