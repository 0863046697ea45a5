//! Runs one check under a watchdog, and gives it the means to do its work.
//!
//! Tasks here wait for each other by polling with [`Harness::sleep`], so that a broken hook stops
//! only the task that calls it.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use core::time::Duration;

use spin::mutex::SpinMutex;

use super::harness::Harness;
use super::report::Verdict;
use crate::{Clock, Deadline, Nanos, Task};

pub(super) const MOMENT: Duration = Duration::from_millis(1);
/// Long enough, as a rule, for a task that is about to park to have done so. When it is not, a
/// check may miss a fault, but reports no false one.
pub(super) const A_WHILE: Duration = Duration::from_millis(20);
pub(super) const HOUR: Duration = Duration::from_secs(3600);
pub(super) const CLOCKS: [Clock; 2] = [Clock::Monotonic, Clock::Realtime];

const RACE_ROUNDS: u32 = 10_000;

/// Why a check stopped short of passing.
pub(super) enum Stop {
    Needs(&'static str),
    Found(String),
    /// The verdict is in, and this task is not wanted any more.
    Dismissed,
}

pub(super) type Step<V = ()> = Result<V, Stop>;

/// Fails the check with a formatted finding, unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($found:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::testkit::probe::Stop::Found(alloc::format!($($found)+)));
        }
    };
}
pub(super) use ensure;

/// Skips the check unless the kernel `is_able`.
pub(super) fn need(is_able: bool, what: &'static str) -> Step {
    is_able.then_some(()).ok_or(Stop::Needs(what))
}

pub(super) struct Check<H: Harness> {
    pub(super) name: &'static str,
    pub(super) rule: &'static str,
    pub(super) fix: &'static str,
    pub(super) body: fn(&Probe<H>) -> Step,
}

impl<H: Harness> Check<H> {
    pub(super) fn run(&self, harness: &Arc<H>) -> Verdict {
        let trial = Arc::new(Trial { harness: Arc::clone(harness), is_over: false.into() });
        let (job, main) = trial.job(self.body);
        harness.spawn(job);
        wait_at_most(&**harness, harness.patience(), || main.has_ended());
        let result = main.result();
        trial.is_over.store(true, SeqCst);
        wait_at_most(&**harness, 10 * A_WHILE, || Arc::strong_count(&trial) == 1);
        let failed = |found| Verdict::Failed { found, fix: self.fix };
        match result {
            Ok(()) => Verdict::Passed,
            Err(Stop::Needs(needs)) => Verdict::Skipped { needs },
            Err(Stop::Found(found)) => failed(found),
            Err(Stop::Dismissed) => failed("the check did not finish".into()),
        }
    }
}

fn wait_at_most(harness: &impl Harness, limit: Duration, condition: impl Fn() -> bool) {
    let mut waited = Duration::ZERO;
    while waited < limit && !condition() {
        let pause = (waited / 4).clamp(MOMENT, A_WHILE);
        harness.sleep(pause);
        waited += pause;
    }
}

/// What the tasks of one check share.
struct Trial<H> {
    harness: Arc<H>,
    is_over: AtomicBool,
}

pub(super) type Job<H> = Box<dyn FnOnce(&<H as Harness>::Task) + Send>;

impl<H: Harness> Trial<H> {
    fn job<V: Send + 'static>(
        self: &Arc<Self>,
        body: impl FnOnce(&Probe<H>) -> Step<V> + Send + 'static,
    ) -> (Job<H>, Peer<V>) {
        let slot = Arc::new(SpinMutex::new(None));
        let (trial, peer) = (Arc::clone(self), Peer(Arc::clone(&slot)));
        let job = move |task: &H::Task| {
            let result = body(&Probe { trial, task: task.clone() });
            *slot.lock() = Some(result);
        };
        (Box::new(job), peer)
    }
}

/// Another task of the check, and the place for its result.
pub(super) struct Peer<V>(Arc<SpinMutex<Option<Step<V>>>>);

