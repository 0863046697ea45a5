//! The table of results against targets.

use crate::host;
use crate::measure::{self, PASSES, Samples, Side};

const HEADING: [&str; 8] = ["Case", "kfutex", "Peer", "Peer's", "Ratio", "Range", "Target", ""];

/// What the median of a row must show.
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
    is_smoke: bool,
    rows: Vec<[String; HEADING.len()]>,
    misses: usize,
}

impl Report {
    pub fn new(is_smoke: bool) -> Self {
        Self { is_smoke, rows: Vec::new(), misses: 0 }
    }

    /// Samples the sides in turns. Compare only samples that come from one call.
    pub fn measure<const N: usize>(&self, sides: [Side<'_>; N]) -> [Samples; N] {
        if self.is_smoke { sides.map(Side::smoke) } else { measure::alternate(sides) }
    }

    /// Adds a row that compares two sides, unless this is a smoke run.
    pub fn row(&mut self, case: &str, ours: &Samples, peer: &Samples, target: Target) {
        let (spread, show): (_, fn(f64) -> String) = match target {
            Target::Excess(_) => (ours.against(peer, |a, b| a - b), |it| format!("{it:+.1} ns")),
            _ => (ours.against(peer, |a, b| a / b), ratio),
        };
        let (Some(spread), Some(our_time), Some(peer_time)) =
            (spread, ours.median(), peer.median())
        else {
            return;
        };
        let most = match target {
            Target::None => None,
            Target::Ratio(most) | Target::Excess(most) => Some(most),
        };
        let cells = [
            format!("{our_time:.1} ns"),
            peer.name.clone(),
            format!("{peer_time:.1} ns"),
            show(spread.median),
            format!("{} to {}", show(spread.low), show(spread.high)),
        ];
        self.push(case, cells, most.map(|most| (show(most), spread.median <= most)));
    }

    /// Compares the cost of an item under each load with that under the first, which is the least.
    /// Caches make an item dearer among many, so linear is taken to mean at most three times.
    pub fn linear<const N: usize>(&mut self, case: &str, loads: [Side<'_>; N]) {
        let loads = self.measure(loads);
        for load in &loads[1..] {
            self.row(&format!("{case}, {}", load.name), load, &loads[0], Target::Ratio(3.0));
        }
    }

    pub fn bytes(&mut self, case: &str, bytes: usize, most: Option<usize>) {
        let mut cells: [String; 5] = Default::default();
        cells[0] = format!("{bytes} B");
        self.push(case, cells, most.map(|most| (format!("{most} B"), bytes <= most)));
    }

    /// `target` is the limit, and whether it is met.
    fn push(&mut self, case: &str, cells: [String; 5], target: Option<(String, bool)>) {
        self.misses += usize::from(matches!(target, Some((_, false))));
        let (limit, verdict) = target.map_or_else(Default::default, |(most, is_met)| {
            (format!("≤ {most}"), if is_met { "met" } else { "MISSED" })
        });
        let [ours, peer, theirs, ratio, range] = cells;
        self.rows.push([case.into(), ours, peer, theirs, ratio, range, limit, verdict.into()]);
    }

    /// Prints the table as Markdown, and returns how many targets were missed.
    pub fn print(mut self) -> usize {
        self.rows.splice(..0, [HEADING, ["---"; HEADING.len()]].map(|row| row.map(String::from)));
        let width = |column: usize| {
            self.rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        };
        println!("\nCPU: {}", host::cpu());
        if !self.is_smoke {
            println!(
                "Figures are medians of {PASSES} passes, and ranges the 10th to 90th percentile."
            );
        }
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
