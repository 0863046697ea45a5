//! The machine that both sides agree on: two processes, three nodes and a few words.

use kfutex::{NodeId, Size, UserAddr};

pub const NODES: u16 = 3;
pub const DEFAULT_NODE: u16 = 1;

/// Each page has this many words, far enough apart for a 64-bit word and its hint.
pub const SLOTS: usize = 4;
pub const SLOT_BYTES: usize = 16;

/// A page for the structures that calls point to.
pub const SCRATCH: UserAddr = UserAddr(0x1_2000);

/// The unit of time. It is no whole second, so that both fields of a `timespec` count.
pub const TICK: u64 = 600_000_000;
pub const REALTIME_AT_START: u64 = 1_000 * TICK;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub tables: Tables,
    pub tasks: usize,
    pub owner_locks: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tables {
    OneBucket,
    Default,
    PerProcess,
}

/// Each process has these pages, at the same addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Page {
    Anonymous,
    Object,
    /// The object again.
    Alias,
}

impl Page {
    pub const ALL: [Self; 3] = [Self::Anonymous, Self::Object, Self::Alias];

    pub fn addr(self) -> UserAddr {
        UserAddr(match self {
            Self::Anonymous => 0x1_0000,
            Self::Object => 0x2_0000,
            Self::Alias => 0x3_0000,
        })
    }

    pub fn policy(self) -> Option<NodeId> {
        match self {
            Self::Anonymous => Some(NodeId(2)),
            Self::Object => None,
            Self::Alias => Some(NodeId(0)),
        }
    }
}

/// A word, as a call names it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub page: Page,
    pub slot: usize,
    pub size: Size,
    pub shared: bool,
    pub hinted: bool,
    pub follows_policy: bool,
}

impl Place {
    pub const fn new(page: Page, slot: usize, shared: bool) -> Self {
        Self { page, slot, size: Size::U32, shared, hinted: false, follows_policy: false }
    }

    pub fn addr(self) -> UserAddr {
        self.page.addr().offset(self.slot * SLOT_BYTES)
    }

    /// Whether the first `futex` call can name it.
    pub fn is_classic(self) -> bool {
        self == Self::new(self.page, self.slot, self.shared)
    }
}
