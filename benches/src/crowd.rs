//! Two thousand real threads asleep on one word, each with its waiter on its own stack.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};

use kfutex::Requeue;

use crate::host::{Futex, IS_LINUX, Linux, ParkingLot};
use crate::kernel::{self, Futexes, Thread, word};
use crate::report::{Report, Target, timed};

const THREADS: usize = 2_000;

struct Ours(Futexes, Thread);

impl Futex for Ours {
    fn wait(&self, cell: &'static AtomicU32, value: u32) -> bool {
        let task = kernel::thread();
        task.control().host.get_or_init(std::thread::current);
        self.0.wait(&task, word(cell).holds(value.into()), None).is_ok()
    }

    fn wake(&self, cell: &'static AtomicU32) -> usize {
        self.0.wake(&self.1, word(cell), 1).unwrap()
    }

    fn requeue(&self, from: &'static AtomicU32, to: &'static AtomicU32) -> usize {
        self.0
            .requeue(&self.1, Requeue::new(word(from), word(to)).move_up_to(usize::MAX))
            .unwrap()
            .moved
    }
}

/// Returns Linux's cost for an empty wake by the number of waiters that collide with it.
pub fn run(report: &mut Report) -> Vec<(usize, Option<f64>)> {
    let case = "Requeue 2000 threads, each";
    let ours = requeue(report, "kfutex", &Ours(kernel::futexes(), kernel::thread()));
    let peer = requeue(report, "parking_lot_core", &ParkingLot);
    report.row(case, ours, ("parking_lot_core", peer), Target::Ratio(0.5));
    let floor = touch_stacks(report);
    report.row(case, ours, ("one store to each stack", floor), Target::None);
    if !IS_LINUX {
        return Vec::new();
    }
    let peer = requeue(report, "Linux", &Linux);
    report.row(case, ours, ("Linux", peer), Target::None);
    with_crowd(&Linux, |busy| linux_collisions(report, busy))
}

/// Runs `work` while the threads sleep on the word that it is given.
fn with_crowd<R>(futex: &impl Futex, work: impl FnOnce(&'static AtomicU32) -> R) -> R {
    let [door, room] = kernel::words();
    std::thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| while !futex.wait(door, 0) && door.load(SeqCst) == 0 {});
        }
        let mut inside = 0;
        while inside < THREADS {
            inside += futex.requeue(door, room);
            std::thread::yield_now();
        }
        let result = work(room);
        door.store(1, SeqCst);
        while futex.wake(room) > 0 {}
        result
    })
}

fn requeue(report: &mut Report, name: &str, futex: &impl Futex) -> Option<f64> {
    with_crowd(futex, |here| {
        let [there] = kernel::words();
        let there_and_back =
            |_| assert_eq!([futex.requeue(here, there), futex.requeue(there, here)], [THREADS; 2]);
        report.time_items(&format!("requeue threads/{name}"), 2 * THREADS, |rounds| {
            timed(|| (0..rounds).for_each(there_and_back))
        })
    })
}

/// The least that touching every waiter can cost: the addresses come from an array, so no load
/// waits for another.
fn touch_stacks(report: &mut Report) -> Option<f64> {
    let (cells, gate) = (Mutex::new(Vec::new()), Barrier::new(THREADS + 1));
    std::thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                let cell = AtomicU32::new(0);
                cells.lock().unwrap().push(cell.as_ptr().expose_provenance());
                gate.wait();
                gate.wait();
            });
        }
        gate.wait();
        let cells = cells.lock().unwrap();
        // SAFETY: each cell lives until the gate opens again.
        let cell = |addr| unsafe { &*std::ptr::with_exposed_provenance::<AtomicU32>(addr) };
        let touch_all = |_| cells.iter().for_each(|&addr| cell(addr).store(1, Relaxed));
        let cost = report.time_items("requeue threads/one store", THREADS, |rounds| {
            timed(|| (0..rounds).for_each(touch_all))
        });
        gate.wait();
        cost
    })
}

fn linux_collisions(report: &mut Report, busy: &'static AtomicU32) -> Vec<(usize, Option<f64>)> {
    // Linux's hash is its own secret, so take the word whose empty wake is slowest.
    let cost =
        |cell: &&'static AtomicU32| (0..3).map(|_| timed(|| assert_eq!(Linux.wake(cell), 0))).min();
    let quiet = kernel::memory(1 << 12).iter().max_by_key(cost).unwrap();
    let mut left = THREADS;
    let series = [THREADS, 1_000, 100, 10, 1].map(|count| {
        while left > count {
            left -= Linux.wake(busy);
        }
        (
            count,
            report.time(&format!("colliding wake/Linux/{count}"), || {
                assert_eq!(Linux.wake(quiet), 0)
            }),
        )
    });
    series.into()
}
