//! The benchmark: `ports/linux/guest/bench.c` on both kernels, as a table.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::guest::{Abi, Job};
use super::qemu::{Engine, Machine};

/// The first row is this many instructions, and the few of its loop.
const CALIBRATION: f64 = 10_000.0;
/// Times are the median of this many boots of each kernel, taken in turn.
const TIMED_BOOTS: usize = 5;

/// The name and the cost of each row.
type Costs = Vec<(String, f64)>;

/// Prints instruction counts for the two kernels, and times too if `timed`.
pub fn run(ours: &Path, stock: &Path, timed: bool) -> Result<()> {
    let job = [Job::new(&Abi::X86_64.compile_own("ports/linux/guest/bench.c", "bench")?, "")];
    let both = |engine| -> Result<[Costs; 2]> {
        let machine = Machine { kernel: ours, engine, cpus: 1, job_limit: 600, boot_limit: 1200 };
        Ok([measure(machine, &job)?, measure(Machine { kernel: stock, ..machine }, &job)?])
    };

    let counts = both(Engine::Counter)?;
    for (_, counted) in counts.iter().filter_map(|costs| costs.first()) {
        let error = (counted / CALIBRATION - 1.0).abs();
        ensure!(error < 0.002, "{CALIBRATION} instructions were counted as {counted}");
    }
    let boots = (0..if timed { TIMED_BOOTS } else { 0 }).map(|_| both(Engine::Kvm));
    let times = boots.collect::<Result<Vec<_>>>()?;

    let columns = if timed { " kfutex, ns | Linux, ns | Ratio |" } else { "" };
    println!("| Case | kfutex, instructions | Linux, instructions | Ratio |{columns}");
    println!("|{}", " --- |".repeat(if timed { 7 } else { 4 }));
    for (row, (name, _)) in counts[0].iter().enumerate().skip(1) {
        print!("| {name} |{}", cells(counts.each_ref().map(|costs| costs[row].1)));
        if timed {
            let median_of = |kernel: usize| median(times.iter().map(|boot| boot[kernel][row].1));
            print!("{}", cells([0, 1].map(median_of)));
        }
        println!();
    }
    if !timed {
        println!("No times were taken, since KVM was not used.");
    }
    Ok(())
}

fn measure(machine: Machine, job: &[Job; 1]) -> Result<Costs> {
    let (endings, _) = machine.run(job)?;
    let (status, output) = (endings[0].status, &endings[0].output);
    ensure!(status == 0, "the benchmark ended with status {status}:\n{output}");
    let row = |line: &str| {
        let (name, cost) = line.split_once(": ")?;
        Some((name.to_owned(), cost.parse().ok()?))
    };
    output.lines().map(|line| row(line).with_context(|| format!("not a row: {line}"))).collect()
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn cells([ours, stock]: [f64; 2]) -> String {
    format!(" {ours:.0} | {stock:.0} | {:.2} |", ours / stock)
}
