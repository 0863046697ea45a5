//! A call with all its arguments settled, as both sides receive it.

use kfutex::{Condition, Deadline, Error, Size, Update, Width};

use crate::layout::{Page, Place};

/// What a call returns: a count, an index or an id.
pub type Answer = Result<usize, Error>;

/// The way into the library.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Typed,
    Futex(Width),
    /// The `futex` of a 32-bit program with 32-bit time.
    FutexTime32,
    Futex2(Width),
    Zircon,
}

/// A word and the value that it should hold.
pub type Expect = (Place, u64);

/// The new owner of a Zircon futex.
#[derive(Clone, Copy, Debug)]
pub enum Handle {
    None,
    Task(usize),
    NotStarted,
}

/// Whom a Zircon call wakes.
#[derive(Clone, Copy, Debug)]
pub enum Release {
    Count(usize),
    SingleOwner,
}

#[derive(Clone, Debug)]
pub enum Request {
    Wait { on: Expect, bitset: u64, deadline: Option<Deadline> },
    Waitv { on: Vec<Expect>, deadline: Option<Deadline> },
    Wake { at: Place, count: usize, bitset: u64 },
    WakeOp { first: (Place, usize), second: (Place, usize), update: Update, test: Condition },
    Requeue { from: Place, expected: Option<u64>, to: Place, wake: usize, moves: usize },
    Lock { at: Place, deadline: Option<Deadline> },
    TryLock { at: Place },
    Unlock { at: Place },
    WaitRequeue { on: Expect, lock: Place, deadline: Option<Deadline> },
    RequeueToLock { from: Expect, lock: Place, more: usize },
    NamedWait { on: Expect, owner: Handle, deadline: Option<Deadline> },
    NamedWake { at: Place, wake: Release },
    NamedRequeue { from: Expect, wake: Release, to: Place, moves: usize, owner: Handle },
    GetOwner { at: Place },
}

impl Request {
    pub fn name(&self) -> String {
        format!("{self:?}").chars().take_while(char::is_ascii_alphabetic).collect()
    }

    pub fn deadline(&self) -> Option<Deadline> {
        self.clone().deadline_mut().copied()
    }

    pub fn deadline_mut(&mut self) -> Option<&mut Deadline> {
        match self {
            Self::Wait { deadline, .. }
            | Self::Waitv { deadline, .. }
            | Self::Lock { deadline, .. }
            | Self::WaitRequeue { deadline, .. }
            | Self::NamedWait { deadline, .. } => deadline.as_mut(),
            _ => None,
        }
    }

    /// `wish` if the call can be spelled that way, and otherwise the route that takes it.
    pub fn route(&self, wish: Route) -> Route {
        let classic =
            |a: &Place, b: &Place| a.is_classic() && b.is_classic() && a.shared == b.shared;
        let futex2 = |at: &Place| at.size != Size::U64 || wish != Route::Futex2(Width::Bits32);
        let (by_futex, by_futex2) = match self {
            Self::Wait { on: (at, _), .. } => (at.is_classic(), futex2(at)),
            Self::Waitv { on, .. } => (false, on.iter().all(|(at, _)| futex2(at))),
            Self::Wake { at, count, .. } => (at.is_classic() && *count > 0, futex2(at)),
            Self::WakeOp { first, second, .. } => {
                (classic(&first.0, &second.0) && first.1 > 0 && second.1 > 0, false)
            }
            Self::Requeue { from, to, expected, .. } => {
                let flags = |at: &Place| (at.shared, at.hinted, at.follows_policy);
                let has_flags = flags(from) == flags(to) && futex2(from) && futex2(to);
                (classic(from, to), expected.is_some() && has_flags)
            }
            Self::Lock { .. } | Self::TryLock { .. } | Self::Unlock { .. } => (true, false),
            Self::WaitRequeue { on: (at, _), lock, .. }
            | Self::RequeueToLock { from: (at, _), lock, .. } => (classic(at, lock), false),
            _ => return Route::Zircon,
        };
        match wish {
            Route::Futex(_) | Route::FutexTime32 if by_futex => wish,
            Route::Futex2(_) if by_futex2 => wish,
            _ => Route::Typed,
        }
    }
}

/// A robust list with every word of one page on it.
#[derive(Clone, Copy, Debug)]
pub struct RobustList {
    pub page: Page,
    pub width: Width,
    pub is_pi: bool,
}
