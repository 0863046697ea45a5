//! Priority inheritance: hand-overs, chains, and the price of one graph lock.

use std::hint::black_box;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;

use crate::fast_paths::round_trip;
use crate::kernel::{self, Futexes, Thread, asleep, poll, word};
use crate::report::{Report, Target, timed};
use crate::threads::throughput;

/// A lock, and a task of low priority that a task of high priority takes it from.
struct Contest {
    lock: &'static AtomicU32,
    low: Thread,
    high: Thread,
}

impl Contest {
    fn new() -> Self {
        Self {
            lock: kernel::words::<1>()[0],
            low: kernel::thread_at(1),
            high: kernel::thread_at(9),
        }
    }

    fn hand_over(&self, futexes: &Futexes) {
        let Self { lock, low, high } = black_box(self);
        lock.store(low.tid(), Relaxed);
        let mut locker = pin!(futexes.lock_pi_async(high, word(lock), None));
        assert!(poll(locker.as_mut()).is_pending());
        assert_eq!(low.control().effective.load(Relaxed), 9);
        assert_eq!(futexes.unlock_pi(low, word(lock)), Ok(()));
        assert_eq!(poll(locker), Poll::Ready(Ok(())));
        assert_eq!(low.control().effective.load(Relaxed), 1);
    }
}

pub fn run(report: &mut Report) {
    let (futexes, contests) = (&kernel::futexes(), [Contest::new(), Contest::new()]);
    let [cell] = kernel::words();
    let plain = report.time("PI/plain round trip", || round_trip(futexes, &contests[0].low, cell));
    let one = throughput(report, "PI/hand-over", 1, |index| contests[index].hand_over(futexes));
    let two =
        throughput(report, "PI/two unrelated locks", 2, |index| contests[index].hand_over(futexes));
    report.row("PI lock, boost, hand over", one, ("queue, wake, finish", plain), Target::None);
    report.row("Two threads on unrelated PI locks", two, ("one thread", one), Target::None);

    let [few, many] = [1, 10_000].map(|count| condition_variable(report, count));
    report.row(
        "Join and leave 10000 waiters for a PI requeue",
        many,
        ("1", few),
        Target::Ratio(3.0),
    );

    let series = [1, 10, 100, 1_000].map(|length| (length, chain(report, length)));
    report.linear("PI boost and de-boost, each owner", &series);
}

fn condition_variable(report: &mut Report, count: usize) -> Option<f64> {
    let (futexes, [condvar, lock]) = (&kernel::futexes(), kernel::words());
    let wait = |task| futexes.wait_requeue_pi_async(task, word(condvar).holds(0), word(lock), None);
    let tasks: Vec<_> = (0..=count).map(|_| kernel::thread()).collect();
    let _crowd: Vec<_> = tasks[1..].iter().map(|task| asleep(wait(task))).collect();
    report.time(&format!("PI/condition variable/{count}"), || {
        assert!(poll(pin!(wait(&tasks[0]))).is_pending())
    })
}

/// An urgent task waits behind `length` owners, and gives up.
fn chain(report: &mut Report, length: usize) -> Option<f64> {
    let (futexes, locks, urgent) =
        (&kernel::futexes(), kernel::memory(length), &kernel::thread_at(9));
    let owners: Vec<_> = locks.iter().map(|_| kernel::thread()).collect();
    locks.iter().zip(&owners).for_each(|(lock, owner)| lock.store(owner.tid(), Relaxed));
    let links = owners.iter().zip(&locks[1..]);
    let _chain: Vec<_> =
        links.map(|(owner, next)| asleep(futexes.lock_pi_async(owner, word(next), None))).collect();
    let last = &owners[length - 1].control().effective;
    let round = |_| {
        {
            let locker = pin!(futexes.lock_pi_async(urgent, word(&locks[0]), None));
            assert!(poll(locker).is_pending());
            assert_eq!(last.load(Relaxed), 9);
        }
        assert_eq!(last.load(Relaxed), 0);
    };
    report.time_items(&format!("PI/chain/{length}"), length, |rounds| {
        timed(|| (0..rounds).for_each(round))
    })
}
