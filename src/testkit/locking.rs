//! Checks of the kernel's lock, and of the library on all the hooks together.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use lock_api::Mutex;

use super::harness::{Harness, Memory};
use super::probe::{Check, Probe, Step, Stop, ensure};
use crate::{Builder, Error, Futexes, Size, UserAddr, Word};

const TURNS: u64 = 100;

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
    let futexes = Arc::new(Builder::new(1).buckets(2).build().map_err(failed)?);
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
            match futexes.wait(&probe.task, word.holds(seen), None) {
                Ok(()) | Err(Error::Mismatch) => {}
                Err(error) => return Err(failed(error)),
            }
        }
        probe.store(addr, turn + 1)?;
        futexes.wake(&probe.task, word, 1).map_err(failed)?;
    }
    Ok(())
}

fn failed(error: Error) -> Stop {
    Stop::Found(alloc::format!("a call failed: {error}"))
}
