//! The calls that do not sleep.

use std::hint::black_box;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::task::Poll;

use event_listener::{Event, listener};
use kfutex::linux::{self, Call, Outcome, Syscall};
use kfutex::{Error, Futexes, Task};

use crate::host::{Futex, IS_LINUX, Linux, ParkingLot};
use crate::kernel::{self, Thread, addr, poll, word};
use crate::measure::Side;
use crate::report::{Report, Target};

/// Queues a waiter, wakes it, and finishes its wait.
#[inline]
pub fn round_trip<T: Task>(futexes: &Futexes<T>, task: &T, cell: &'static AtomicU32) {
    let (futexes, task) = (black_box(futexes), black_box(task));
    let mut wait = pin!(futexes.wait_async(task, word(black_box(cell)).holds(black_box(0)), None));
    assert!(poll(wait.as_mut()).is_pending());
    assert!(futexes.wake(task, word(black_box(cell)), black_box(1)) == Ok(1));
    assert!(poll(wait) == Poll::Ready(Ok(())));
}

#[inline]
pub fn empty_wake<T: Task>(futexes: &Futexes<T>, task: &T, cell: &'static AtomicU32) {
    assert!(black_box(futexes).wake(black_box(task), word(black_box(cell)), black_box(1)) == Ok(0));
}

pub fn empty_wakes(report: &mut Report) {
    let (futexes, task, [cell]) = (&kernel::futexes(), &kernel::thread(), kernel::words());
    let registers = [addr(cell).0, 129, 1, 0, 0, 0];
    let through_abi = || {
        let call = Call::new(Syscall::Futex, *black_box(&registers));
        assert!(linux::syscall(black_box(futexes), black_box(task), call) == Outcome::Value(0));
    };
    let [typed, peer, abi, floor] = report.measure([
        Side::call("the typed call", || empty_wake(futexes, task, cell)),
        Side::call("parking_lot_core", || assert!(ParkingLot.wake(black_box(cell)) == 0)),
        Side::call("kfutex::linux", through_abi),
        Side::call("a fence and a load", || {
            fence(Ordering::SeqCst);
            assert!(black_box(cell).load(Ordering::Relaxed) == 0);
        }),
    ]);
    report.row("Wake, nobody waiting", &typed, &peer, Target::Ratio(0.7));
    report.row("Wake, nobody waiting", &typed, &floor, Target::None);
    let case = "Empty wake through `kfutex::linux`";
    report.row(case, &abi, &peer, Target::Ratio(0.9));
    report.row(case, &abi, &typed, Target::Excess(3.0));
    if IS_LINUX {
        let [linux, abi, entry] = report.measure([
            Side::call("Linux, entry included", || assert!(Linux.wake(cell) == 0)),
            Side::call("kfutex::linux", through_abi),
            Side::call("an empty system call", Linux::empty_call),
        ]);
        report.row(case, &abi, &linux, Target::None);
        report.row(case, &abi, &entry, Target::None);
    }
}

pub fn mismatch(report: &mut Report) {
    let (futexes, task, [cell]) = (&kernel::futexes(), &kernel::thread(), kernel::words());
    let [ours, peer] = report.measure([
        Side::call("kfutex", || {
            let watch = word(black_box(cell)).holds(black_box(1));
            assert!(black_box(futexes).wait(black_box(task), watch, None) == Err(Error::Mismatch));
        }),
        Side::call("parking_lot_core", || assert!(!ParkingLot.wait(black_box(cell), black_box(1)))),
    ]);
    report.row("Wait, value differs", &ours, &peer, Target::Ratio(0.5));
}

/// Each side has its waiter on the stack, and polls it once before the wake and once after.
pub fn round_trips(report: &mut Report) {
    let (futexes, task, [cell]) = (&kernel::futexes(), &kernel::thread(), kernel::words());
    let (lean, lean_task) = (&kernel::builder().build().unwrap(), &Thread::<false>::new());
    let event = &Event::new();
    let [peer, ours, without] = report.measure([
        Side::call("event-listener", || {
            let event = black_box(event);
            listener!(event => listener);
            let mut listener = pin!(listener);
            assert!(poll(listener.as_mut()).is_pending());
            assert!(event.notify(black_box(1)) == 1);
            assert!(poll(listener).is_ready());
        }),
        Side::call("kfutex", || round_trip(futexes, task, cell)),
        Side::call("kfutex without PI", || round_trip(lean, lean_task, cell)),
    ]);
    report.row("Queue, wake, finish", &ours, &peer, Target::Ratio(0.7));
    report.row("Queue, wake, finish", &ours, &without, Target::None);
}
