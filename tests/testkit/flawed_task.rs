//! The hosted task, with one flaw.

use std::alloc::Layout;
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use kfutex::hosted::Thread;
use kfutex::{Clock, Deadline, Inheritance, Nanos, Priority, Task, TaskId, TaskState};

use crate::flaw::Flaw;
use crate::flawed_mm::FlawedMm;
use crate::support::pending::once;

pub type Registry = Arc<Mutex<Vec<Flawed>>>;

#[derive(Clone)]
pub struct Flawed(Arc<Inner>);

struct Inner {
    thread: Thread,
    mm: FlawedMm,
    all: Registry,
    is_marked: AtomicBool,
    has_quiet_signal: AtomicBool,
    has_timer: AtomicBool,
    has_lent: AtomicBool,
}

thread_local! {
    /// Whether the task that this host thread runs is in a PID namespace.
    static IS_IN_NAMESPACE: Cell<bool> = const { Cell::new(false) };
}

fn hang() -> ! {
    loop {
        std::thread::sleep(Duration::MAX);
    }
}

impl Flawed {
    pub fn new(thread: Thread, mm: FlawedMm, all: &Registry) -> Self {
        let task = Self(Arc::new(Inner {
            thread,
            mm,
            all: Arc::clone(all),
            is_marked: false.into(),
            has_quiet_signal: false.into(),
            has_timer: false.into(),
            has_lent: false.into(),
        }));
        all.lock().unwrap().push(task.clone());
        task
    }

    /// Makes this the task that the calling host thread runs.
    pub fn enter(&self) {
        IS_IN_NAMESPACE.set(self.thread().local_id() != self.thread().id());
    }

    pub fn thread(&self) -> &Thread {
        &self.0.thread
    }

    fn flaw(&self) -> Flaw {
        self.0.mm.kernel.flaw
    }

    pub fn signal(&self) {
        match self.flaw() {
            Flaw::SignalWakesNobody => {
                // A signal from another task waits for the park, so that it always comes too late.
                let is_first = self.0.all.lock().unwrap()[0].id() == self.id();
                if !self.0.is_marked.load(SeqCst) && is_first {
                    crate::support::until(|| self.thread().is_parked());
                }
                self.0.has_quiet_signal.store(true, SeqCst);
            }
            Flaw::SignalNeedsSleeper if !self.thread().is_parked() => {
                self.0.has_quiet_signal.store(true, SeqCst);
            }
            _ => self.thread().signal(),
        }
    }
}

impl Task for Flawed {
    type Mm = FlawedMm;

    const INHERITANCE: Inheritance = Inheritance::Priorities;

    fn mm(&self) -> &FlawedMm {
        &self.0.mm
    }

    fn id(&self) -> TaskId {
        match self.flaw() {
            Flaw::IdOfProcess => TaskId(1),
            Flaw::IdIsPointer => TaskId(0xffff_8000_0000_0000 + 64 * self.thread().id().0),
            Flaw::IdIsLocal => self.thread().local_id(),
            _ => self.thread().id(),
        }
    }

    fn local_id(&self) -> TaskId {
        match self.flaw() {
            Flaw::IdIsPointer | Flaw::TidIsGlobal | Flaw::LocksHoldGlobalTid => self.id(),
            Flaw::TidInCallersNamespace
                if IS_IN_NAMESPACE.get() && self.id() == self.thread().local_id() =>
            {
                TaskId(0)
            }
            _ => self.thread().local_id(),
        }
    }

    fn state(&self) -> &TaskState {
        match self.flaw() {
            Flaw::OneStateForAll => &self.0.mm.kernel.state,
            _ => self.thread().state(),
        }
    }

    fn now(&self, clock: Clock) -> Nanos {
        let Nanos(now) = self.thread().now(clock);
        match self.flaw() {
            Flaw::PreemptionBlocks if self.0.is_marked.load(SeqCst) => hang(),
            Flaw::ClockInMicroseconds => Nanos(now / 1000),
            Flaw::ClockPerCpu => Nanos(now + self.id().0 % 2 * 600_000_000_000),
            Flaw::OneClock => self.thread().now(Clock::Realtime),
            _ => Nanos(now),
        }
    }

    fn prepare_park(&self) {
        self.0.is_marked.store(true, SeqCst);
    }

    fn cancel_park(&self) {
        self.0.is_marked.store(self.flaw() == Flaw::MarkStays, SeqCst);
    }

    fn reschedule(&self) {
        if self.0.is_marked.load(SeqCst) {
            hang();
        }
    }

