//! The small things that spare a kernel some glue.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::marker::PhantomData;
use std::sync::Arc;

use kfutex::hosted::{Machine, Thread};
use kfutex::lock_api::Mutex;
use kfutex::*;

use crate::support::{Job, until};

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static DEEPEST: Cell<usize> = const { Cell::new(0) };
    /// Called as a critical section is entered, and as it is left.
    static PROBE: Cell<fn()> = const { Cell::new(|| ()) };
}

struct NoInterrupts;

/// It restores the depth that it found, and must stay on its thread.
struct Guard(usize, PhantomData<*mut ()>);

impl Critical for NoInterrupts {
    type Guard = Guard;

    fn enter() -> Guard {
        PROBE.get()();
        DEEPEST.set(DEEPEST.get().max(DEPTH.get() + 1));
        Guard(DEPTH.replace(DEPTH.get() + 1), PhantomData)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        PROBE.get()();
        assert_eq!(DEPTH.replace(self.0), self.0 + 1, "a guard is dropped out of turn");
    }
}

type Locked<V> = Mutex<CriticalLock<NoInterrupts>, V>;

#[test]
fn a_critical_lock_is_taken_and_released_inside_its_section() {
    static LOCK: Locked<()> = Mutex::new(());
    thread_local!(static PROBES: Cell<usize> = const { Cell::new(0) });
    PROBE.set(|| {
        let probe = PROBE.replace(|| ());
        assert!(LOCK.try_lock().is_some(), "the lock is held outside its section");
        PROBES.set(PROBES.get() + 1);
        PROBE.set(probe);
    });
    drop(LOCK.lock());
    assert_eq!(PROBES.get(), 2);

    PROBE.set(|| ());
    let held = LOCK.lock();
    assert_eq!((LOCK.try_lock().is_none(), DEPTH.get()), (true, 1));
    drop(held);
    assert_eq!(DEPTH.get(), 0);
}

#[test]
fn a_critical_lock_excludes_and_gives_each_thread_its_own_guard_back() {
    let (count, started) = (&Locked::new(0), &Locked::new(0));
    std::thread::scope(|scope| {
        for depth in [0, 7] {
            scope.spawn(move || {
                DEPTH.set(depth);
                *started.lock() += 1;
                until(|| *started.lock() == 2);
                (0..2000).for_each(|_| *count.lock() += 1);
                assert_eq!(DEPTH.get(), depth);
            });
        }
    });
    assert_eq!(*count.lock(), 4000);
}

#[test]
fn futexes_drop_the_guards_of_nested_critical_locks_innermost_first() {
    let futexes: Futexes<Thread, CriticalLock<NoInterrupts>> = Builder::new(1).build().unwrap();
    let space = Machine::new().space();
    let (task, [a, b]) = (space.thread(), [(); 2].map(|()| Word::private(space.map(1))));
    let _wait = Job::asleep(futexes.wait_async(&task, a.holds(0), None));
    for (from, to) in [(a, b), (b, a)] {
        assert_eq!(futexes.requeue(&task, Requeue::new(from, to).move_up_to(1)).unwrap().moved, 1);
    }
    assert_eq!((DEEPEST.get(), DEPTH.get()), (2, 0));
}

#[test]
fn fresh_ids_never_repeat_across_threads_and_processes_and_are_not_physical_memorys() {
    let system: Arc<Futexes<Thread>> = Arc::new(Builder::new(1).buckets(1).build().unwrap());
    let draw = || {
        let process = system.for_process(1).unwrap();
        let ids = (0..500).flat_map(|_| [process.new_space_id().0, system.new_object_id().0]);
        ids.collect::<Vec<_>>()
    };
    let ids = std::thread::scope(|scope| {
        [scope.spawn(draw), scope.spawn(draw)].map(|it| it.join().unwrap())
    });
    let ids: BTreeSet<_> = ids.into_iter().flatten().collect();
    assert!(ids.len() == 2000 && !ids.contains(&0));
    assert_eq!(Backing::physical(8), Backing::Object { id: ObjectId(0), offset: 8 });
}

#[test]
fn a_glob_import_leaves_result_its_second_parameter() {
    let (ours, theirs): (Result<u8>, Result<u8, std::num::ParseIntError>) =
        (Err(Error::Busy), "7".parse());
    assert_eq!((ours.map_err(Error::errno), theirs), (Err(11), Ok(7)));
}
