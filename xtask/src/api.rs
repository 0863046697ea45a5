//! The committed listing of the public API, against the code.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, ensure};

use crate::shell::{limited, root, run as run_command, scratch};

const LISTING: &str = "docs/public-api.txt";

#[derive(clap::Args)]
pub struct Args {
    /// Rewrite the listing from the code
    #[arg(long)]
    update: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let (path, actual) = (root().join(LISTING), listing()?);
    if args.update {
        return Ok(fs::write(path, actual)?);
    }
    let committed = fs::read_to_string(path)?;
    let [old, new] = [&committed, &actual].map(|text| text.lines().collect::<BTreeSet<_>>());
    old.difference(&new).for_each(|item| println!("- {item}"));
    new.difference(&old).for_each(|item| println!("+ {item}"));
    ensure!(
        committed == actual,
        "the public API differs from {LISTING}. Nothing listed there may go or change; \
         for an addition, run `cargo xtask api --update`"
    );
    println!("the public API matches {LISTING}");
    Ok(())
}

fn listing() -> Result<String> {
    let target = scratch("api")?;
    run_command(
        limited(600, env!("CARGO"))
            // Rustdoc's JSON output is not yet stable.
            .env("RUSTC_BOOTSTRAP", "1")
            .args([
                "rustdoc",
                "--quiet",
                "--package=kfutex",
                "--lib",
                "--all-features",
                "--target-dir",
            ])
            .arg(&target)
            .args(["--", "-Zunstable-options", "--output-format=json"]),
    )?;
    let api = public_api::Builder::from_rustdoc_json(target.join("doc/kfutex.json"))
        .omit_blanket_impls(true)
        .build()
        .context("this toolchain's rustdoc may need another version of the crate public-api")?;
    // A trait's implementations are listed under both the trait and the type.
    let mut seen = BTreeSet::new();
    let items = api.items().map(|item| format!("{item}\n"));
    Ok(items.filter(|item| is_promise(item) && seen.insert(item.clone())).collect())
}

/// Leaves out the methods of standard traits, which their `impl` lines stand for, and the auto
/// traits that a program cannot name.
fn is_promise(item: &str) -> bool {
    let noise =
        ["::clone(", "::cmp(", "::default(", "::eq(", "::fmt(", "::hash<", "::partial_cmp("];
    let unstable = ["marker::Freeze", "marker::Structural", "marker::UnsafeUnpin"];
    !noise.iter().chain(&unstable).any(|pattern| item.contains(pattern))
}
