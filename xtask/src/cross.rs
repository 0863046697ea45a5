//! Building for bare-metal targets.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{limited, root, run, scratch};
use crate::{debian, kernel};

const TARGETS: [&str; 4] = [
    kernel::TARGET,
    "x86_64-unknown-none",
    "aarch64-unknown-none",
    // It has no 64-bit atomics.
    "riscv32imac-unknown-none-elf",
];

/// Builds the library for each bare-metal target, runs the kernel that has no allocator, and lints
/// the reference kernel.
pub fn check() -> Result<()> {
    for target in TARGETS {
        for features in ["default", "no-alloc", "testkit"] {
            eprintln!("building for {target} with the feature {features}");
            let mut build = cargo("build", target)?;
            build.args(["--quiet", "--package=kfutex", "--lib"]);
            if features != "default" {
                build.args(["--features", features]);
            }
            run(&mut build)?;
        }
    }
    run_without_allocator()?;
    eprintln!("linting the reference kernel");
    let kernel = root().join("kernel");
    run(limited(60, "cargo").current_dir(&kernel).args(["fmt", "--check"]))?;
    run(cargo("clippy", kernel::TARGET)?.current_dir(&kernel).args([
        "--quiet",
        "--",
        "--deny=warnings",
    ]))
}

/// Lints, links and runs `tests/shapes/no_allocator`.
fn run_without_allocator() -> Result<()> {
    let output = scratch("no_allocator")?;
    let cargo = |arguments: &[&str]| {
        let mut command = limited(300, env!("CARGO"));
        command.current_dir(root().join("tests/shapes/no_allocator"));
        command.env("CARGO_TARGET_DIR", &output).args(arguments);
        command
    };
    run(&mut cargo(&["fmt", "--check"]))?;
    run(&mut cargo(&["clippy", "--quiet", "--", "--deny=warnings"]))?;
    run(&mut cargo(&["run", "--quiet", "--release"]))?;
    let with_alloc = cargo(&["check", "--quiet", "--no-default-features"]).output()?;
    let errors = String::from_utf8_lossy(&with_alloc.stderr);
    ensure!(errors.contains("no global memory allocator"), "it has an allocator:\n{errors}");
    Ok(())
}

/// `cargo SUBCOMMAND --target TARGET`, from a toolchain that can build for the bare-metal `target`.
/// Its output goes under `target/cross/TARGET`.
///
/// That is rustup's where it has the target or can fetch it. Otherwise it is Debian's, which
/// compiles `core` and `alloc` from source.
pub fn cargo(subcommand: &str, target: &str) -> Result<Command> {
    let mut command = if rustup_provides(target)? {
        let mut command = limited(900, "cargo");
        command.arg(subcommand);
        command
    } else {
        debian_cargo(subcommand)?
    };
    command.args(["--target", target, "--target-dir"]);
    command.arg(scratch("cross")?);
    Ok(command)
}

/// Whether rustup has `core` for `target`, or can fetch it.
pub fn rustup_provides(target: &str) -> Result<bool> {
    let rustup = |arguments: &[&str]| {
        let output = limited(40, "rustup").arg("target").args(arguments).output();
        output.ok().filter(|output| output.status.success())
    };
    let Some(installed) = rustup(&["list", "--installed"]) else {
        return Ok(false);
    };
    let installed = String::from_utf8_lossy(&installed.stdout);
    if installed.lines().any(|line| line == target) {
        return Ok(true);
    }
    // Without its server rustup waits in silence, so one failure is remembered.
    let failed = scratch("cross")?.join("rustup-cannot-add-targets");
    if failed.exists() {
        return Ok(false);
    }
    let added = rustup(&["add", target]).is_some();
    if !added {
        eprintln!("rustup could not add {target}: using Debian's toolchain");
        std::fs::write(failed, "")?;
    }
    Ok(added)
}

pub fn debian_cargo(subcommand: &str) -> Result<Command> {
    debian::install(&["rustc-web", "cargo-web", "rust-web-src"])?;
    // Asked for `clippy`, cargo would find rustup's first.
    let program = if subcommand == "clippy" {
        debian::install(&["rust-web-clippy"])?;
        "/usr/bin/cargo-clippy"
    } else {
        "/usr/bin/cargo"
    };
    let mut command = limited(900, program);
    command.args([subcommand, "-Zbuild-std=core,alloc"]).envs([
        ("CARGO", "/usr/bin/cargo"),
        ("RUSTC", "/usr/bin/rustc"),
        ("RUSTC_BOOTSTRAP", "1"),
        ("CARGO_TARGET_RISCV64GC_UNKNOWN_NONE_ELF_LINKER", "riscv64-linux-gnu-ld"),
    ]);
    Ok(command)
}
