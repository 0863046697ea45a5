//! The machines that the C package is built for, and the tools for each.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{limited, read, root};
use crate::{cross, debian};

pub struct Target {
    /// Its folder under `lib/`.
    pub name: &'static str,
    /// Rust's name for it, or the file in `capi/` that describes it.
    rust: &'static str,
    /// What the names of its GNU binutils start with.
    binutils: &'static str,
    /// The linker's `-m` option.
    pub emulation: &'static str,
}

const fn target(
    name: &'static str,
    rust: &'static str,
    binutils: &'static str,
    emulation: &'static str,
) -> Target {
    Target { name, rust, binutils, emulation }
}

/// Position-independent, for kernels that are and for programs on x86-64 Linux.
pub const PIE: &Target =
    &target("x86_64-pie", "x86_64-unknown-none", "x86_64-linux-gnu", "elf_x86_64");

pub const ALL: [&Target; 7] = [
    &target("x86_64", "x86_64-unknown-none", "x86_64-linux-gnu", "elf_x86_64"),
    PIE,
    &target("i686", "i686-unknown-none.json", "x86_64-linux-gnu", "elf_i386"),
    &target("aarch64", "aarch64-unknown-none-softfloat", "aarch64-linux-gnu", "aarch64elf"),
    &target("riscv64-lp64", "riscv64imac-unknown-none-elf", "riscv64-linux-gnu", "elf64lriscv"),
    &target("riscv64-lp64d", "riscv64gc-unknown-none-elf", "riscv64-linux-gnu", "elf64lriscv"),
    &target("riscv32", "riscv32imac-unknown-none-elf", "riscv64-linux-gnu", "elf32lriscv"),
];

pub fn named(name: &str) -> Result<&'static Target> {
    ALL.into_iter().find(|target| target.name == name).with_context(|| {
        format!("there is no target {name}; there are {}", ALL.map(|it| it.name).join(", "))
    })
}

impl Target {
    /// Installs what building for it needs.
    pub fn install_tools(&self) -> Result<()> {
        if !self.tool("ld").arg("--version").output()?.status.success() {
            debian::install(&[&format!("binutils-{}", self.binutils.replace('_', "-"))])?;
        }
        self.cargo().map(drop)
    }

    /// One of its GNU binutils.
    pub fn tool(&self, name: &str) -> Command {
        limited(120, format!("{}-{name}", self.binutils))
    }

    /// The folder that cargo gives it within a target folder.
    pub fn folder(&self) -> &'static str {
        self.rust.trim_end_matches(".json")
    }

    /// `cargo rustc` for it.
    pub fn cargo(&self) -> Result<Command> {
        let is_built_in = self.rust == self.folder();
        // The `core` that rustup has for x86-64 calls through a global offset table.
        let can_use_rustups = is_built_in && !self.rust.starts_with("x86_64");
        let mut cargo = match can_use_rustups && cross::rustup_provides(self.rust)? {
            true => usual_cargo(),
            false => cargo_with_core()?,
        };
        if is_built_in {
            cargo.args(["--target", self.rust]);
        } else {
            cargo.args(["-Zjson-target-spec", "--target"]).arg(root().join("capi").join(self.rust));
        }
        let remap = format!("--remap-path-prefix={}=kfutex", root().display());
        let model: &[&str] = if self.name == PIE.name {
            &["-Crelocation-model=pie", "-Ccode-model=small"]
        } else {
            &["-Crelocation-model=static"]
        };
        // Without the last, calls go through a global offset table, which kernels do not have.
        cargo.env("CARGO_ENCODED_RUSTFLAGS", [model, &[&remap, "-Zplt=yes"]].concat().join("\x1f"));
        Ok(cargo)
    }
}

/// The usual toolchain's `cargo rustc`, with unstable flags allowed.
pub fn usual_cargo() -> Command {
    let mut cargo = limited(900, "cargo");
    cargo.arg("rustc").env("RUSTC_BOOTSTRAP", "1");
    cargo
}

/// A `cargo rustc` that compiles `core` and `alloc` too, so that the same flags hold there. It is the
/// usual toolchain's if that has their source, and Debian's if not.
pub fn cargo_with_core() -> Result<Command> {
    let sysroot = read(limited(60, "rustc").args(["--print", "sysroot"]))?;
    if !Path::new(sysroot.trim()).join("lib/rustlib/src/rust/library").exists() {
        return cross::debian_cargo("rustc");
    }
    let mut cargo = usual_cargo();
    cargo.arg("-Zbuild-std=core,alloc");
    Ok(cargo)
}
