//! Checks of the kernel's lock, and of the library on all the hooks together.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use lock_api::Mutex;

use super::harness::{Harness, Memory};
use super::probe::{Check, Probe, Step, Stop, ensure};
use crate::linux::{self, Call, Outcome, Syscall};
use crate::{Builder, Error, Futexes, Size, UserAddr, Word};

const TURNS: u64 = 100;
const FUTEX_WAKE: usize = 1;
const FUTEX_WAKE_PRIVATE: usize = 129;

pub(super) const fn checks<H: Harness>() -> [Check<H>; 3] {
    [
        Check {
            name: "lock-exclusion",
            rule: "One task at a time holds a lock.",
            fix: "Take it with an atomic swap: turning interrupts off keeps out no other CPU.",
            body: exclusion,
        },
        Check {
            name: "lock-nesting",
            rule: "A task can hold four different locks at once.",
            fix: "Keep each lock's state in the lock itself.",
            body: nesting,
        },
        Check {
            name: "wait-and-wake",
            rule: "Two tasks can take turns through a futex, private or shared.",
            fix: "Mend the failures above. If there are none, see that the task's stack is enough.",
            body: wait_and_wake,
        },
    ]
}

fn exclusion<H: Harness>(probe: &Probe<H>) -> Step {
    // The flag is outside the lock, so that a broken lock causes no data race.
    let shared = Arc::new((Mutex::<H::Lock, ()>::new(()), AtomicBool::new(false)));
    let overlaps = probe.race(move |_, _| {
        let (lock, is_held) = &*shared;
        let _guard = lock.lock();
        let was_held = is_held.swap(true, SeqCst);
        (0..16).for_each(|_| core::hint::spin_loop());
        is_held.store(false, SeqCst);
        Ok(was_held)
    })?;
    ensure!(overlaps == 0, "two tasks held it at once, {overlaps} times");
    Ok(())
}

fn nesting<H: Harness>(probe: &Probe<H>) -> Step {
    probe.locked(|| probe.locked(|| probe.locked(|| probe.locked(|| Ok(())))))
}

fn wait_and_wake<H: Harness>(probe: &Probe<H>) -> Step {
    let futexes = new_futexes::<H>()?;
    for word in [Word::private, Word::shared] {
        let addr = probe.map(Memory::Private)?;
        let second = probe.spawn({
            let futexes = Arc::clone(&futexes);
            move |peer| take_turns(peer, &futexes, addr, word(addr), 1)
        });
        take_turns(probe, &futexes, addr, word(addr), 0)?;
        probe.join(second)?;
    }
    ensure!(futexes.is_idle(), "a waiter was left behind");
    Ok(())
}

/// Waits for the word to reach every second number from `first` on, and adds one to it.
fn take_turns<H: Harness>(
    probe: &Probe<H>,
    futexes: &Futexes<H::Task, H::Lock>,
    addr: UserAddr,
    word: Word,
    first: u64,
) -> Step {
    for turn in (first..TURNS).step_by(2) {
        loop {
            let seen = probe.load(addr, Size::U32)?;
            if seen == turn {
                break;
            }
            probe.go_on()?;
            wait(probe, futexes, word, seen)?;
        }
        probe.store(addr, turn + 1)?;
        wake(probe, futexes, addr, word)?;
    }
    Ok(())
}

pub(super) fn new_futexes<H: Harness>() -> Step<Arc<Futexes<H::Task, H::Lock>>> {
    Builder::new(1).buckets(2).build().map(Arc::new).map_err(failed)
}

/// Waits while `word` holds `value`, in the way that the kernel would.
pub(super) fn wait<H: Harness>(
    probe: &Probe<H>,
    futexes: &Futexes<H::Task, H::Lock>,
    word: Word,
    value: u64,
) -> Step {
    let (harness, task, watch) = (probe.harness(), &probe.task, word.holds(value));
    let result = if harness.is_async() {
        probe.block_on(futexes.wait_async(task, watch, None))?
    } else {
        probe.with_parker(|parker| Ok(futexes.wait_with(task, parker, watch, None)))?
    };
    match result {
        Ok(()) | Err(Error::Mismatch) => Ok(()),
        Err(error) => Err(failed(error)),
    }
}

/// Wakes one waiter of `word`, which is at `addr`, in the way that the kernel would.
fn wake<H: Harness>(
    probe: &Probe<H>,
    futexes: &Futexes<H::Task, H::Lock>,
    addr: UserAddr,
    word: Word,
) -> Step {
    let operation = if word == Word::private(addr) { FUTEX_WAKE_PRIVATE } else { FUTEX_WAKE };
    let call = Call::new(Syscall::Futex, [addr.0, operation, 1, 0, 0, 0]);
    let outcome = if probe.harness().is_async() {
        probe.block_on(linux::syscall_async(futexes, &probe.task, call))?
    } else {
        probe.with_parker(|parker| Ok(linux::syscall_with(futexes, &probe.task, parker, call)))?
    };
    ensure!(matches!(outcome, Outcome::Value(_)), "a wake ended with {outcome:?}");
    Ok(())
}

fn failed(error: Error) -> Stop {
    Stop::Found(alloc::format!("a call failed: {error}"))
}
