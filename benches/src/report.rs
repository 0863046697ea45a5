//! Measuring with criterion, and the table of results against targets.

use std::time::{Duration, Instant};

use criterion::Criterion;

const SAMPLES: usize = 30;

/// What a row must show.
#[derive(Clone, Copy)]
pub enum Target {
    /// Nothing: it is reported.
    None,
    /// Ours over the peer is at most this.
    Ratio(f64),
    /// Ours less the peer is at most this many nanoseconds.
    Excess(f64),
}

pub struct Report {
    criterion: Criterion,
    rows: Vec<[String; 7]>,
    misses: usize,
}

impl Report {
    pub fn new() -> Self {
        let criterion = Criterion::default()
            .sample_size(SAMPLES)
            .nresamples(1001)
            .warm_up_time(Duration::from_millis(300))
            .measurement_time(Duration::from_secs(1))
            .configure_from_args();
        Self { criterion, rows: Vec::new(), misses: 0 }
    }

    /// The median nanoseconds for one call of `work`.
    pub fn time(&mut self, name: &str, mut work: impl FnMut()) -> Option<f64> {
        self.time_items(name, 1, |rounds| timed(|| (0..rounds).for_each(|_| work())))
    }

    /// The median nanoseconds for each of `items`, where `run(n)` times `n` rounds over them all.
    /// There is none if criterion was asked to skip the case, or only to see that it runs.
    pub fn time_items(
        &mut self,
        name: &str,
        items: usize,
        mut run: impl FnMut(u64) -> Duration,
    ) -> Option<f64> {
        let mut samples = Vec::new();
        self.criterion.bench_function(name, |bencher| {
            bencher.iter_custom(|rounds| {
                let elapsed = run(rounds);
                samples.push(elapsed.as_secs_f64() * 1e9 / (rounds as f64 * items as f64));
                elapsed
            });
        });
        // The ones before these are the warm-up.
        let mut samples = samples.split_off(samples.len().checked_sub(SAMPLES)?);
        samples.sort_by(f64::total_cmp);
        Some(samples[SAMPLES / 2])
    }

    /// Adds a row of nanoseconds, if both were measured.
    pub fn row(
        &mut self,
        case: &str,
        ours: Option<f64>,
        (peer, theirs): (&str, Option<f64>),
        target: Target,
    ) {
        let (Some(ours), Some(theirs)) = (ours, theirs) else { return };
        let (limit, is_met) = match target {
            Target::None => (String::new(), None),
            Target::Ratio(most) => (format!("≤ {most:.2}"), Some(ours / theirs <= most)),
            Target::Excess(most) => (format!("≤ +{most} ns"), Some(ours - theirs <= most)),
        };
        let cells = [
            format!("{ours:.1} ns"),
            peer.into(),
            format!("{theirs:.1} ns"),
            ratio(ours / theirs),
            limit,
        ];
        self.push(case, cells, is_met);
    }

    /// Adds a row for the cost of each item in the largest of `series`, against the smallest.
    /// Caches make an item dearer among many, so linear is taken to mean at most three times.
    pub fn linear(&mut self, case: &str, series: &[(usize, Option<f64>)]) {
        let Some(((least, base), larger)) = series.split_first() else { return };
        for (count, cost) in larger {
            let peer = format!("of {least}");
            self.row(&format!("{case}, of {count}"), *cost, (&peer, *base), Target::Ratio(3.0));
        }
    }

    pub fn bytes(&mut self, case: &str, bytes: usize, most: Option<usize>) {
        let limit = most.map_or_else(String::new, |most| format!("≤ {most} B"));
        let cells = [format!("{bytes} B"), String::new(), String::new(), String::new(), limit];
        self.push(case, cells, most.map(|most| bytes <= most));
    }

    fn push(&mut self, case: &str, cells: [String; 5], is_met: Option<bool>) {
        self.misses += usize::from(is_met == Some(false));
        let verdict = is_met.map_or("", |is_met| if is_met { "met" } else { "MISSED" });
        let [ours, peer, theirs, ratio, limit] = cells;
        self.rows.push([case.into(), ours, peer, theirs, ratio, limit, verdict.into()]);
    }

    /// Prints the table as Markdown, and returns how many targets were missed.
    pub fn print(mut self) -> usize {
        let heading = ["Case", "kfutex", "Peer", "Peer's", "Ratio", "Target", ""].map(String::from);
        self.rows.splice(..0, [heading, ["---"; 7].map(String::from)]);
        let width = |column: usize| {
            self.rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        };
        println!();
        for row in &self.rows {
            let cells =
                row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column)));
            println!("| {} |", cells.collect::<Vec<_>>().join(" | "));
        }
        println!("\n{} targets missed", self.misses);
        self.misses
    }
}

fn ratio(value: f64) -> String {
    if value < 0.01 { format!("{value:.4}") } else { format!("{value:.2}") }
}

pub fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}
