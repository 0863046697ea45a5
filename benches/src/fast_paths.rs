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

pub fn run(report: &mut Report) {
    let (futexes, task, [cell]) = (&kernel::futexes(), &kernel::thread(), kernel::words());

    let wake = report.time("empty wake/kfutex", || empty_wake(futexes, task, cell));
    let peer = report
        .time("empty wake/parking_lot_core", || assert!(ParkingLot.wake(black_box(cell)) == 0));
    let floor = report.time("empty wake/fence and load", || {
        fence(Ordering::SeqCst);
        assert!(black_box(cell).load(Ordering::Relaxed) == 0);
    });
    report.row("Wake, nobody waiting", wake, ("parking_lot_core", peer), Target::Ratio(0.7));
    report.row("Wake, nobody waiting", wake, ("a fence and a load", floor), Target::None);

    let ours = report.time("mismatch/kfutex", || {
        let watch = word(black_box(cell)).holds(black_box(1));
        assert!(black_box(futexes).wait(black_box(task), watch, None) == Err(Error::Mismatch));
    });
    let peer = report.time("mismatch/parking_lot_core", || {
        assert!(!ParkingLot.wait(black_box(cell), black_box(1)))
    });
    report.row("Wait, value differs", ours, ("parking_lot_core", peer), Target::Ratio(0.5));

    let ours = report.time("round trip/kfutex", || round_trip(futexes, task, cell));
    let event = &Event::new();
    let peer = report.time("round trip/event-listener", || {
        let event = black_box(event);
        listener!(event => listener);
        assert!(event.notify(black_box(1)) == 1);
        assert!(poll(pin!(listener)).is_ready());
    });
    let (lean, lean_task) = (&kernel::builder().build().unwrap(), &Thread::<false>::new());
    let without = report.time("round trip/kfutex without PI", || round_trip(lean, lean_task, cell));
    report.row("Queue, wake, finish", ours, ("event-listener", peer), Target::Ratio(0.8));
    report.row("Queue, wake, finish", ours, ("kfutex without PI", without), Target::None);

    let registers = [addr(cell).0, 129, 1, 0, 0, 0];
    let abi = report.time("empty wake/kfutex::linux", || {
        let call = Call::new(Syscall::Futex, *black_box(&registers));
        assert!(linux::syscall(black_box(futexes), black_box(task), call) == Outcome::Value(0));
    });
    let case = "Empty wake through `kfutex::linux`";
    report.row(case, abi, ("the typed call", wake), Target::Excess(3.0));
    if IS_LINUX {
        let peer = report.time("empty wake/Linux", || assert!(Linux.wake(cell) == 0));
        let entry = report.time("empty wake/empty system call", Linux::empty_call);
        report.row(case, abi, ("Linux, entry included", peer), Target::None);
        report.row(case, abi, ("an empty system call", entry), Target::None);
    }
}
