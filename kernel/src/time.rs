//! The two clocks, and each hart's alarm.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use crate::machine::machine;

const NANOSECONDS: u128 = 1_000_000_000;

/// The realtime clock less the monotonic one, in nanoseconds.
static BOOT_DATE: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy)]
pub enum Clock {
    Monotonic,
    Realtime,
}

impl Clock {
    pub fn now(self) -> Duration {
        let ticks = u128::from(riscv::register::time::read64());
        let uptime = (ticks * NANOSECONDS / u128::from(machine().ticks_per_second)) as u64;
        Duration::from_nanos(match self {
            Self::Monotonic => uptime,
            Self::Realtime => uptime.saturating_add(BOOT_DATE.load(Relaxed)),
        })
    }
}

/// A time on one clock. It is never converted, so a realtime deadline follows [`set_date`].
#[derive(Clone, Copy)]
pub struct Deadline(pub Clock, pub Duration);

impl Deadline {
    pub fn after(delay: Duration) -> Self {
        let clock = Clock::Monotonic;
        Self(clock, clock.now().saturating_add(delay))
    }

    pub fn remaining(self) -> Duration {
        self.1.saturating_sub(self.0.now())
    }
}

/// Sets the realtime clock. Fails for a date before boot, or after the year 2554.
pub fn set_date(date: Duration) -> Option<()> {
    let boot = date.checked_sub(Clock::Monotonic.now())?;
    BOOT_DATE.store(boot.as_nanos().try_into().ok()?, Relaxed);
    (0..machine().hart_nodes.len()).for_each(crate::arch::interrupt);
    Some(())
}

/// Interrupts this hart after `delay`, in place of any earlier alarm.
pub fn set_alarm(delay: Duration) {
    // QEMU's timers overflow on far dates, and an early alarm does no harm.
    let delay = delay.min(Duration::from_secs(3600)).as_nanos();
    let ticks = (delay * u128::from(machine().ticks_per_second)).div_ceil(NANOSECONDS);
    sbi_rt::set_timer(riscv::register::time::read64() + ticks as u64);
}
