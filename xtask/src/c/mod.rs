//! The checks of the C interface and its package.

mod bindings;
mod examples;
mod guide;
mod links;
mod suite;
mod symbols;

use anyhow::Result;
use clap::ValueEnum;

use crate::dist::{self, Library, targets};

const WARNINGS: [&str; 4] = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"];

#[derive(clap::Args)]
pub struct Args {
    /// Run these checks alone
    checks: Vec<Check>,
    /// Write capi/src/abi.rs, instead of comparing it with the headers
    #[arg(long)]
    update: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Check {
    /// The Rust agrees with the headers
    Bindings,
    /// What each library exports, imports and executes, and its size
    Symbols,
    /// Each library links into a kernel image, and its code runs
    Links,
    /// The examples build from the unpacked package, and run or boot
    Examples,
    /// The code in docs/c.md compiles
    Guide,
    /// The tests and the test kit pass on the package's libraries
    Tests,
    /// They pass under AddressSanitizer and ThreadSanitizer
    Sanitize,
}

pub fn run(args: &Args) -> Result<()> {
    let checks = if args.checks.is_empty() { Check::value_variants() } else { &args.checks };
    let wants = |these: &[Check]| these.iter().any(|check| checks.contains(check));
    if wants(&[Check::Bindings]) {
        bindings::check(args.update)?;
    }
    if wants(&[Check::Symbols, Check::Links, Check::Examples]) {
        let package = dist::package(&targets::ALL)?;
        wants(&[Check::Examples]).then(|| examples::check(&package)).transpose()?;
    } else if wants(&[Check::Guide, Check::Tests]) {
        dist::package(&[targets::PIE])?;
    }
    checks.iter().try_for_each(|check| match check {
        Check::Bindings | Check::Examples => Ok(()),
        Check::Symbols => symbols::check(),
        Check::Links => links::check(),
        Check::Guide => guide::check(),
        Check::Tests => suite::check(),
        Check::Sanitize => suite::sanitize(),
    })
}

/// Tells a test which parts of the header `library` has.
fn part(library: Library) -> String {
    format!("-DPART={}", library as u8 + 1)
}
