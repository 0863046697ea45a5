//! The two ways in which kernels reach user memory. Hosted pages stand in for the hardware.

use kfutex::hosted::Space;
use kfutex::{Access, Backing, Fault, Mm, Size, SpaceId, UserAddr};

use crate::locks::assert_interrupts_on;

/// The four required hooks of `Mm`, for a newtype around a hosted space. Each access is first
/// shown to `$check`, if there is one.
macro_rules! forward_required_hooks {
    ($($check:ident)?) => {
        fn id(&self) -> SpaceId {
            self.0.id()
        }

        fn is_user(&self, addr: UserAddr) -> bool {
            self.0.is_user(addr)
        }

        fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
            $($check(addr, size);)?
            self.0.try_load(addr, size)
        }

        fn try_compare_exchange(&self, a: UserAddr, s: Size, x: u64, y: u64) -> Result<u64, Fault> {
            $($check(a, s);)?
            self.0.try_compare_exchange(a, s, x, y)
        }
    };
}

/// An access that cannot fault, and a separate step that handles the fault.
pub struct TryThenFault(Space);

/// One fallible access, which sleeps for the page if it must. It has no `fault_in`.
pub struct PlainFallible(Space);

impl From<Space> for TryThenFault {
    fn from(space: Space) -> Self {
        Self(space)
    }
}

impl From<Space> for PlainFallible {
    fn from(space: Space) -> Self {
        Self(space)
    }
}

impl Mm for TryThenFault {
    forward_required_hooks!();

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        assert_interrupts_on();
        self.0.fault_in(addr, access)
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        assert_interrupts_on();
        self.0.backing(addr, access)
    }
}

impl PlainFallible {
    fn faulting(
        &self,
        addr: UserAddr,
        access: Access,
        attempt: impl Fn() -> Result<u64, Fault>,
    ) -> Result<u64, Fault> {
        loop {
            if let Ok(value) = attempt() {
                return Ok(value);
            }
            std::thread::yield_now();
            self.0.fault_in(addr, access)?;
        }
    }
}

impl Mm for PlainFallible {
    fn id(&self) -> SpaceId {
        self.0.id()
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        self.0.is_user(addr)
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        self.faulting(addr, Access::Read, || self.0.try_load(addr, size))
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        self.faulting(addr, Access::Write, || self.0.try_compare_exchange(addr, size, current, new))
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        self.0.backing(addr, access)
    }
}
