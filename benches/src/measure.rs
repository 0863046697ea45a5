//! Timing the sides of a comparison in turns.
//!
//! A machine's speed drifts from one second to the next, so two sides that are timed one after the
//! other give a ratio that cannot be repeated. Here each pass takes one short sample of every side,
//! and a ratio is only ever formed between samples of the same pass.

use std::hint::black_box;
use std::time::{Duration, Instant};

/// How many samples are taken of each side.
pub const PASSES: usize = 81;
/// About how long one sample takes, with whatever it leaves untimed.
const SLICE: Duration = Duration::from_millis(10);

/// One implementation, or one load, in a comparison.
pub struct Side<'a> {
    name: String,
    /// Does the work so many times, and returns a figure in nanoseconds.
    sample: Box<dyn FnMut(u64) -> f64 + 'a>,
    /// The rounds in a sample. The default is as many as fill a slice.
    rounds: Option<u64>,
}

impl<'a> Side<'a> {
    /// The time for one call of `work`.
    pub fn call(name: impl Into<String>, work: impl FnMut() + 'a) -> Self {
        Self::items(name, 1, work)
    }

    /// The time for each of the `items` that one call of `work` handles.
    pub fn items(name: impl Into<String>, items: usize, mut work: impl FnMut() + 'a) -> Self {
        let mut repeat = move |rounds: u64| timed(|| (0..rounds).for_each(|_| work()));
        Self::rounds(name, items, move |rounds| {
            // Through a pointer, so that the loop stays the only caller of `work` and can inline it.
            let repeat: &mut dyn FnMut(u64) -> Duration = black_box(&mut repeat);
            // The other sides have had the caches since the last sample.
            repeat(1);
            repeat(rounds)
        })
    }

    /// As [`items`](Self::items), but `round` returns the part of its time that counts.
    pub fn self_timed(
        name: impl Into<String>,
        items: usize,
        mut round: impl FnMut() -> Duration + 'a,
    ) -> Self {
        Self::rounds(name, items, move |rounds| (0..rounds).map(|_| round()).sum())
    }

    /// The time for each of `items`, where `run(n)` times `n` rounds over them all.
    pub fn rounds(
        name: impl Into<String>,
        items: usize,
        mut run: impl FnMut(u64) -> Duration + 'a,
    ) -> Self {
        let sample = move |rounds| nanos(run(rounds)) / (rounds as f64 * items as f64);
        Self { name: name.into(), sample: Box::new(sample), rounds: None }
    }

    /// The least that `run` returns in so many `runs`.
    pub fn least_of(
        name: impl Into<String>,
        runs: u64,
        mut run: impl FnMut() -> Duration + 'a,
    ) -> Self {
        let sample = move |runs| (0..runs).map(|_| nanos(run())).fold(f64::INFINITY, f64::min);
        Self { name: name.into(), sample: Box::new(sample), rounds: Some(runs) }
    }

    /// Runs the side once, and takes no samples.
    pub fn smoke(mut self) -> Samples {
        (self.sample)(1);
        Samples { name: self.name, nanos: Vec::new() }
    }

    /// Finds the rounds that fill a slice, and warms the side up on the way.
    fn calibrate(&mut self) -> u64 {
        let mut rounds = 1;
        loop {
            // Twice, since either may be cold or preempted.
            let mut attempt = || timed(|| _ = (self.sample)(rounds));
            let elapsed = attempt().min(attempt());
            if elapsed >= SLICE / 4 {
                return (rounds as f64 * SLICE.div_duration_f64(elapsed)).ceil() as u64;
            }
            rounds *= 2;
        }
    }
}

/// A side's figure in each pass. There are none in a smoke run.
pub struct Samples {
    pub name: String,
    nanos: Vec<f64>,
}

impl Samples {
    pub fn median(&self) -> Option<f64> {
        Some(Spread::of(self.nanos.clone())?.median)
    }

    /// The spread of `compare(ours, theirs)` over the passes.
    pub fn against(&self, peer: &Self, compare: fn(f64, f64) -> f64) -> Option<Spread> {
        let passes = self.nanos.iter().zip(&peer.nanos);
        Spread::of(passes.map(|(&ours, &theirs)| compare(ours, theirs)).collect())
    }
}

/// A median, between the 10th and the 90th percentile.
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

impl Spread {
    fn of(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let last = values.len().checked_sub(1)?;
        let [low, median, high] = [10, 50, 90].map(|percent| values[last * percent / 100]);
        Some(Self { low, median, high })
    }
}

/// Samples every side in each pass, forwards and backwards by turns, so that none is always first.
pub fn alternate<const N: usize>(mut sides: [Side<'_>; N]) -> [Samples; N] {
    let rounds = sides.each_mut().map(|side| side.rounds.unwrap_or_else(|| side.calibrate()));
    let mut samples =
        sides.each_ref().map(|side| Samples { name: side.name.clone(), nanos: Vec::new() });
    let mut order: [usize; N] = std::array::from_fn(|index| index);
    for pass in 0..PASSES {
        // Where the stack lies in its page can change a figure, so the passes cover a whole page.
        alloca::with_alloca(pass * 4096 / PASSES, |padding| {
            black_box(padding);
            for index in order {
                samples[index].nanos.push((sides[index].sample)(rounds[index]));
            }
        });
        order.reverse();
    }
    samples
}

pub fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

fn nanos(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e9
}
