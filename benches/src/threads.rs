//! Two threads at once: on separate words, and handing one word back and forth.

use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use kfutex::hosted::Machine;
use kfutex::{Size, Word};

use crate::fast_paths::round_trip;
use crate::host::{Futex, IS_LINUX, Linux, ParkingLot};
use crate::kernel;
use crate::report::{Report, Target, timed};

/// The time that the slowest of `threads` takes for `work(its index)`, from a common start.
pub fn together(threads: usize, work: impl Fn(usize) + Sync) -> Duration {
    let (start, work) = (&Barrier::new(threads), &work);
    std::thread::scope(|scope| {
        let spawn = |index| {
            scope.spawn(move || {
                start.wait();
                timed(|| work(index))
            })
        };
        let handles: Vec<_> = (0..threads).map(spawn).collect();
        handles.into_iter().map(|handle| handle.join().unwrap()).max().unwrap()
    })
}

/// The wall time for each call of `work(thread index)`, when `threads` call it at once.
pub fn throughput(
    report: &mut Report,
    name: &str,
    threads: usize,
    work: impl Fn(usize) + Sync,
) -> Option<f64> {
    // Many calls to a round, so that even the shortest sample outlasts starting the threads.
    const CALLS: usize = 10_000;
    report.time_items(name, threads * CALLS, |rounds| {
        together(threads, |index| (0..rounds * CALLS as u64).for_each(|_| work(black_box(index))))
    })
}

pub fn run(report: &mut Report) {
    scaling(report);

    let ours = hosted_ping_pong(report);
    let peer = ping_pong(report, "parking_lot_core", &ParkingLot);
    let case = "Ping-pong, asleep, each turn";
    report.row(case, ours, ("parking_lot_core", peer), Target::Ratio(1.05));
    if IS_LINUX {
        let peer = ping_pong(report, "Linux", &Linux);
        report.row(case, ours, ("Linux", peer), Target::None);
    }
}

fn scaling(report: &mut Report) {
    let (tables, tasks) =
        ([kernel::futexes(), kernel::futexes()], [kernel::thread(), kernel::thread()]);
    let cells: [_; 2] = kernel::words();
    let shared = |index: usize| round_trip(&tables[0], &tasks[index], cells[index]);
    let apart = |index: usize| round_trip(&tables[index], &tasks[index], cells[index]);
    let one = throughput(report, "scaling/one thread", 1, shared);
    let two = throughput(report, "scaling/two threads", 2, shared);
    let independent = throughput(report, "scaling/two independent loops", 2, apart);

    // The target is 1.8 times the throughput, or what the machine gives two loops that share
    // nothing, less 5% for noise.
    let most = independent
        .zip(one)
        .map_or(0.0, |(independent, one)| independent / one * 1.05)
        .max(1.0 / 1.8);
    let case = "Two threads on separate words";
    report.row(case, two, ("one thread", one), Target::Ratio(most));
    report.row(case, two, ("two independent loops", independent), Target::None);
}

/// Each side waits until the word is its own number, sets it to the other's, and wakes.
fn take_turns(
    report: &mut Report,
    name: &str,
    is_turn: impl Fn(usize) -> bool + Sync,
    wait: impl Fn(usize) + Sync,
    pass: impl Fn(usize) + Sync,
) -> Option<f64> {
    const TURNS: usize = 100;
    report.time_items(&format!("ping-pong/{name}"), 2 * TURNS, |rounds| {
        together(2, |side| {
            for _ in 0..rounds * TURNS as u64 {
                while !is_turn(side) {
                    wait(side);
                }
                pass(side);
            }
        })
    })
}

fn ping_pong(report: &mut Report, name: &str, futex: &impl Futex) -> Option<f64> {
    let [turn]: [&AtomicU32; 1] = kernel::words();
    let is_turn = |side| turn.load(SeqCst) == side as u32;
    take_turns(
        report,
        name,
        is_turn,
        |side| _ = futex.wait(turn, 1 - side as u32),
        |side| {
            turn.store(1 - side as u32, SeqCst);
            futex.wake(turn);
        },
    )
}

fn hosted_ping_pong(report: &mut Report) -> Option<f64> {
    let futexes: kfutex::Futexes<_> = kernel::builder().build().unwrap();
    let space = Machine::new().space();
    let (tasks, turn) = ([space.thread(), space.thread()], space.map(1));
    let is_turn = |side| space.load(turn, Size::U32) == Ok(side as u64);
    let wait = |side: usize| {
        _ = futexes.wait(&tasks[side], Word::private(turn).holds(1 - side as u64), None)
    };
    take_turns(report, "kfutex", is_turn, wait, |side| {
        space.store(turn, Size::U32, 1 - side as u64).unwrap();
        futexes.wake(&tasks[side], Word::private(turn), 1).unwrap();
    })
}
