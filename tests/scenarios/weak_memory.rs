//! The store-buffering litmus test, on real threads. The hosted machine's own locks would order
//! the accesses, so the kernel here is one relaxed word and nothing else.
//!
//! On x86 a missing fence shows only in an optimised build, and not in every run.

use std::pin::pin;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use kfutex::{
    Builder, Cancel, Clock, Deadline, Error, Fault, Futexes, Mm, Nanos, Size, SpaceId, Task,
    TaskId, TaskState, UserAddr, Word,
};

use crate::support::until;

#[repr(align(128))]
struct Line<V>(V);

static WORD: Line<AtomicU32> = Line(AtomicU32::new(0));

#[derive(Clone)]
struct Bare;

impl Mm for Bare {
    fn id(&self) -> SpaceId {
        SpaceId(1)
    }

    fn is_user(&self, _: UserAddr) -> bool {
        true
    }

    fn try_load(&self, _: UserAddr, _: Size) -> Result<u64, Fault> {
        Ok(WORD.0.load(Relaxed).into())
    }

    fn try_compare_exchange(&self, _: UserAddr, _: Size, _: u64, _: u64) -> Result<u64, Fault> {
        Err(Fault)
    }
}

impl Task for Bare {
    type Mm = Self;

    fn mm(&self) -> &Self {
        self
    }

    fn id(&self) -> TaskId {
        TaskId(1)
    }

    fn state(&self) -> &TaskState {
        static STATE: TaskState = TaskState::new();
        &STATE
    }

    fn now(&self, _: Clock) -> Nanos {
        Nanos(0)
    }

    fn park(&self, _: Option<Deadline>) {}

    fn unpark(&self) {}
}

/// Spins first, so that the two threads leave within nanoseconds of each other.
fn await_round(counter: &AtomicUsize, round: usize) {
    until(|| (0..2000).any(|_| counter.load(Acquire) > round));
}

#[test]
fn the_lock_free_empty_wake_never_misses_a_waiter_that_goes_to_sleep() {
    const STOP: usize = usize::MAX;
    let futexes: Futexes<Bare> = Builder::new(1).buckets(1).build().unwrap();
    let word = Word::private(UserAddr(4));
    let [started, finished, delay] = &[const { Line(AtomicUsize::new(0)) }; 3];
    let pause = |turns| (0..turns).for_each(|turn| _ = std::hint::black_box(turn));
    let mut lost = 0;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0.. {
                await_round(&started.0, round);
                if started.0.load(Relaxed) == STOP {
                    break;
                }
                pause(delay.0.load(Relaxed));
                WORD.0.store(round as u32 + 1, Relaxed);
                futexes.wake(&Bare, word, 1).unwrap();
                finished.0.store(round + 1, Release);
            }
        });
        // Whoever won the last round starts a little later in the next, which keeps the race close.
        let (start, mut lead) = (Instant::now(), 0_isize);
        for round in (0..200_000).take_while(|_| start.elapsed() < Duration::from_millis(1500)) {
            let mut wait = pin!(futexes.wait_async(&Bare, word.holds(round as u64), None));
            delay.0.store(lead.max(0).unsigned_abs(), Relaxed);
            started.0.store(round + 1, Release);
            pause(lead.min(0).unsigned_abs());
            let first = wait.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            await_round(&finished.0, round);
            lost += usize::from(first.is_pending() && wait.cancel().is_err());
            lead += if first == Poll::Ready(Err(Error::Mismatch)) { 1 } else { -1 };
            lead = lead.clamp(-2000, 2000);
        }
        started.0.store(STOP, Release);
    });
    assert_eq!(lost, 0);
    assert!(futexes.is_idle());
}
