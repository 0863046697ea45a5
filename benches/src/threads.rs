//! Two threads at once: on separate words, and handing one word back and forth.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use kfutex::hosted::Machine;
use kfutex::{Size, Word};

use crate::fast_paths::round_trip;
use crate::host::{self, Futex, IS_LINUX, Linux, ParkingLot};
use crate::kernel::{self, Futexes, Thread};
use crate::measure::Side;
use crate::report::{Report, Target};

/// Runs `step(index)` so many `rounds` on each of `threads`, which have a CPU each. The time runs
/// from the first start to the last end, so threads that fail to overlap do not look fast.
fn together(threads: usize, rounds: u64, step: impl Fn(usize) + Sync) -> Duration {
    let ready = AtomicUsize::new(0);
    let run = |index| {
        host::stay_on_cpu(index);
        // The first step on a new thread fills its caches.
        step(index);
        ready.fetch_add(1, SeqCst);
        while ready.load(SeqCst) < threads {
            std::thread::yield_now();
        }
        let start = Instant::now();
        (0..rounds).for_each(|_| step(index));
        (start, Instant::now())
    };
    std::thread::scope(|scope| {
        let handles: Vec<_> = (0..threads).map(|index| scope.spawn(move || run(index))).collect();
        let spans = handles.into_iter().map(|handle| handle.join().unwrap());
        let (start, end) = spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap();
        end - start
    })
}

/// Whether threads use one `Futexes`, or one each.
#[derive(Clone, Copy)]
pub enum Tables {
    Shared,
    Separate,
}

/// A value that shares no cache line with its neighbours.
#[repr(align(128))]
struct Padded<V>(V);

/// The wall time for each call of `work`, when `threads` call it at once, each on its own `state()`.
///
/// Each sample has new tables and states, so that one unlucky hash spoils one sample only.
pub fn throughput<S: Sync>(
    name: &str,
    threads: usize,
    tables: Tables,
    state: impl Fn() -> S + 'static,
    work: impl Fn(&S, &Futexes) + Sync + 'static,
) -> Side<'static> {
    Side::rounds(name, threads, move |rounds| {
        let futexes: Vec<_> = (0..threads).map(|_| Padded(kernel::futexes())).collect();
        let table = |index: usize| match tables {
            Tables::Shared => &futexes[0].0,
            Tables::Separate => &futexes[index].0,
        };
        let jobs: Vec<_> = (0..threads).map(|index| Padded((state(), table(index)))).collect();
        together(threads, rounds, |index| {
            let (state, futexes) = &jobs[index].0;
            work(state, futexes)
        })
    })
}

pub fn separate_words(report: &mut Report) {
    let state = || (kernel::thread(), kernel::words::<1>()[0]);
    let work = |(task, cell): &(Thread, &'static AtomicU32), futexes: &Futexes| {
        round_trip(futexes, task, cell)
    };
    let [one, two, independent] = report.measure([
        throughput("one thread", 1, Tables::Shared, state, work),
        throughput("two threads", 2, Tables::Shared, state, work),
        throughput("two separate `Futexes`", 2, Tables::Separate, state, work),
    ]);

    // The target is 1.8 times the throughput, or what the machine gives two loops that share
    // nothing, less 5% for noise.
    let machine = independent.against(&one, |two, one| two / one).map_or(0.0, |it| it.median);
    let case = "Two threads on separate words";
    report.row(case, &two, &one, Target::Ratio((machine * 1.05).max(1.0 / 1.8)));
    report.row(case, &two, &independent, Target::None);
}

pub fn ping_pong(report: &mut Report) {
    let case = "Ping-pong, asleep, each turn";
    let [ours, peer] = report.measure([hosted_turns(), turns("parking_lot_core", ParkingLot)]);
    report.row(case, &ours, &peer, Target::Ratio(1.05));
    if IS_LINUX {
        let [ours, peer] = report.measure([hosted_turns(), turns("Linux", Linux)]);
        report.row(case, &ours, &peer, Target::None);
    }
}

/// Each of two players waits until the word is its own number, sets it to the other's, and wakes.
fn take_turns(name: &str, take_turn: impl Fn(usize) + Sync + 'static) -> Side<'static> {
    Side::rounds(name, 2, move |rounds| together(2, rounds, &take_turn))
}

fn turns(name: &str, futex: impl Futex + 'static) -> Side<'static> {
    let [turn] = kernel::words();
    take_turns(name, move |player| {
        let other = 1 - player as u32;
        while turn.load(SeqCst) == other {
            futex.wait(turn, other);
        }
        turn.store(other, SeqCst);
        futex.wake(turn);
    })
}

fn hosted_turns() -> Side<'static> {
    let futexes: kfutex::Futexes<_> = kernel::builder().build().unwrap();
    let space = Machine::new().space();
    let (tasks, turn) = ([space.thread(), space.thread()], space.map(1));
    take_turns("kfutex", move |player| {
        let (task, other) = (&tasks[player], 1 - player as u64);
        while space.load(turn, Size::U32) == Ok(other) {
            _ = futexes.wait(task, Word::private(turn).holds(other), None);
        }
        space.store(turn, Size::U32, other).unwrap();
        futexes.wake(task, Word::private(turn), 1).unwrap();
    })
}
