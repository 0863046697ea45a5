//! How costs grow with the number of waiters, words and list entries.

use std::hint::black_box;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;

use kfutex::{Requeue, Task, Width};

use crate::fast_paths::{empty_wake, round_trip};
use crate::kernel::{self, Futexes, Thread, addr, asleep, poll, word};
use crate::report::{Report, Target, timed};

const CROWDS: [usize; 3] = [1_000, 10_000, 100_000];

/// Returns the cost of an empty wake by the number of waiters that collide with it.
pub fn run(report: &mut Report) -> Vec<(usize, Option<f64>)> {
    let task = &kernel::thread();
    let collisions = [1, 10, 100, 1_000, 2_000, 10_000, 100_000]
        .map(|count| (count, collide(report, task, count)));
    let [(_, one), .., (_, most)] = collisions;
    report.row(
        "Wake beside 100000 waiters of another word",
        most,
        ("beside 1", one),
        Target::Ratio(2.0),
    );

    let [(least, base), larger @ ..] =
        CROWDS.map(|count| (count, among_words(report, task, count)));
    for (count, cost) in larger {
        // The search is among the words of one bucket.
        let depth = |words: usize| (words as f64 / 256.0).log2();
        let (case, peer) =
            (format!("Queue and wake among {count} words"), format!("among {least}"));
        report.row(&case, cost, (&peer, base), Target::Ratio(depth(count) / depth(least)));
    }

    let series = CROWDS.map(|count| (count, wake_all(report, task, count)));
    report.linear("Wake-all, each waiter", &series);
    let series = CROWDS.map(|count| (count, requeue_all(report, task, count)));
    report.linear("Requeue-all, each waiter", &series);
    let series = [1, 8, 128].map(|count| (count, waitv(report, task, count)));
    report.linear("Waitv, each word", &series);
    let series = [1_000, 1_000_000].map(|count| (count, robust(report, task, count)));
    report.linear("Robust list, each lock", &series);
    collisions.into()
}

/// One sleeping waiter on each of `cells`.
pub fn sleepers<'a>(
    futexes: &'a Futexes,
    task: &'a Thread,
    cells: impl IntoIterator<Item = &'static AtomicU32>,
) -> Vec<Pin<Box<impl Future<Output = kfutex::Result<()>>>>> {
    cells
        .into_iter()
        .map(|cell| asleep(futexes.wait_async(task, word(cell).holds(0), None)))
        .collect()
}

fn collide(report: &mut Report, task: &Thread, count: usize) -> Option<f64> {
    let (futexes, [busy, quiet]) =
        (&kernel::builder().buckets(1).build().unwrap(), kernel::words());
    let _crowd = sleepers(futexes, task, vec![busy; count]);
    report.time(&format!("colliding wake/kfutex/{count}"), || empty_wake(futexes, task, quiet))
}

fn among_words(report: &mut Report, task: &Thread, count: usize) -> Option<f64> {
    // The words that are timed lie scattered among the others.
    let (futexes, cells) = (&kernel::futexes(), kernel::memory(2 * count));
    let _crowd = sleepers(futexes, task, cells.iter().step_by(2));
    let mut own =
        cells.iter().skip(1).step_by(count / 128 * 2).collect::<Vec<_>>().into_iter().cycle();
    report.time(&format!("among words/{count}"), || round_trip(futexes, task, own.next().unwrap()))
}

fn wake_all(report: &mut Report, task: &Thread, count: usize) -> Option<f64> {
    let (futexes, [cell]) = (&kernel::futexes(), kernel::words());
    let round = |_| {
        let _crowd = sleepers(futexes, task, vec![cell; count]);
        timed(|| assert_eq!(futexes.wake(task, word(cell), usize::MAX), Ok(count)))
    };
    report.time_items(&format!("wake-all/{count}"), count, |rounds| (0..rounds).map(round).sum())
}

fn requeue_all(report: &mut Report, task: &Thread, count: usize) -> Option<f64> {
    let (futexes, [here, there]) = (&kernel::futexes(), kernel::words());
    let _crowd = sleepers(futexes, task, vec![here; count]);
    let there_and_back = |_| {
        for (from, to) in [(here, there), (there, here)] {
            let op = Requeue::new(word(from), word(to)).move_up_to(usize::MAX).if_holds(0);
            assert_eq!(futexes.requeue(task, black_box(op)).map(|done| done.moved), Ok(count));
        }
    };
    report.time_items(&format!("requeue-all/{count}"), 2 * count, |rounds| {
        timed(|| (0..rounds).for_each(there_and_back))
    })
}

fn waitv(report: &mut Report, task: &Thread, count: usize) -> Option<f64> {
    let (futexes, cells) = (&kernel::futexes(), kernel::memory(count));
    let watches: Vec<_> = cells.iter().map(|cell| word(cell).holds(0)).collect();
    let round = |_| {
        let mut wait = pin!(futexes.waitv_async(task, black_box(&watches), None));
        assert!(poll(wait.as_mut()).is_pending());
        assert_eq!(futexes.wake(task, word(&cells[count - 1]), 1), Ok(1));
        assert_eq!(poll(wait), Poll::Ready(Ok(count - 1)));
    };
    report.time_items(&format!("waitv/{count}"), count, |rounds| {
        timed(|| (0..rounds).for_each(round))
    })
}

/// Lays out a 64-bit robust list of `count` locks. Returns its memory: the head, then four words
/// for each entry, of which the third is the lock.
pub fn robust_list(count: usize) -> &'static [AtomicU32] {
    let cells = kernel::memory(6 + 4 * count);
    let put = |at: usize, value: usize| {
        for (cell, half) in cells[at..].iter().zip((value as u64).to_ne_bytes().as_chunks().0) {
            cell.store(u32::from_ne_bytes(*half), Relaxed);
        }
    };
    let entries = (6..cells.len()).step_by(4);
    for (from, to) in [0].into_iter().chain(entries.clone()).zip(entries.chain([0])) {
        put(from, addr(&cells[to]).0);
    }
    put(2, 8);
    cells
}

fn robust(report: &mut Report, task: &Thread, count: usize) -> Option<f64> {
    let (futexes, cells) = (&kernel::futexes(), robust_list(count));
    let locks = || cells[8..].iter().step_by(4);
    let round = |_| {
        locks().for_each(|lock| lock.store(task.tid(), Relaxed));
        task.state().set_robust_list(Width::Bits64, addr(&cells[0]));
        let elapsed = timed(|| futexes.exec(task));
        assert!(locks().all(|lock| lock.load(Relaxed) == 1 << 30));
        elapsed
    };
    report.time_items(&format!("robust list/{count}"), count, |rounds| (0..rounds).map(round).sum())
}
