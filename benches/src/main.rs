//! kfutex beside its peers, in one run. `cargo xtask bench` starts it.
//!
//! With `KFUTEX_BENCH_CHECK` set, a missed target fails the run. With `KFUTEX_BENCH_PLOT` set to a
//! path, the plot of colliding waiters is written there.

mod crowd;
mod fast_paths;
mod host;
mod inheritance;
mod kernel;
mod load;
mod plot;
mod report;
mod stack;
mod threads;

use std::process::ExitCode;

use report::Report;

fn main() -> ExitCode {
    let mut report = Report::new();
    fast_paths::run(&mut report);
    let (ours, linux) = (load::run(&mut report), crowd::run(&mut report));
    threads::run(&mut report);
    inheritance::run(&mut report);
    stack::run(&mut report);

    if let Some(path) = std::env::var_os("KFUTEX_BENCH_PLOT") {
        plot::collisions(path.as_ref(), &ours, &linux).expect("drawing the plot");
    }
    let misses = report.print();
    ExitCode::from(u8::from(misses > 0 && std::env::var_os("KFUTEX_BENCH_CHECK").is_some()))
}
