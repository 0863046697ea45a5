//! A thread's address space, as an [`Mm`].

use kfutex::{Access, Backing, Fault, Mm, NodeId, ObjectId, Size, SpaceId, UserAddr};

use crate::abi::{self, kfutex_backing};
use crate::hooks::{self, SETTINGS};
use crate::thread::{Record, call};

fn reached<V>(succeeded: bool, value: V) -> Result<V, Fault> {
    if succeeded { Ok(value) } else { Err(Fault) }
}

impl Mm for Record {
    fn id(&self) -> SpaceId {
        SpaceId(self.space.get())
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        let settings = SETTINGS.get();
        addr.0.wrapping_sub(settings.user_start) < settings.user_size
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        if size == Size::U32 {
            let mut value = 0;
            // SAFETY: the thread is the caller's, and the result has a place.
            let loaded = unsafe { abi::kfutex_kernel_load(self.thread, addr.0, &mut value) };
            reached(loaded, value.into())
        } else {
            let mut value = 0;
            reached(call!(self.load_sized(addr.0, size.bytes(), &mut value)).ok_or(Fault)?, value)
        }
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        if size == Size::U32 {
            let mut value = current as u32;
            let done = call!(self.compare_exchange(addr.0, &mut value, new as u32));
            reached(done.ok_or(Fault)?, value.into())
        } else {
            let mut value = current;
            let done = call!(self.compare_exchange_sized(addr.0, size.bytes(), &mut value, new));
            reached(done.ok_or(Fault)?, value)
        }
    }

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        reached(call!(self.fault_in(addr.0, access == Access::Write)).ok_or(Fault)?, ())
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        let mut found = kfutex_backing { object: 0, offset: 0 };
        match call!(self.backing(addr.0, access == Access::Write, &mut found)) {
            Some(abi::KFUTEX_BACKING_FAULT) => Err(Fault),
            Some(abi::KFUTEX_BACKING_ANONYMOUS) | None => Ok(Backing::Anonymous),
            Some(abi::KFUTEX_BACKING_OBJECT) => {
                Ok(Backing::Object { id: ObjectId(found.object), offset: found.offset })
            }
            Some(abi::KFUTEX_BACKING_PHYSICAL) => Ok(Backing::physical(found.offset)),
            Some(_) => panic!("kfutex_kernel_backing returned no KFUTEX_BACKING_* value"),
        }
    }

    fn untag(&self, addr: UserAddr) -> UserAddr {
        call!(self.untag(addr.0)).map_or(addr, UserAddr)
    }

    fn policy_node(&self, addr: UserAddr) -> Option<NodeId> {
        call!(self.policy_node(addr.0))?.try_into().ok().map(NodeId)
    }

    fn has_mapping(&self, addr: UserAddr) -> bool {
        call!(self.is_mapped(addr.0)).unwrap_or(false)
    }
}
