//! An empty wake whose bucket is crowded with the waiters of another word.

use std::sync::atomic::AtomicU32;

use crate::crowd::{THREADS, with_crowd};
use crate::fast_paths::empty_wake;
use crate::host::{Futex, IS_LINUX, Linux};
use crate::kernel::{self, leak};
use crate::load::sleepers;
use crate::measure::{Side, timed};
use crate::plot;
use crate::report::{Report, Target};

pub fn run(report: &mut Report) {
    let [one, many] = report.measure([1, 100_000].map(beside));
    report.row("Wake beside 100000 waiters of another word", &many, &one, Target::Ratio(2.0));
}

/// The cost by the size of the crowd, here and on Linux, for the plot.
pub fn curve(report: &mut Report) {
    if !IS_LINUX {
        return println!("the curve of collisions is measured on Linux only: skipped");
    }
    let (mut our_curve, mut linux_curve) = (Vec::new(), Vec::new());
    for count in [100_000, 10_000] {
        let [ours] = report.measure([beside(count)]);
        our_curve.extend(ours.median().map(|cost| (count, cost)));
    }
    with_crowd(&Linux, |busy| {
        let (quiet, mut left) = (slowest_word(), THREADS);
        for count in [THREADS, 1_000, 100, 10, 1] {
            while left > count {
                left -= Linux.wake(busy);
            }
            let linux = Side::call("Linux, entry included", || assert_eq!(Linux.wake(quiet), 0));
            let [ours, linux] = report.measure([beside(count), linux]);
            let case = format!("Wake beside {count} of another word's waiters");
            report.row(&case, &ours, &linux, Target::None);
            our_curve.extend(ours.median().map(|cost| (count, cost)));
            linux_curve.extend(linux.median().map(|cost| (count, cost)));
        }
    });
    if let Some(path) = std::env::var_os("KFUTEX_BENCH_PLOT") {
        plot::collisions(path.as_ref(), &our_curve, &linux_curve).expect("drawing the plot");
    }
}

fn beside(count: usize) -> Side<'static> {
    let futexes = leak(kernel::builder().buckets(1).build().unwrap());
    let (task, [busy, quiet]) = (leak(kernel::thread()), kernel::words());
    leak(sleepers(futexes, task, vec![busy; count]));
    Side::call(format!("beside {count}"), move || empty_wake(futexes, task, quiet))
}

/// Linux's hash is its own secret, so the word that collides is the one whose wake is slowest.
fn slowest_word() -> &'static AtomicU32 {
    let cost =
        |cell: &&'static AtomicU32| (0..3).map(|_| timed(|| assert_eq!(Linux.wake(cell), 0))).min();
    kernel::memory(1 << 12).iter().max_by_key(cost).unwrap()
}
