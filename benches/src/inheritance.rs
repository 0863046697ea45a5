//! Priority inheritance: hand-overs, chains, and whether unrelated locks hold each other up.

use std::hint::black_box;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;

use kfutex::lock_api::RawMutex;

use crate::fast_paths::round_trip;
use crate::kernel::{self, Futexes, Thread, asleep, leak, poll, word};
use crate::measure::Side;
use crate::report::{Report, Target};
use crate::threads::{Tables, throughput};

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
        lock.store(low.as_owner(), Relaxed);
        let mut locker = pin!(futexes.lock_pi_async(high, word(lock), None));
        assert!(poll(locker.as_mut()).is_pending());
        assert_eq!(low.control().effective.load(Relaxed), 9);
        assert_eq!(futexes.unlock_pi(low, word(lock)), Ok(()));
        // The hand-over is complete only once the new owner has run.
        assert_eq!(poll(locker), Poll::Ready(Ok(())));
        assert_eq!(low.control().effective.load(Relaxed), 1);
    }
}

pub fn hand_over(report: &mut Report) {
    let (futexes, contest, [cell]) = (&kernel::futexes(), Contest::new(), kernel::words());
    let [ours, plain] = report.measure([
        Side::call("kfutex", || contest.hand_over(futexes)),
        Side::call("queue, wake, finish", || round_trip(futexes, &contest.low, cell)),
    ]);
    report.row("PI lock, boost, hand over", &ours, &plain, Target::None);
}

pub fn unrelated_locks(report: &mut Report) {
    let side = |name, tables| throughput(name, 2, tables, Contest::new, Contest::hand_over);
    let [shared, separate] = report.measure([
        side("kfutex", Tables::Shared),
        side("two separate `Futexes`", Tables::Separate),
    ]);
    report.row("Two threads on unrelated PI locks", &shared, &separate, Target::Ratio(1.25));
}

pub fn condition_variables(report: &mut Report) {
    let [few, many] = report.measure([1, 10_000].map(condition_variable));
    report.row("Join and leave 10000 waiters for a PI requeue", &many, &few, Target::Ratio(3.0));
}

fn condition_variable(count: usize) -> Side<'static> {
    let (futexes, [condvar, lock]) = (leak(kernel::futexes()), kernel::words());
    let wait =
        move |task| futexes.wait_requeue_pi_async(task, word(condvar).holds(0), word(lock), None);
    let tasks: &Vec<_> = leak((0..=count).map(|_| kernel::thread()).collect());
    leak::<Vec<_>>(tasks[1..].iter().map(|task| asleep(wait(task))).collect());
    Side::call(count.to_string(), move || assert!(poll(pin!(wait(&tasks[0]))).is_pending()))
}

pub fn chains(report: &mut Report) {
    let side = |length| {
        Side::items(format!("of {length}"), length, chain(leak(kernel::futexes()), length))
    };
    report.linear("PI boost and de-boost, each owner", [1, 10, 100, 1_000].map(side));
}

/// Makes a chain of `length` owners, and returns a round in which an urgent task waits behind
/// them and gives up.
pub fn chain<L: RawMutex>(
    futexes: &'static kfutex::Futexes<Thread, L>,
    length: usize,
) -> impl Fn() {
    let (locks, urgent) = (kernel::memory(length), kernel::thread_at(9));
    let owners: &Vec<_> = leak(locks.iter().map(|_| kernel::thread()).collect());
    locks.iter().zip(owners).for_each(|(lock, owner)| lock.store(owner.as_owner(), Relaxed));
    for (owner, next) in owners.iter().zip(&locks[1..]) {
        leak(asleep(futexes.lock_pi_async(owner, word(next), None)));
    }
    let last = &owners[length - 1].control().effective;
    move || {
        {
            let locker = pin!(futexes.lock_pi_async(&urgent, word(&locks[0]), None));
            assert!(poll(locker).is_pending());
            assert_eq!(last.load(Relaxed), 9);
        }
        assert_eq!(last.load(Relaxed), 0);
    }
}
