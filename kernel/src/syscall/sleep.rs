//! Reading the clocks, setting the date, and sleeping.

use alloc::boxed::Box;
use core::time::Duration;

use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general::{
    CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW, CLOCK_REALTIME,
    CLOCK_REALTIME_COARSE, TIMER_ABSTIME,
};

use super::{Failure, Outcome, Restart, fail};
use crate::task::Task;
use crate::time::{self, Clock, Deadline};
use crate::{Errno, sched, signal};

fn clock(id: u32) -> Result<Clock, Errno> {
    match id {
        CLOCK_REALTIME | CLOCK_REALTIME_COARSE => Ok(Clock::Realtime),
        CLOCK_MONOTONIC | CLOCK_MONOTONIC_COARSE | CLOCK_MONOTONIC_RAW => Ok(Clock::Monotonic),
        _ => Err(Errno(EINVAL)),
    }
}

fn read_timespec(task: &Task, address: usize) -> Result<Duration, Errno> {
    match task.space.read::<[i64; 2]>(address)? {
        [seconds @ (0..), nanos @ 0..1_000_000_000] => {
            Ok(Duration::new(seconds as u64, nanos as u32))
        }
        _ => Err(Errno(EINVAL)),
    }
}

fn timespec(time: Duration) -> [u64; 2] {
    [time.as_secs(), time.subsec_nanos().into()]
}

pub fn get_time(task: &Task, id: u32, address: usize) -> Outcome {
    task.space.write(address, &timespec(clock(id)?.now()))?;
    Ok(0)
}

pub fn set_time(task: &Task, id: u32, address: usize) -> Outcome {
    if id != CLOCK_REALTIME {
        return fail(EINVAL);
    }
    time::set_date(read_timespec(task, address)?).ok_or(Errno(EINVAL))?;
    Ok(0)
}

pub fn nanosleep(task: &Task, id: u32, flags: u32, request: usize, remainder: usize) -> Outcome {
    let (clock, time) = (clock(id)?, read_timespec(task, request)?);
    match flags & TIMER_ABSTIME {
        0 => until(task, Some(Deadline::after(time)), remainder),
        _ => until(task, Some(Deadline(clock, time)), 0),
    }
}

/// Sleeps until `deadline` or a signal. The time left goes to `remainder`, unless that is null.
pub fn until(task: &Task, deadline: Option<Deadline>, remainder: usize) -> Outcome {
    loop {
        let left = deadline.map_or(Duration::MAX, Deadline::remaining);
        if left.is_zero() {
            return Ok(0);
        }
        if signal::is_pending(task) {
            task.space.write_optional(remainder, &timespec(left))?;
            return Err(Failure::Interrupted(Restart::Resume(Box::new(move |task| {
                until(task, deadline, remainder)
            }))));
        }
        sched::park(deadline);
    }
}
