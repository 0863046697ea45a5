//! The hosted address space, with one flaw.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::Waker;
use std::time::Duration;

use kfutex::hosted::{PAGE_SIZE, Space};
use kfutex::{Access, Backing, Fault, Mm, ObjectId, Size, SpaceId, TaskId, TaskState, UserAddr};

use crate::flaw::Flaw;
use crate::support::pending::once;

/// What the tasks of a flawed kernel share.
pub struct Kernel {
    pub flaw: Flaw,
    pub state: TaskState,
    /// The private file mappings, and what backed each before it was written.
    pub files: Mutex<BTreeMap<UserAddr, Backing>>,
    pub forks: AtomicU64,
    pub is_async: AtomicBool,
    exchanges: AtomicU64,
    exchanging: Mutex<()>,
}

impl Kernel {
    pub fn new(flaw: Flaw) -> Self {
        Self {
            flaw,
            state: TaskState::default(),
            files: Mutex::default(),
            forks: 0.into(),
            is_async: false.into(),
            exchanges: 0.into(),
            exchanging: Mutex::default(),
        }
    }
}

pub struct FlawedMm {
    pub kernel: std::sync::Arc<Kernel>,
    pub space: Space,
    /// The space that this one was forked from, or itself.
    pub origin: Space,
    pub task: TaskId,
}

impl FlawedMm {
    fn load_then_store(&self, addr: UserAddr, current: u64, new: u64) -> Result<u64, Fault> {
        let found = self.space.try_load(addr, Size::U32)?;
        // Now and then the gap is wide, so that the flaw shows on any machine.
        if self.kernel.exchanges.fetch_add(1, SeqCst).is_multiple_of(256) {
            std::thread::sleep(Duration::from_millis(2));
        }
        if found == current {
            self.space.store(addr, Size::U32, new)?;
        }
        Ok(found)
    }
}

impl Mm for FlawedMm {
    fn id(&self) -> SpaceId {
        match self.kernel.flaw {
            Flaw::SpaceIdOfThread | Flaw::SpaceIdOfCaller => SpaceId(self.task.0),
            Flaw::OneSpaceId => SpaceId(1),
            _ => self.space.id(),
        }
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        match self.kernel.flaw {
            Flaw::UserMeansMapped => self.space.load(addr, Size::U8).is_ok(),
            Flaw::EverythingIsUser => true,
            _ => self.space.is_user(addr),
        }
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        let value = self.space.try_load(addr, size);
        match self.kernel.flaw {
            Flaw::SignExtends => value.map(|value| value as i32 as u64),
            Flaw::LongLoadIsNarrow => value.map(|value| value & Size::U32.mask()),
            Flaw::LoadFaults => self.space.load(addr, size),
            Flaw::WritesSharedFrame => self.origin.try_load(addr, size),
            _ => value,
        }
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        let sound = || self.space.try_compare_exchange(addr, size, current, new);
        match self.kernel.flaw {
            Flaw::ExchangeReturnsNew => sound().and_then(|_| self.space.try_load(addr, size)),
            Flaw::ExchangeFaultsOnMismatch => sound().ok().filter(|&v| v == current).ok_or(Fault),
            Flaw::ByteStoreIsWide if size == Size::U8 => {
                self.space.update(UserAddr(addr.0 & !3), Size::U32, |_| new << (addr.0 % 4 * 8))
            }
            Flaw::LoadThenStore => self.load_then_store(addr, current, new),
            Flaw::ExchangeUnderKernelLock => {
                let _guard = self.kernel.exchanging.lock();
                self.load_then_store(addr, current, new)
            }
            Flaw::ExchangeFaults | Flaw::WritesReadOnly => {
                self.space.update(addr, size, |found| if found == current { new } else { found })
            }
            _ => sound(),
        }
    }

    fn has_mapping(&self, addr: UserAddr) -> bool {
        match self.kernel.flaw {
            Flaw::MappedMeansReadable => self.space.backing(addr, Access::Read).is_ok(),
            Flaw::MappedMeansUser => self.space.is_user(addr),
            _ => self.space.has_mapping(addr),
        }
    }

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        assert!(!self.kernel.is_async.load(SeqCst));
        self.handle_fault(addr, access)
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        assert!(!self.kernel.is_async.load(SeqCst));
        self.look_up(addr, access)
    }

    async fn fault_in_async(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        let flaw = self.kernel.flaw;
        once(|waker| {
            if flaw != Flaw::AsyncFaultDropsWaker {
                waker.wake_by_ref();
            }
        })
        .await;
        self.handle_fault(
            addr,
            if flaw == Flaw::AsyncFaultOnlyReads { Access::Read } else { access },
        )
    }

    async fn backing_async(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        once(Waker::wake_by_ref).await;
        match self.kernel.flaw {
            Flaw::AsyncKeyIsDefault => Ok(Backing::Anonymous),
            _ => self.look_up(addr, access),
        }
    }
}

impl FlawedMm {
    fn handle_fault(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        match self.kernel.flaw {
            Flaw::NoFaultIn => Err(Fault),
            Flaw::FaultInDoesNothing => Ok(()),
            Flaw::FaultInNeverFails => self.space.fault_in(addr, access).or(Ok(())),
            _ => self.space.fault_in(addr, access),
        }
    }

    fn look_up(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        let flaw = self.kernel.flaw;
        let ignores_access = matches!(flaw, Flaw::KeyIgnoresRights | Flaw::KeyIsFileUntilWritten);
        let access = if ignores_access { Access::Read } else { access };
        let object = |id, offset| Backing::Object { id: ObjectId(id), offset };
        let Backing::Object { id: ObjectId(id), offset } = self.space.backing(addr, access)? else {
            let file = self.kernel.files.lock().unwrap().get(&addr).copied();
            return Ok(match flaw {
                Flaw::KeyIsFrame | Flaw::KeyIsCopiedFrame => {
                    object(self.kernel.forks.load(SeqCst), addr.0 as u64)
                }
                Flaw::KeyIsFileForAnyRead if access == Access::Read => file.unwrap(),
                _ => Backing::Anonymous,
            });
        };
        Ok(match flaw {
            Flaw::PhysicalKeyOfPage => Backing::physical(id << 32 | offset & !0xfff),
            Flaw::KeyOffsetOfPage => object(id, offset / PAGE_SIZE as u64),
            Flaw::KeyNeedsPresentPage if self.space.try_load(addr, Size::U8).is_err() => {
                Backing::Anonymous
            }
            Flaw::KeyOffsetIsAddress => object(id, addr.0 as u64),
            Flaw::KeyPerProcess => object(id ^ self.space.id().0 << 32, offset),
            Flaw::ObjectIdsComeBack => object(id % 4 + 1, offset),
            _ => object(id, offset),
        })
    }
}
