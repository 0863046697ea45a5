//! A hosted thread whose hooks follow the plan, and a lock that tells when it is misused.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Wake;

use kfutex::hosted::Thread;
use kfutex::lock_api::{GuardNoSend, RawMutex};
use kfutex::{Deadline, Fault};

use crate::plan::{
    Harm, Hook, Injected, PARK, TAKE_LOCK, UNPARK, harm_to, is_memory_gone, unharmed,
};
use crate::support::hooked::{Hooked, Kernel};

type Script = RefCell<Option<Box<dyn FnOnce()>>>;

thread_local! {
    pub static LOCKS_HELD: Cell<usize> = const { Cell::new(0) };
    /// What happens during the next sleep.
    pub static WHILE_PARKED: Script = const { RefCell::new(None) };
    /// What happens during the next page fault.
    pub static WHILE_FAULTING: Script = const { RefCell::new(None) };
}

pub struct CheckedLock(AtomicBool);

// SAFETY: one swap alone finds the flag clear, and `lock` returns to nobody else.
unsafe impl RawMutex for CheckedLock {
    const INIT: Self = Self(AtomicBool::new(false));

    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        Planned::run(TAKE_LOCK, || ());
        assert!(self.try_lock(), "the only thread waits for a lock");
    }

    fn try_lock(&self) -> bool {
        let is_ours = !self.0.swap(true, SeqCst);
        LOCKS_HELD.set(LOCKS_HELD.get() + usize::from(is_ours));
        is_ours
    }

    unsafe fn unlock(&self) {
        LOCKS_HELD.set(LOCKS_HELD.get() - 1);
        self.0.store(false, SeqCst);
        Planned::run(Hook::Unlocked, || ());
    }
}

/// Does the job of `hook`, which is told of any harm but a panic.
fn harmed<R>(hook: Hook, job: impl FnOnce(Option<Harm>) -> R) -> R {
    assert!(LOCKS_HELD.get() == 0 || !hook.needs_no_lock(), "{hook:?} under a lock");
    let harm = harm_to(hook);
    let result = unharmed(|| job(harm.filter(|harm| *harm != Harm::Panic)));
    if harm == Some(Harm::Panic) {
        std::panic::resume_unwind(Box::new(Injected));
    }
    result
}

pub type Rigged = Hooked<Planned>;

#[derive(Clone, Default)]
pub struct Planned;

impl Kernel for Planned {
    const WITHDRAWS: bool = true;
    const SETS_ALARMS: bool = false;

    fn run<R>(hook: Hook, job: impl FnOnce() -> R) -> R {
        harmed(hook, |_| job())
    }

    fn try_run<V>(hook: Hook, job: impl FnOnce() -> Result<V, Fault>) -> Result<V, Fault> {
        let is_gone = hook == Hook::FaultIn && is_memory_gone();
        harmed(hook, |harm| {
            if hook == Hook::FaultIn {
                WHILE_FAULTING.take().into_iter().for_each(|script| script());
            }
            if harm.is_some() || is_gone { Err(Fault) } else { job() }
        })
    }

    /// It panics before the store: no caller could know whether one that panics after it was made.
    fn exchange(
        hook: Hook,
        current: u64,
        job: impl FnOnce() -> Result<u64, Fault>,
    ) -> Result<u64, Fault> {
        match harmed(hook, |harm| harm) {
            None => job(),
            Some(Harm::Race) => Ok(current ^ 1),
            Some(_) => Err(Fault),
        }
    }

    fn park(_: &Thread, _: Option<Deadline>) {
        harmed(PARK, |harm| {
            if harm.is_none() {
                WHILE_PARKED.take().expect("the task would sleep for ever")();
            }
        });
    }
}

/// The waker of a future, which counts as an `unpark`.
#[derive(Default)]
pub struct Bell(pub AtomicBool);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        Planned::run(UNPARK, || self.0.store(true, SeqCst));
    }
}