impl<V> Peer<V> {
    pub(super) fn has_ended(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    fn result(self) -> Step<V> {
        let slot = Arc::into_inner(self.0).ok_or(Stop::Dismissed)?;
        let unfinished = || Err(Stop::Found("a task panicked, or never ran".into()));
        slot.into_inner().unwrap_or_else(unfinished)
    }
}

/// A count that the tasks of a check share. Clones are the same count.
#[derive(Clone, Default)]
pub(super) struct Counter(Arc<AtomicU32>);

impl Counter {
    pub(super) fn get(&self) -> u32 {
        self.0.load(SeqCst)
    }

    /// Adds one, and returns the sum.
    pub(super) fn bump(&self) -> u32 {
        self.0.fetch_add(1, SeqCst).wrapping_add(1)
    }

    pub(super) fn is_raised(&self) -> bool {
        self.get() > 0
    }
}

/// One task of a check.
pub(super) struct Probe<H: Harness> {
    trial: Arc<Trial<H>>,
    pub(super) task: H::Task,
}

// Tasks.
impl<H: Harness> Probe<H> {
    pub(super) fn harness(&self) -> &H {
        &self.trial.harness
    }

    /// Fails once the check has its verdict. Every loop without a bound asks this.
    pub(super) fn go_on(&self) -> Step {
        if self.trial.is_over.load(SeqCst) { Err(Stop::Dismissed) } else { Ok(()) }
    }

    pub(super) fn until(&self, condition: impl Fn() -> bool) -> Step {
        while !condition() {
            self.go_on()?;
            self.harness().sleep(MOMENT);
        }
        Ok(())
    }

    /// Wraps `body` for the harness to start on a new task.
    pub(super) fn job<V: Send + 'static>(
        &self,
        body: impl FnOnce(&Self) -> Step<V> + Send + 'static,
    ) -> (Job<H>, Peer<V>) {
        self.trial.job(body)
    }

    pub(super) fn spawn<V: Send + 'static>(
        &self,
        body: impl FnOnce(&Self) -> Step<V> + Send + 'static,
    ) -> Peer<V> {
        let (job, peer) = self.job(body);
        self.harness().spawn(job);
        peer
    }

    pub(super) fn fork<V: Send + 'static>(
        &self,
        body: impl FnOnce(&Self) -> Step<V> + Send + 'static,
    ) -> Step<Peer<V>> {
        let (job, peer) = self.job(body);
        need(self.harness().fork(job), "Harness::fork").map(|()| peer)
    }

    pub(super) fn join<V>(&self, peer: Peer<V>) -> Step<V> {
        self.until(|| peer.has_ended())?;
        peer.result()
    }

    /// Repeats `step` on this task and another, until both have made many steps. It is told which
    /// of the two runs it. Returns how many steps gave `true`.
    pub(super) fn race(
        &self,
        step: impl Fn(&Self, bool) -> Step<bool> + Clone + Send + 'static,
    ) -> Step<u64> {
        let finishers = Counter::default();
        let run = move |probe: &Self, is_first: bool| {
            let (mut rounds, mut successes) = (0, 0);
            while finishers.get() < 2 {
                // A racer that stops short releases the other.
                let release = |_: &Stop| _ = (finishers.bump(), finishers.bump());
                successes += u64::from(step(probe, is_first).inspect_err(release)?);
                rounds += 1;
                if rounds == RACE_ROUNDS {
                    finishers.bump();
                }
                if rounds % RACE_ROUNDS == 0 {
                    // Without preemption, this is the other's only chance.
                    probe.go_on()?;
                    probe.harness().sleep(MOMENT);
                }
            }
            Ok(successes)
        };
        let run_second = run.clone();
        let second = self.spawn(move |probe| run_second(probe, false));
        Ok(run(self, true)? + self.join(second)?)
    }
}

// Time.
impl<H: Harness> Probe<H> {
    pub(super) fn after(&self, clock: Clock, delay: Duration) -> Deadline {
        Deadline::new(clock, Nanos(self.task.now(clock).0.saturating_add(nanos(delay))))
    }

    pub(super) fn has_passed(&self, deadline: Deadline) -> bool {
        self.task.now(deadline.clock()) >= deadline.time()
    }
}

pub(super) const fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}
