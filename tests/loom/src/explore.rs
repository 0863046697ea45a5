//! Running one model under every schedule, and judging its outcomes.

use std::fmt::Debug;
use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::{env, panic, process, thread};

use crate::kernel::{Kernel, Layout, Parking};

/// How far to search, and on which kernels.
#[derive(Clone, Copy)]
pub struct Search {
    preemptions: Option<usize>,
    parkings: &'static [Parking],
    layouts: &'static [Layout],
}

impl Search {
    /// Every schedule.
    pub const FULL: Self =
        Self { preemptions: None, parkings: &[Parking::Token], layouts: &[Layout::Apart] };

    /// The schedules that stop a thread that could go on at most `count` times, plus the number in
    /// `KFUTEX_LOOM_DEEPER`.
    pub fn preempting(count: usize) -> Self {
        let deeper = env::var("KFUTEX_LOOM_DEEPER").map_or(0, |more| more.parse().unwrap());
        Self { preemptions: Some(count + deeper), ..Self::FULL }
    }

    /// Once with each way to park.
    pub fn parking_both_ways(self) -> Self {
        Self { parkings: &[Parking::Token, Parking::Mark], ..self }
    }

    /// Once with each of `layouts`.
    pub fn on(self, layouts: &'static [Layout]) -> Self {
        Self { layouts, ..self }
    }

    /// Checks that the outcomes of `model` are exactly `expected`, on each kernel.
    pub fn expect<O>(self, expected: &[O], model: fn(&Kernel) -> O)
    where
        O: Clone + Debug + PartialEq + Send + 'static,
    {
        exit_on_panic();
        let mut schedules = 0;
        for &layout in self.layouts {
            for &parking in self.parkings {
                let counts = self.count_outcomes(layout, parking, expected.to_vec(), model);
                for (outcome, count) in expected.iter().zip(&counts) {
                    assert!(*count > 0, "never reached {outcome:?} ({layout:?}, {parking:?})");
                }
                schedules += counts.iter().sum::<usize>();
            }
        }
        let bound = self.preemptions.map_or("any".into(), |count| count.to_string());
        println!("explored: {schedules} {bound}");
    }

    fn count_outcomes<O: Debug + PartialEq + Send + 'static>(
        self,
        layout: Layout,
        parking: Parking,
        expected: Vec<O>,
        model: fn(&Kernel) -> O,
    ) -> Vec<usize> {
        let seed = layout.seed();
        let tally = Arc::new(Mutex::new((vec![0; expected.len()], expected)));
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = self.preemptions;
        // Either limit would end the search early, and in silence.
        (builder.max_duration, builder.max_permutations) = (None, None);
        builder.max_branches = 5_000;
        builder.expect_explicit_explore = true;
        builder.check({
            let tally = Arc::clone(&tally);
            move || {
                let kernel = Kernel::new(layout, seed, parking);
                let outcome = model(&kernel);
                kernel.assert_at_rest();
                let (counts, expected) = &mut *tally.lock().unwrap();
                let index = expected.iter().position(|right| *right == outcome);
                let wrong = || panic!("wrong outcome {outcome:?} ({layout:?}, {parking:?})");
                counts[index.unwrap_or_else(wrong)] += 1;
            }
        });
        tally.lock().unwrap().0.clone()
    }
}

/// Unwinding a failed schedule would free stacks that the other threads' queues point into.
fn exit_on_panic() {
    panic::set_hook(Box::new(|info| {
        // Not `eprintln!`, whose text the test harness would keep until too late.
        let _ = writeln!(io::stderr(), "{} {info}", thread::current().name().unwrap_or("a model"));
        process::exit(101);
    }));
}
