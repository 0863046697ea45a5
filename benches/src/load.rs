//! How costs grow with the number of waiters, words and list entries.

use std::hint::black_box;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;

use kfutex::{Requeue, Task, Width};

use crate::fast_paths::round_trip;
use crate::kernel::{self, Futexes, Thread, addr, asleep, leak, poll, word};
use crate::measure::{Side, timed};
use crate::report::{Report, Target};

const CROWDS: [usize; 3] = [1_000, 10_000, 100_000];

pub fn words(report: &mut Report) {
    let [base, larger @ ..] = report.measure(CROWDS.map(among_words));
    for (count, cost) in CROWDS[1..].iter().zip(larger) {
        // The search is among the words of one bucket.
        let depth = |words: usize| (words as f64 / 256.0).log2();
        let target = Target::Ratio(depth(*count) / depth(CROWDS[0]));
        report.row(&format!("Queue and wake among {count} words"), &cost, &base, target);
    }
}

pub fn wakes(report: &mut Report) {
    report.linear("Wake-all, each waiter", CROWDS.map(wake_all));
}

pub fn requeues(report: &mut Report) {
    report.linear("Requeue-all, each waiter", CROWDS.map(requeue_all));
}

pub fn vectors(report: &mut Report) {
    report.linear("Waitv, each word", [1, 8, 128].map(waitv));
}

pub fn robust_lists(report: &mut Report) {
    report.linear("Robust list, each lock", [1_000, 1_000_000].map(robust));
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

fn fixture() -> (&'static Futexes, &'static Thread) {
    (leak(kernel::futexes()), leak(kernel::thread()))
}

fn among_words(count: usize) -> Side<'static> {
    // The words that are timed lie scattered among the others.
    let ((futexes, task), cells) = (fixture(), kernel::memory(2 * count));
    leak(sleepers(futexes, task, cells.iter().step_by(2)));
    let own: Vec<_> = cells.iter().skip(1).step_by(count / 128 * 2).collect();
    Side::items(format!("among {count}"), own.len(), move || {
        own.iter().for_each(|cell| round_trip(futexes, task, cell))
    })
}

fn wake_all(count: usize) -> Side<'static> {
    let ((futexes, task), [cell]) = (fixture(), kernel::words());
    Side::self_timed(format!("of {count}"), count, move || {
        let _crowd = sleepers(futexes, task, vec![cell; count]);
        timed(|| assert_eq!(futexes.wake(task, word(cell), usize::MAX), Ok(count)))
    })
}

fn requeue_all(count: usize) -> Side<'static> {
    let ((futexes, task), [here, there]) = (fixture(), kernel::words());
    leak(sleepers(futexes, task, vec![here; count]));
    Side::items(format!("of {count}"), 2 * count, move || {
        for (from, to) in [(here, there), (there, here)] {
            let op = Requeue::new(word(from), word(to)).move_up_to(usize::MAX).if_holds(0);
            assert_eq!(futexes.requeue(task, black_box(op)).map(|done| done.moved), Ok(count));
        }
    })
}

fn waitv(count: usize) -> Side<'static> {
    let ((futexes, task), cells) = (fixture(), kernel::memory(count));
    let watches: Vec<_> = cells.iter().map(|cell| word(cell).holds(0)).collect();
    Side::items(format!("of {count}"), count, move || {
        let mut wait = pin!(futexes.waitv_async(task, black_box(&watches), None));
        assert!(poll(wait.as_mut()).is_pending());
        assert_eq!(futexes.wake(task, word(&cells[count - 1]), 1), Ok(1));
        assert_eq!(poll(wait), Poll::Ready(Ok(count - 1)));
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

fn robust(count: usize) -> Side<'static> {
    let ((futexes, task), cells) = (fixture(), robust_list(count));
    Side::self_timed(format!("of {count}"), count, move || {
        let locks = || cells[8..].iter().step_by(4);
        locks().for_each(|lock| lock.store(task.as_owner(), Relaxed));
        task.state().set_robust_list(Width::Bits64, addr(&cells[0]));
        let elapsed = timed(|| futexes.exec(task));
        assert!(locks().all(|lock| lock.load(Relaxed) == 1 << 30));
        elapsed
    })
}
