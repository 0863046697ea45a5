//! Two thousand real threads asleep on one word, each with its waiter on its own stack.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use kfutex::Requeue;

use crate::host::{Futex, IS_LINUX, Linux, ParkingLot};
use crate::kernel::{self, Futexes, Thread, word};
use crate::measure::Side;
use crate::report::{Report, Target};

pub const THREADS: usize = 2_000;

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

pub fn requeues(report: &mut Report) {
    let ours = &Ours(kernel::futexes(), kernel::thread());
    with_crowd(ours, |here| {
        against(
            report,
            requeue("kfutex", ours, here),
            "parking_lot_core",
            &ParkingLot,
            Target::Ratio(0.8),
        );
        if IS_LINUX {
            against(report, requeue("kfutex", ours, here), "Linux", &Linux, Target::None);
        }
    });
}

fn against(report: &mut Report, ours: Side<'_>, name: &str, peer: &impl Futex, target: Target) {
    let [ours, peer] = with_crowd(peer, |here| report.measure([ours, requeue(name, peer, here)]));
    report.row(&format!("Requeue {THREADS} threads, each"), &ours, &peer, target);
}

/// Runs `work` while the threads sleep on the word that it is given.
pub fn with_crowd<R>(futex: &impl Futex, work: impl FnOnce(&'static AtomicU32) -> R) -> R {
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

/// Moves the crowd from `here` to another word and back. No side compares the word or wakes anyone.
fn requeue<'a>(name: &str, futex: &'a impl Futex, here: &'static AtomicU32) -> Side<'a> {
    let [there] = kernel::words();
    Side::items(name, 2 * THREADS, move || {
        assert_eq!([futex.requeue(here, there), futex.requeue(there, here)], [THREADS; 2])
    })
}
