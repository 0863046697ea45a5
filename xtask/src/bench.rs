//! The benchmarks in `benches`, and the code size of the least embedding.

use anyhow::{Context, Result};

use crate::debian;
use crate::shell::{limited, read, root, run as run_command, scratch};

#[derive(clap::Args)]
pub struct Args {
    /// Fail if a target is missed
    #[arg(long)]
    check: bool,
    /// Redraw the plot in docs/
    #[arg(long, conflicts_with = "filter")]
    plot: bool,
    /// Run each benchmark once without timing it. The only target that it can miss is the stack's
    #[arg(long, conflicts_with = "plot")]
    smoke: bool,
    /// Run only the cases whose name matches this regular expression; one that matches none lists them
    filter: Option<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let mut bench = limited(1200, env!("CARGO"));
    bench.args(["bench", "--quiet", "--package=kfutex-bench", "--"]).args(&args.filter);
    if args.smoke {
        bench.arg("--smoke");
    }
    if args.check {
        bench.env("KFUTEX_BENCH_CHECK", "1");
    }
    if args.plot {
        bench.env("KFUTEX_BENCH_PLOT", root().join("docs/collisions.svg"));
    }
    let outcome = run_command(&mut bench);
    if args.filter.is_some() {
        return outcome;
    }
    if cfg!(target_os = "linux") {
        let (lean, full) = (code_size("")?, code_size("pi")?);
        println!("Code for the Linux ABI: {lean} B, or {full} B with priority inheritance");
    } else {
        println!("code size is measured on Linux only: skipped");
    }
    outcome
}

/// The bytes of machine code in `benches/size`, built with `features`.
fn code_size(features: &str) -> Result<u64> {
    debian::install(&["binutils"])?;
    let target = scratch("size")?;
    run_command(
        limited(600, env!("CARGO"))
            .args(["build", "--quiet", "--release", "--manifest-path=benches/size/Cargo.toml"])
            .args(["--features", features, "--target-dir"])
            .arg(&target),
    )?;
    let sections =
        read(limited(60, "size").arg("-A").arg(target.join("release/libkfutex_size.so")))?;
    let text =
        sections.lines().find_map(|line| line.strip_prefix(".text ")?.split_whitespace().next());
    Ok(text.context("the library has no code")?.parse()?)
}