    fn park(&self, deadline: Option<Deadline>) {
        assert!(!self.0.mm.kernel.is_async.load(SeqCst));
        self.0.is_marked.store(false, SeqCst);
        let thread = self.thread();
        if self.flaw() == Flaw::GapBeforeSleep {
            // An unpark that comes during this sleep is wiped out by the first park.
            std::thread::sleep(Duration::from_millis(5));
            thread.park(Some(Deadline::new(Clock::Monotonic, Nanos(0))));
        }
        thread.park(deadline.and_then(|deadline| {
            let (clock, time) = (deadline.clock(), deadline.time());
            let left = time.0.saturating_sub(thread.now(clock).0);
            let after = |left| Nanos(thread.now(Clock::Monotonic).0.saturating_add(left));
            Some(match self.flaw() {
                Flaw::DeadlineAlwaysMonotonic => Deadline::new(Clock::Monotonic, time),
                Flaw::DeadlineAlwaysRealtime => Deadline::new(Clock::Realtime, time),
                Flaw::PastDeadlineWraps if left == 0 => return None,
                Flaw::EarlyTimerIsLost if time.0 > 0 && left < 50_000 => return None,
                Flaw::FarDeadlineOverflows => Deadline::new(clock, Nanos(time.0.wrapping_add(9))),
                Flaw::DeadlineIsConverted => {
                    let converted = Deadline::new(Clock::Monotonic, after(left));
                    while thread.now(Clock::Monotonic) < converted.time() {
                        thread.park(Some(converted));
                    }
                    converted
                }
                _ => deadline,
            })
        }));
    }

    fn unpark(&self) {
        match self.flaw() {
            Flaw::UnparkWakesNobody => {}
            Flaw::UnparkNeedsSleeper if !self.thread().is_parked() => {}
            Flaw::UnparkWaitsForSleeper if !self.thread().is_parked() => hang(),
            _ => self.thread().unpark(),
        }
    }

    fn wake_on_interrupt(&self, deadline: Option<Deadline>, waker: &Waker) {
        match self.flaw() {
            Flaw::KeepsFirstTimer if self.0.has_timer.swap(true, SeqCst) => {}
            Flaw::DropsUntimedWaker if deadline.is_none() => {}
            _ => self.thread().wake_on_interrupt(deadline, waker),
        }
    }

    async fn park_async(&self, deadline: Option<Deadline>) {
        match self.flaw() {
            Flaw::SleepHasNoTimer => self.thread().park_async(None).await,
            Flaw::SleepIgnoresSignals if deadline.is_none() => std::future::pending().await,
            _ => once(|waker| self.wake_on_interrupt(deadline, waker)).await,
        }
    }

    fn signal_pending(&self) -> bool {
        let is_pending = self.thread().signal_pending() || self.0.has_quiet_signal.load(SeqCst);
        if self.flaw() == Flaw::SignalIsConsumed {
            self.thread().clear_signal();
        }
        is_pending
    }

    fn priority(&self) -> Priority {
        match self.flaw() {
            Flaw::PriorityIncludesBoost => self.thread().effective_priority(),
            _ => self.thread().priority(),
        }
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        let global = match self.flaw() {
            Flaw::FindsGlobally => Some(id),
            _ => self.thread().find(id).map(|thread| thread.id()),
        };
        let found =
            self.0.all.lock().unwrap().iter().find(|task| Some(task.id()) == global).cloned();
        match self.flaw() {
            Flaw::FindsOnlyItself => found.filter(|_| id == self.id()),
            Flaw::FindsAnyone => found.or_else(|| Some(self.clone())),
            _ => found,
        }
    }

    fn may_boost(&self, owner: &Self) -> bool {
        match self.flaw() {
            Flaw::BoostsNobody => false,
            Flaw::BoostsKernelThreads => true,
            _ => self.thread().may_boost(owner.thread()),
        }
    }

    fn lend_memory(&self, layout: Layout) -> Option<&'static mut [MaybeUninit<u8>]> {
        let spare = if self.flaw() == Flaw::LendsTooLittle { 0 } else { 2 * layout.align() };
        let bytes = layout.size() + spare - 1;
        (!self.0.has_lent.swap(true, SeqCst)).then(|| Box::leak(Box::new_uninit_slice(bytes)))
    }

    fn return_memory(&self, _: &'static mut [MaybeUninit<u8>]) {
        self.0.has_lent.store(self.flaw() == Flaw::LendsOnce, SeqCst);
    }

    fn set_effective_priority(&self, priority: Priority) {
        let thread = self.thread();
        thread.set_effective_priority(match self.flaw() {
            Flaw::BoostNeverEnds => priority.max(thread.effective_priority()),
            _ => priority,
        });
    }
}
