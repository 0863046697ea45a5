//! The library, embedded in each shape that real kernels have.
#![deny(unsafe_code)]

#[path = "../support/mod.rs"]
mod support;

// What every shape is made of, and what it runs.
mod kernel;
mod locks;
#[macro_use]
mod memories;
mod program;
mod schedulers;
mod shape;
mod workload;

// The shapes of particular kernels.
mod asterinas;
mod litebox;
mod maestro;
mod moss;
mod physical;

use std::sync::atomic::Ordering::SeqCst;

use kfutex::linux::Syscall;
use kfutex::lock_api::Mutex;
use kfutex::testkit::{self, Verdict};
use kfutex::zircon::{self, Owner, Status};
use kfutex::{Inheritance, SpinLock};

use crate::kernel::{Kernel, Process};
use crate::locks::{DEEPEST, InterruptsOff, MUTEX_SLEEPS, SleepingMutex, without_heap};
use crate::memories::{PlainFallible, TryThenFault};
use crate::program::{Protocol, User};
use crate::schedulers::{MarkThenSwitch, StickyToken};
use crate::shape::Shape;
use crate::support::abi::*;
use crate::support::until;

/// Declares kernels that differ only in their lock, their way to park and their way to reach memory.
macro_rules! plain_shapes {
    ($($name:ident: $lock:ty, $scheduler:ty, $mm:ty, $inheritance:ident, $faults:literal;)*) => {$(
        mod $name {
            use super::*;

            pub struct This;

            impl Shape for This {
                type Lock = $lock;
                type Scheduler = $scheduler;
                type Mm = $mm;
                const INHERITANCE: Inheritance = Inheritance::$inheritance;
                const FAULTS_UNDER_LOCK: bool = $faults;
            }
        }
    )*};
}

plain_shapes! {
    sticky_token: SpinLock, StickyToken, TryThenFault, Priorities, false;
    mark_then_switch: SpinLock, MarkThenSwitch, TryThenFault, Priorities, false;
    interrupts_off: InterruptsOff, MarkThenSwitch, TryThenFault, PrioritiesAndOwners, false;
    sleeping_lock: SleepingMutex, MarkThenSwitch, TryThenFault, Priorities, false;
    plain_fallible_read: SleepingMutex, StickyToken, PlainFallible, Priorities, true;
    no_inheritance: InterruptsOff, StickyToken, TryThenFault, Off, false;
}

/// Gives each shape the same two tests. The kit must not skip the checks that are listed for it.
macro_rules! test_shapes {
    ($($name:ident: $checks:expr;)*) => {
        mod runs_contended_programs {$(
            #[test]
            fn $name() {
                crate::runs_contended_programs::<crate::$name::This>();
            }
        )*}

        mod passes_the_test_kit {$(
            #[test]
            fn $name() {
                crate::passes_the_test_kit::<crate::$name::This>(&$checks);
            }
        )*}
    };
}

test_shapes! {
    sticky_token: ["unpark-racing-park", "no-fault-under-lock"];
    mark_then_switch: ["unpark-racing-park", "cancel-park"];
    interrupts_off: ["lock-nesting", "own-priority"];
    sleeping_lock: ["lock-exclusion", "unpark-racing-park"];
    plain_fallible_read: ["fault-in", "unmapped"];
    no_inheritance: ["wait-and-wake", "find"];
    moss: ["fault-in", "key-across-mappings", "async-deadline", "async-signal", "wait-and-wake"];
    litebox: ["unpark-racing-park", "early-timer", "signal", "signal-before-park"];
    asterinas: ["unpark-racing-park", "signal", "sizes-8-and-32", "lock-exclusion"];
    maestro: ["lend-memory", "wait-and-wake"];
    physical: ["key-offset", "key-across-mappings", "key-across-eviction", "key-copied-file-page"];
}

