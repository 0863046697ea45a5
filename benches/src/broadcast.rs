//! Waking every waiter of a word, against event-listener's `notify(usize::MAX)`.
//!
//! One function drives both sides. Each waiter is a future in a box of its own, allocated
//! beforehand, and is polled once before the wake and once after it, with the same waker.

use std::hint::black_box;
use std::pin::Pin;
use std::time::Duration;

use event_listener::{Event, listener};

use crate::kernel::{self, poll, word};
use crate::measure::{Side, timed};
use crate::report::{Report, Target};

/// A small wake is about as quick as reading the clock, so the wakes of several queues are timed
/// together, until they have at least this many waiters between them.
const LEAST_WAITERS: usize = 128;

pub fn run<const WAITERS: usize>(report: &mut Report) {
    let queues = LEAST_WAITERS.div_ceil(WAITERS);
    let (futexes, cells) = (&kernel::futexes(), kernel::memory(queues));
    let tasks: &Vec<_> = &(0..queues * WAITERS).map(|_| kernel::thread()).collect();
    let waking_task = &kernel::thread();
    let ours = || {
        broadcast(
            queues,
            WAITERS,
            move |queue, waiter| {
                futexes.wait_async(&tasks[waiter], word(&cells[queue]).holds(0), None)
            },
            move |queue| {
                futexes.wake(waking_task, word(&cells[queue]), black_box(usize::MAX)).unwrap()
            },
            Ok(()),
        )
    };
    let events: &Vec<_> = &(0..queues).map(|_| Event::new()).collect();
    let peer = || {
        broadcast(
            queues,
            WAITERS,
            move |queue, _| async move {
                let event = &events[queue];
                listener!(event => listener);
                listener.await
            },
            move |queue| events[queue].notify(black_box(usize::MAX)),
            (),
        )
    };

    // The whole round shows any work that a wake leaves to its waiters.
    let (mut our_round, mut peer_round) = (ours(), peer());
    let [our_wake, peer_wake, our_whole, peer_whole] = report.measure([
        Side::self_timed("kfutex", queues, ours()),
        Side::self_timed("event-listener", queues, peer()),
        Side::items("kfutex", queues, || _ = our_round()),
        Side::items("event-listener", queues, || _ = peer_round()),
    ]);
    report.row(&format!("Wake all of {WAITERS}"), &our_wake, &peer_wake, Target::Ratio(1.0));
    let case = format!("Queue {WAITERS}, wake all, finish");
    report.row(&case, &our_whole, &peer_whole, Target::None);
}

/// Returns a round, which fills each queue with `wait(queue, waiter)`, wakes each queue, and sees
/// each wait end with `woken`. The round returns the time of the wakes alone.
fn broadcast<F: Future<Output: PartialEq>>(
    queues: usize,
    waiters: usize,
    wait: impl Fn(usize, usize) -> F,
    wake_all: impl Fn(usize) -> usize,
    woken: F::Output,
) -> impl FnMut() -> Duration {
    let mut slots: Vec<Pin<Box<Option<F>>>> =
        (0..queues * waiters).map(|_| Box::pin(None)).collect();
    let poll_slot = |slot: &mut Pin<Box<Option<F>>>| poll(slot.as_mut().as_pin_mut().unwrap());
    let woken = std::task::Poll::Ready(woken);
    move || {
        for (queue, slots) in slots.chunks_mut(waiters).enumerate() {
            for (waiter, slot) in (queue * waiters..).zip(slots) {
                slot.set(Some(wait(queue, waiter)));
                assert!(poll_slot(slot).is_pending());
            }
        }
        let elapsed = timed(|| (0..queues).for_each(|queue| assert!(wake_all(queue) == waiters)));
        for slot in &mut slots {
            assert!(poll_slot(slot) == woken);
            slot.set(None);
        }
        elapsed
    }
}
