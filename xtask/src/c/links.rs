//! Links every library into a freestanding image, and runs that image as a program.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail, ensure};

use super::symbols::names;
use super::{WARNINGS, part};
use crate::debian;
use crate::dist::header::{self, HOOK};
use crate::dist::{Library, Target, in_parallel, targets};
use crate::shell::{limited, run, scratch};

/// How a kernel for a target is compiled, where it lies, and which QEMU runs its code.
struct Machine {
    clang: &'static str,
    address: &'static str,
    qemu: &'static str,
}

fn machine(target: &Target) -> Result<Machine> {
    let (clang, address, qemu) = match target.name {
        "x86_64" => ("x86_64 -mcmodel=kernel -mno-red-zone", "0xffffffff80100000", "x86_64"),
        "x86_64-pie" => ("x86_64 -fpie -mno-red-zone", "0xffff800000100000", "x86_64"),
        "i686" => ("i686", "0xc0100000", "i386"),
        "aarch64" => ("aarch64 -mgeneral-regs-only", "0xffff800080000000", "aarch64"),
        "riscv64-lp64" => ("riscv64 -march=rv64imac -mabi=lp64", "0xffffffff80200000", "riscv64"),
        "riscv64-lp64d" => ("riscv64 -march=rv64gc -mabi=lp64d", "0xffffffff80200000", "riscv64"),
        "riscv32" => ("riscv32 -march=rv32imac -mabi=ilp32", "0xc0400000", "riscv32"),
        name => bail!("no kernel is described for {name}"),
    };
    Ok(Machine { clang, address, qemu })
}

pub fn check() -> Result<()> {
    debian::install(&["clang", "lld", "qemu-user"])?;
    in_parallel(&targets::ALL, |target| {
        Library::KERNELS.into_iter().try_for_each(|library| link_and_run(target, library))?;
        eprintln!("{}: linked with GNU ld and lld, and ran", target.name);
        Ok(())
    })?;
    in_parallel(&Library::KERNELS, |&library| missing_hooks_are_named(library))?;
    eprintln!("each missing hook is a link error that names it");
    Ok(())
}

/// Compiles capi/tests/image.c. The hook `without` gets another name.
fn compile(target: &Target, library: Library, without: Option<&str>) -> Result<PathBuf> {
    let object = scratch(&format!("c/{}/{}", target.name, library.name()))?.join("image.o");
    let mut clang = limited(60, "clang");
    clang.arg("-target").args(machine(target)?.clang.split(' '));
    if target.name.starts_with("riscv") {
        // Debian 12's lld cannot relax.
        clang.args(["-mcmodel=medany", "-mno-relax"]);
    }
    clang.args(WARNINGS).args(["-Wno-unused-parameter", "-std=c11", "-O1", "-ffreestanding"]);
    clang.args(["-nostdlibinc", "-Icapi/include", &part(library), "-c", "capi/tests/image.c"]);
    run(clang.args(without.map(|hook| format!("-D{hook}=absent"))).arg("-o").arg(&object))?;
    Ok(object)
}

/// The two linkers, each set to link `object` with `library` into `object`'s name with `.elf`.
fn linkers(target: &Target, object: &Path, library: Library) -> Result<[Command; 2]> {
    let archives = [Library::Testkit.path(target)?, library.path(target)?];
    Ok([target.tool("ld"), limited(60, "ld.lld")].map(|mut ld| {
        ld.args(["-m", target.emulation, "--fatal-warnings", "-z", "noexecstack"]);
        ld.arg(object).args(&archives).arg("-o").arg(object.with_extension("elf"));
        ld
    }))
}

fn link_and_run(target: &Target, library: Library) -> Result<()> {
    let (machine, object) = (machine(target)?, compile(target, library, None)?);
    let (image, script) = (object.with_extension("elf"), object.with_extension("ld"));
    let sections = ".text : { *(.text .text.*) } .rodata : { *(.rodata .rodata.*) }
        . = ALIGN(64K); .data : { *(.data .data.*) } .bss : { *(.bss .bss.*) }";
    std::fs::write(
        &script,
        format!("ENTRY(_start) SECTIONS {{ . = {}; {sections} }}", machine.address),
    )?;
    for collection in ["--gc-sections", "--no-gc-sections"] {
        for mut ld in linkers(target, &object, library)? {
            run(ld.args([collection, "-ukfutex_testkit_run", "-T"]).arg(&script))?;
            let symbols = names(target, &image, &[])?;
            let has_unused = symbols.contains("kfutex_memory_size");
            ensure!(has_unused == (collection == "--no-gc-sections"), "{ld:?}: wrong sections");
        }
    }
    for mut ld in linkers(target, &object, library)? {
        run(&mut ld)?;
        run(limited(20, format!("qemu-{}", machine.qemu)).arg(&image))?;
    }
    Ok(())
}

fn missing_hooks_are_named(library: Library) -> Result<()> {
    let target = targets::named("x86_64")?;
    let required = names(target, &compile(target, library, None)?, &["--defined-only"])?;
    let count = required.iter().filter(|name| name.starts_with(HOOK)).count();
    ensure!(library != Library::Barebones || count == 6 + 1, "barebones has {count} hooks");
    for hook in header::functions()? {
        if !hook.name.starts_with(HOOK) || !library.includes(hook.library) {
            continue;
        }
        let is_required = required.contains(&hook.name);
        ensure!(is_required || hook.feature.is_some(), "{library:?} never asks for {}", hook.name);
        let object = compile(target, library, is_required.then_some(&hook.name))?;
        for mut ld in linkers(target, &object, library)? {
            ld.args(hook.feature.iter().filter(|_| !is_required).map(|it| format!("-u{it}")));
            let output = ld.output()?;
            let is_named = String::from_utf8_lossy(&output.stderr).contains(&hook.name);
            ensure!(!output.status.success() && is_named, "{ld:?} did not ask for {}", hook.name);
        }
    }
    Ok(())
}
