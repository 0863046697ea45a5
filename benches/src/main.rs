//! kfutex beside its peers, in one run. `cargo xtask bench` starts it.
//!
//! An argument is a regular expression that selects cases by name, and `--smoke` runs each case
//! once without timing it. With `KFUTEX_BENCH_CHECK` set, a missed target fails the run. With
//! `KFUTEX_BENCH_PLOT` set to a path, the plot of colliding waiters is written there.

mod broadcast;
mod c_calls;
mod collisions;
mod crowd;
mod fast_paths;
mod holds;
mod host;
mod inheritance;
mod kernel;
mod load;
mod measure;
mod plot;
mod report;
mod stack;
mod threads;

use std::process::ExitCode;

use regex::Regex;

use report::Report;

/// A name to select it by, and a function that sets it up, measures it and adds its rows.
type Case = (&'static str, fn(&mut Report));

const CASES: &[Case] = &[
    ("empty-wake", fast_paths::empty_wakes),
    ("mismatch", fast_paths::mismatch),
    ("round-trip", fast_paths::round_trips),
    ("c-calls", c_calls::run),
    ("wake-all-8", broadcast::run::<8>),
    ("wake-all-1000", broadcast::run::<1_000>),
    ("collisions", collisions::run),
    ("collision-curve", collisions::curve),
    ("load-words", load::words),
    ("load-wake", load::wakes),
    ("load-requeue", load::requeues),
    ("load-waitv", load::vectors),
    ("load-robust", load::robust_lists),
    ("requeue-threads", crowd::requeues),
    ("separate-words", threads::separate_words),
    ("ping-pong", threads::ping_pong),
    ("pi-hand-over", inheritance::hand_over),
    ("pi-unrelated", inheritance::unrelated_locks),
    ("pi-condvar", inheritance::condition_variables),
    ("pi-chain", inheritance::chains),
    ("hold-wake", holds::wakes),
    ("hold-boost", holds::boosts),
    ("stack", stack::run),
];

fn main() -> ExitCode {
    let (flags, patterns): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|argument| argument.starts_with("--"));
    let cases = match select(&patterns.join("|")) {
        Ok(cases) => cases,
        Err(message) => {
            eprintln!("{message}");
            return ExitCode::FAILURE;
        }
    };

    // A failed assertion that unwound would wait for ever for the threads that are asleep.
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print_panic(panic);
        std::process::exit(101);
    }));

    let mut report = Report::new(flags.iter().any(|flag| flag == "--smoke"));
    for (name, run) in cases {
        eprintln!("running {name}");
        run(&mut report);
    }
    let misses = report.print();
    ExitCode::from(u8::from(misses > 0 && std::env::var_os("KFUTEX_BENCH_CHECK").is_some()))
}

fn select(pattern: &str) -> Result<Vec<Case>, String> {
    let filter = Regex::new(pattern).map_err(|error| error.to_string())?;
    let cases: Vec<_> = CASES.iter().copied().filter(|(name, _)| filter.is_match(name)).collect();
    if cases.is_empty() {
        let names: Vec<_> = CASES.iter().map(|(name, _)| *name).collect();
        return Err(format!("no case matches `{pattern}`. The cases are: {}", names.join(", ")));
    }
    Ok(cases)
}
