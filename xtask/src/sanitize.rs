//! The stress tests under AddressSanitizer and ThreadSanitizer.
//!
//! ThreadSanitizer does not model fences. The library's fences order only atomics, so they cause no
//! false report and nothing is suppressed; but it would not notice a missing one. Loom does.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::debian;
use crate::shell::{self, limited, read, root, scratch};

#[derive(clap::Args)]
pub struct Args {
    /// Run this sanitizer alone
    only: Option<Sanitizer>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Sanitizer {
    Address,
    Thread,
}

pub fn run(args: &Args) -> Result<()> {
    let (package, host) = (package()?, rustc(&["--print", "host-tuple"])?);
    for &sanitizer in Sanitizer::value_variants() {
        if args.only.is_some_and(|only| only != sanitizer) {
            continue;
        }
        let (mut cargo, name) = match sanitizer {
            Sanitizer::Address => (address(), "address"),
            Sanitizer::Thread => (thread(&host)?, "thread"),
        };
        eprintln!("the stress tests under the {name} sanitizer");
        cargo.current_dir(&package).env("RUSTC_BOOTSTRAP", "1");
        shell::run(cargo.args(["--quiet", "--target", &host, "--target-dir", name]))?;
    }
    Ok(())
}

fn address() -> Command {
    let mut cargo = limited(600, "cargo");
    cargo.arg("test").env("RUSTFLAGS", "-Zsanitizer=address");
    // The nodes of blocking waits are on the stack.
    cargo.env("ASAN_OPTIONS", "detect_stack_use_after_return=1");
    cargo
}

/// It must see the standard library's own locks, so that is rebuilt. Debian's compiler comes with
/// the source for that, but without the sanitizer's runtime, which the usual compiler has.
fn thread(host: &str) -> Result<Command> {
    debian::install(&["rustc-web", "cargo-web", "rust-web-src"])?;
    let libraries = rustc(&["--print", "target-libdir", "--target", host])?;
    let runtime = std::fs::read_dir(&libraries)?
        .filter_map(|entry| Some(entry.ok()?.path().to_str()?.to_owned()))
        .find(|path| path.ends_with("_rt.tsan.a"))
        .with_context(|| format!("{libraries} has no ThreadSanitizer runtime; rustup's has"))?;
    let link = format!("-Zpre-link-arg=-Wl,--whole-archive,{runtime},--no-whole-archive");
    let mut cargo = limited(600, "/usr/bin/cargo");
    cargo.args(["test", "-Zbuild-std"]).env("RUSTC", "/usr/bin/rustc");
    // Under rustup this names another compiler's libraries.
    cargo.env_remove("LD_LIBRARY_PATH");
    cargo.env(
        "CARGO_ENCODED_RUSTFLAGS",
        ["-Zsanitizer=thread", "-Zexternal-clangrt", &link].join("\x1f"),
    );
    cargo.env("TSAN_OPTIONS", "halt_on_error=1");
    Ok(cargo)
}

fn rustc(args: &[&str]) -> Result<String> {
    Ok(read(limited(60, "rustc").args(args))?.trim().to_owned())
}

/// A package with the stress tests alone, so that the other tests' dependencies are not built.
fn package() -> Result<PathBuf> {
    let (dir, tests) = (scratch("sanitize")?, root().join("tests/stress/main.rs"));
    let manifest = format!(
        r#"package = {{ name = "sanitize", edition = "2024" }}
workspace = {{}}
dependencies.kfutex = {{ path = {root:?}, features = ["std", "testkit"] }}
test = [{{ name = "stress", path = {tests:?} }}]
profile.dev = {{ debug = "line-tables-only", incremental = false }}
"#,
        root = root(),
    );
    std::fs::write(dir.join("Cargo.toml"), manifest)?;
    std::fs::copy(root().join("Cargo.lock"), dir.join("Cargo.lock"))?;
    Ok(dir)
}
