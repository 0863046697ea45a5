//! The longest time for which a call holds a lock, which is how long a kernel has interrupts off.
//!
//! A hold lasts from taking a first lock until none is held. The host may interrupt any hold, but
//! that only lengthens it, so a sample is the least, over several runs, of each run's longest hold.

use std::cell::Cell;
use std::task::Poll;
use std::time::{Duration, Instant};

use kfutex::SpinLock;
use kfutex::lock_api::{GuardNoSend, RawMutex};

use crate::inheritance::chain;
use crate::kernel::{self, Thread, asleep, leak, poll, word};
use crate::measure::Side;
use crate::report::{Report, Target};

/// The runs in a sample, the same for a small load as for a large one.
const RUNS: u64 = 9;

thread_local! {
    static DEPTH: Cell<u32> = const { Cell::new(0) };
    static TAKEN_AT: Cell<Option<Instant>> = const { Cell::new(None) };
    /// The holds so far, or nothing while holds are not being measured.
    static HOLDS: Cell<Option<Holds>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, Default)]
struct Holds {
    longest: Duration,
    total: Duration,
    count: u32,
}

impl Holds {
    fn of(call: impl FnOnce()) -> Self {
        HOLDS.set(Some(Self::default()));
        call();
        HOLDS.take().unwrap()
    }

    fn and(self, hold: Duration) -> Self {
        Self { longest: self.longest.max(hold), total: self.total + hold, count: self.count + 1 }
    }

    fn longest(self) -> Duration {
        self.longest
    }

    fn mean(self) -> Duration {
        self.total / self.count
    }
}

/// The default lock, with a clock around each outermost hold.
struct MeasuringLock(SpinLock);

impl MeasuringLock {
    fn note_taken() {
        if DEPTH.replace(DEPTH.get() + 1) == 0 && HOLDS.get().is_some() {
            TAKEN_AT.set(Some(Instant::now()));
        }
    }
}

// SAFETY: the inner lock gives the exclusion.
unsafe impl RawMutex for MeasuringLock {
    const INIT: Self = Self(SpinLock::INIT);

    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        self.0.lock();
        Self::note_taken();
    }

    fn try_lock(&self) -> bool {
        self.0.try_lock().then(Self::note_taken).is_some()
    }

    unsafe fn unlock(&self) {
        if DEPTH.replace(DEPTH.get() - 1) == 1
            && let Some(taken_at) = TAKEN_AT.take()
        {
            let hold = taken_at.elapsed();
            HOLDS.set(HOLDS.get().map(|holds| holds.and(hold)));
        }
        // SAFETY: the caller holds this lock, and so the inner one.
        unsafe { self.0.unlock() }
    }
}

/// Samples `run`, less the clock's own share of a hold, which would draw every ratio towards one.
fn side(name: String, mut run: impl FnMut() -> Duration + 'static) -> Side<'static> {
    let lock = kfutex::lock_api::Mutex::<MeasuringLock, ()>::new(());
    let empty = (0..1_000).map(|_| Holds::of(|| drop(lock.lock())).longest).min().unwrap();
    Side::least_of(name, RUNS, move || run().saturating_sub(empty).max(Duration::from_nanos(1)))
}

fn futexes() -> &'static kfutex::Futexes<Thread, MeasuringLock> {
    leak(kernel::builder().build().unwrap())
}

pub fn wakes(report: &mut Report) {
    let [few, few_cold, many] = report.measure([
        wake("of 100", 100, 0, Holds::longest),
        // Queueing a crowd pushes the first waiters, and the code that wakes them, out of the caches.
        wake("of 100, queued before 19900 others", 100, 19_900, Holds::longest),
        wake("of 20000", 20_000, 0, Holds::longest),
    ]);
    report.row("Longest hold in a wake of 20000", &many, &few, Target::Ratio(5.0));
    report.row("Longest hold in a wake of 20000", &many, &few_cold, Target::None);
    let [few, many] = report
        .measure([wake("of 100", 100, 0, Holds::mean), wake("of 20000", 20_000, 0, Holds::mean)]);
    report.row("Mean hold in a wake of 20000", &many, &few, Target::None);
}

/// A wake of `count`, after which `others` have queued on another word.
fn wake(name: &str, count: usize, others: usize, figure: fn(Holds) -> Duration) -> Side<'static> {
    let (futexes, task, [cell, other]) = (futexes(), kernel::thread(), kernel::words());
    side(name.into(), move || {
        let wait = |cell| asleep(futexes.wait_async(&task, word(cell).holds(0), None));
        let mut crowd: Vec<_> = (0..count).map(|_| wait(cell)).collect();
        let _others: Vec<_> = (0..others).map(|_| wait(other)).collect();
        let holds =
            Holds::of(|| assert_eq!(futexes.wake(&task, word(cell), usize::MAX), Ok(count)));
        assert!(crowd.iter_mut().all(|wait| poll(wait.as_mut()) == Poll::Ready(Ok(()))));
        figure(holds)
    })
}

pub fn boosts(report: &mut Report) {
    let [few, many] = report.measure([100, 1_000].map(boost));
    let case = "Longest hold in a boost and de-boost through 1000 owners";
    report.row(case, &many, &few, Target::Ratio(5.0));
}

fn boost(owners: usize) -> Side<'static> {
    let round = chain(futexes(), owners);
    side(format!("through {owners}"), move || Holds::of(&round).longest)
}
