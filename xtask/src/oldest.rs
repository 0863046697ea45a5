//! Building the library with the oldest Rust, and the oldest dependencies, that its manifest allows.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::debian;
use crate::shell::{limited, read, root, run, scratch};

/// Builds each set of features on the oldest Rust: first with the dependencies in `Cargo.lock`, and
/// then with the lowest version of each direct one.
pub fn check() -> Result<()> {
    let library = library()?;
    let version = library["rust_version"].as_str().context("the library names no rust-version")?;
    let compiler = Compiler::find(version)?;
    let lowest = pin_lowest(&library)?;
    // In the checkout, `kfutex/NAME` would name the library's dev-dependency on itself.
    for (folder, prefix, dependencies) in [(root(), "", "locked"), (&lowest, "kfutex/", "lowest")] {
        for features in feature_sets(&library)? {
            let names: Vec<_> = features.iter().map(|name| format!("{prefix}{name}")).collect();
            let mut build = compiler.cargo(folder)?;
            run(build.args(["build", "--quiet", "--lib", "--features", &names.join(",")]))?;
            println!(
                "Rust {version} builds the features {features:?} on the {dependencies} versions"
            );
        }
    }
    Ok(())
}

/// What `cargo metadata` says of the library.
fn library() -> Result<Value> {
    let arguments = ["metadata", "--no-deps", "--format-version=1"];
    let metadata: Value = serde_json::from_str(&read(limited(60, env!("CARGO")).args(arguments))?)?;
    let mut packages = metadata["packages"].as_array().into_iter().flatten();
    packages.find(|package| package["name"] == "kfutex").cloned().context("no package is kfutex")
}

/// Every subset of the features that are for the library's users.
fn feature_sets(library: &Value) -> Result<Vec<Vec<&str>>> {
    let mut sets = vec![Vec::new()];
    let features = library["features"].as_object().context("the library lists no features")?;
    for name in features.keys().filter(|name| !name.starts_with('_')) {
        let with: Vec<_> = sets.iter().map(|set| [set, &[name.as_str()][..]].concat()).collect();
        sets.extend(with);
    }
    Ok(sets)
}

/// Makes a crate that uses the library, and holds each of the library's dependencies to the lowest
/// version that it accepts. Returns the crate's folder.
fn pin_lowest(library: &Value) -> Result<PathBuf> {
    let mut manifest = format!(
        "[package]\nname = \"lowest\"\nedition = \"2024\"\nrust-version = {}\n\n[workspace]\n\n\
         [lib]\npath = \"lib.rs\"\n\n[dependencies]\nkfutex = {{ path = {:?} }}\n",
        library["rust_version"],
        root()
    );
    let is_shipped = |entry: &&Value| entry["kind"].is_null() && entry["target"].is_null();
    for entry in library["dependencies"].as_array().into_iter().flatten().filter(is_shipped) {
        let (name, range) = (&entry["name"], entry["req"].as_str().unwrap_or_default());
        let lowest = range.strip_prefix('^').filter(|version| version.split('.').count() == 3);
        let lowest =
            lowest.with_context(|| format!("{name} needs a whole version, not {range}"))?;
        manifest += &format!("{name} = {{ version = \"={lowest}\", default-features = false }}\n");
    }
    let folder = scratch("oldest/lowest")?;
    fs::write(folder.join("Cargo.toml"), manifest)?;
    fs::write(folder.join("lib.rs"), "#![no_std]\n")?;
    Ok(folder)
}

/// An old `rustc`, as the variables that make the present cargo use it.
struct Compiler(Vec<(&'static str, OsString)>);

impl Compiler {
    /// Takes `version` from rustup if it is installed there, and otherwise from Debian.
    fn find(version: &str) -> Result<Self> {
        let mut which = limited(10, "rustup");
        which.env("RUSTUP_AUTO_INSTALL", "0").args(["which", "--toolchain", version, "rustc"]);
        let (rustc, libraries) = match which.output() {
            Ok(found) if found.status.success() => {
                (PathBuf::from(String::from_utf8(found.stdout)?.trim()), PathBuf::new())
            }
            _ => unpack_debians(version).with_context(|| {
                format!("outside Debian 12, first run `rustup toolchain install {version}`")
            })?,
        };
        let variables =
            vec![("RUSTC", rustc.clone().into()), ("LD_LIBRARY_PATH", libraries.into())];
        let name = read(limited(30, rustc).arg("--version").envs(variables.clone()))?;
        ensure!(name.starts_with(&format!("rustc {version}.")), "this is not {version}: {name}");
        Ok(Self(variables))
    }

    fn cargo(&self, folder: &Path) -> Result<Command> {
        let mut command = limited(300, env!("CARGO"));
        command.current_dir(folder).envs(self.0.clone());
        command.env("CARGO_TARGET_DIR", scratch("oldest/build")?);
        command.env("RUSTFLAGS", "--deny=warnings");
        Ok(command)
    }
}

/// Unpacks Debian's older `rustc-web`, which cannot be installed beside its newer one. Returns the
/// compiler, and the folder of its shared libraries.
fn unpack_debians(version: &str) -> Result<(PathBuf, PathBuf)> {
    // The compiler's own LLVM, and what that needs in turn.
    debian::install(&["libllvm19"])?;
    let folder = scratch("oldest")?.join(format!("rust-{version}"));
    if !folder.exists() {
        let library = format!("libstd-rust-web-{version}");
        debian::unpack(&["rustc-web", "libstd-rust-web-dev", &library], version, &folder)?;
    }
    let libraries = format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    Ok((folder.join("usr/bin/rustc"), folder.join(libraries)))
}