fn passes_the_test_kit<S: Shape>(checks: &[&str]) {
    let mut left = checks.to_vec();
    let summary = testkit::run(Process::<S>::new(), |report| {
        println!("{report}");
        left.retain(|&name| name != report.name || report.verdict != Verdict::Passed);
    });
    assert_eq!((summary.failed, left), (0, Vec::new()));
}

fn runs_contended_programs<S: Shape>() {
    for protocol in [Protocol::Plain(PRIVATE), Protocol::Plain(0)] {
        workload::mutexes(&Kernel::<S>::new(), protocol);
        workload::turns(&Kernel::<S>::new(), protocol);
    }
    workload::barrier(&Kernel::<S>::new());
    if S::INHERITANCE != Inheritance::Off {
        for protocol in [Protocol::Inherit, Protocol::Zircon] {
            let kernel = Kernel::<S>::new();
            workload::mutexes(&kernel, protocol);
            assert!(kernel.process.boosts.load(SeqCst) > 0, "{protocol:?} raised no owner");
        }
        workload::turns(&Kernel::<S>::new(), Protocol::Inherit);
    }
}

#[test]
fn the_workloads_do_nest_locks_and_sleep_on_them() {
    workload::turns(&Kernel::<interrupts_off::This>::new(), Protocol::Inherit);
    assert!(DEEPEST.load(SeqCst) >= 2);
    until(|| {
        workload::barrier(&Kernel::<plain_fallible_read::This>::new());
        MUTEX_SLEEPS.load(SeqCst) > 0
    });
}

#[test]
fn without_inheritance_its_calls_are_unsupported() {
    let kernel = Kernel::<no_inheritance::This>::new();
    let user = User { kernel: &kernel, thread: kernel.process.thread(0) };
    let (futexes, task, word) = (&kernel.futexes, &user.thread, kernel.process.space.map(1));
    let other = word.offset(4);
    for op in [LOCK_PI, LOCK_PI2, TRYLOCK_PI, UNLOCK_PI, WAIT_REQUEUE_PI, CMP_REQUEUE_PI] {
        for flags in [0, PRIVATE] {
            let result = user.call(Syscall::Futex, [word.0, op | flags, 1, 0, other.0, 0]);
            assert_eq!(result, -ENOSYS, "operation {op}");
        }
    }
    let statuses = [
        zircon::wait(futexes, task, word, 0, Owner::None, 0),
        zircon::wake(futexes, task, word, 1),
        zircon::wake_single_owner(futexes, task, word),
        zircon::requeue(futexes, task, word, 1, 0, other, 1, Owner::None),
        zircon::requeue_single_owner(futexes, task, word, 0, other, 1, Owner::None),
        zircon::get_owner(futexes, task, word, word.offset(8)),
    ];
    assert_eq!(statuses, [Status::NOT_SUPPORTED; 6]);
    assert_eq!((user.get(word), user.get(other)), (0, 0));
}

/// The strict lock's own assertions, which the tests above rely on.
mod strict_lock {
    use super::*;

    type Lock = Mutex<InterruptsOff, ()>;

    #[test]
    #[should_panic = "released out of order"]
    fn refuses_a_release_out_of_order() {
        let locks = [Lock::new(()), Lock::new(())];
        let (first, _second) = (locks[0].lock(), locks[1].lock());
        drop(first);
    }

    #[test]
    #[should_panic = "the heap was used under a lock"]
    fn refuses_an_allocation() {
        let lock = Lock::new(());
        let _guard = lock.lock();
        std::hint::black_box(Box::new(1));
    }

    #[test]
    #[should_panic = "the heap was used"]
    fn a_kernel_with_no_heap_refuses_an_allocation() {
        without_heap(|| std::hint::black_box(Box::new(1)));
    }

    #[test]
    #[should_panic = "called under a lock"]
    fn refuses_an_unpark() {
        let (thread, lock) = (Process::<interrupts_off::This>::new().thread(0), Lock::new(()));
        let _guard = lock.lock();
        kfutex::Task::unpark(&thread);
    }
}
