//! Clocks and absolute deadlines.

/// A clock that a deadline is measured on.
///
/// A clock that is added later will reach only the kernels that ask for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Clock {
    /// Never set and never runs backwards.
    Monotonic,
    /// The time of day. When it is set, its deadlines come sooner or later with it.
    Realtime,
}

/// A reading of a [`Clock`]: nanoseconds since its origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nanos(pub u64);

/// The moment at which a wait gives up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Deadline {
    clock: Clock,
    time: Nanos,
}

impl Deadline {
    /// The moment at which `clock` reads `time`.
    pub const fn new(clock: Clock, time: Nanos) -> Self {
        Self { clock, time }
    }

    /// The clock to watch.
    pub const fn clock(self) -> Clock {
        self.clock
    }

    /// The reading at which the deadline has passed. It may be in the past, or `u64::MAX`.
    pub const fn time(self) -> Nanos {
        self.time
    }
}
