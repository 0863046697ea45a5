//! What each library exports, imports and executes, and how large it is.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::dist::header::{self, HOOK};
use crate::dist::{Library, Target, targets};
use crate::shell::{read, run, scratch};

const MEMORY_FUNCTIONS: [&str; 4] = ["memcpy", "memmove", "memset", "memcmp"];
const BAREBONES_CALLS: [&str; 5] =
    ["kfutex_init", "kfutex_task_init", "kfutex_task_retire", "kfutex_wait", "kfutex_wake"];

pub fn check() -> Result<()> {
    println!("bytes of code    barebones  libkfutex.a  libkfutex_pi.a");
    for target in targets::ALL {
        for library in Library::ALL {
            check_names(target, library)?;
            check_code(target, &library.path(target)?)?;
        }
        let barebones = code_size(target, Library::Barebones, &BAREBONES_CALLS.map(String::from))?;
        let whole = |library| code_size(target, library, &header::exports(library)?);
        let (linux, pi) = (whole(Library::Linux)?, whole(Library::Pi)?);
        println!("{:<14} {barebones:>11} {linux:>12} {pi:>15}", target.name);
    }
    Ok(())
}

/// The symbols of `file` that `nm` lists with `filter`.
pub fn names(target: &Target, file: &Path, filter: &[&str]) -> Result<BTreeSet<String>> {
    let listing = read(target.tool("nm").arg("--format=just-symbols").args(filter).arg(file))?;
    Ok(listing.lines().map(String::from).collect())
}

fn check_names(target: &Target, library: Library) -> Result<()> {
    let archive = library.path(target)?;
    let mut exports = names(target, &archive, &["--extern-only", "--defined-only"])?;
    let mut imports = names(target, &archive, &["--undefined-only"])?;
    if library == Library::Testkit { &mut imports } else { &mut exports }.remove(header::SETTINGS);
    let declared = BTreeSet::from_iter(header::exports(library)?);
    let difference: Vec<&String> = exports.symmetric_difference(&declared).collect();
    ensure!(difference.is_empty(), "{archive:?} and the header differ in {difference:?}");

    let part = if library == Library::Testkit { Library::Barebones } else { library };
    for hook in header::functions()? {
        if hook.name.starts_with(HOOK) && part.includes(hook.library) {
            imports.remove(&hook.name);
        }
    }
    imports.retain(|name| !MEMORY_FUNCTIONS.contains(&name.as_str()));
    ensure!(imports.is_empty(), "{archive:?} imports {imports:?}");
    Ok(())
}

fn check_code(target: &Target, archive: &Path) -> Result<()> {
    let options = ["--disassemble", "--reloc", "--no-addresses", "--no-show-raw-insn"];
    let code = read(target.tool("objdump").args(options).arg(archive))?;
    let lines: Vec<&str> = code.lines().filter(|line| line.starts_with('\t')).collect();
    ensure!(lines.len() > 1000, "objdump showed little code in {archive:?}");
    let forbidden = lines.iter().find(|line| is_forbidden(target.name, line));
    ensure!(forbidden.is_none(), "{archive:?} has {forbidden:?}");
    Ok(())
}

/// Whether an instruction or a relocation uses a floating-point register, a red zone or a GOT.
fn is_forbidden(target: &str, line: &str) -> bool {
    if line.split_whitespace().any(|word| word.starts_with("R_")) {
        return line.contains("GOT") && target != targets::PIE.name;
    }
    let registers: &[&str] = match target {
        "aarch64" => &["b", "h", "s", "d", "q", "v"],
        name if name.starts_with("riscv") => &["fa", "fs", "ft"],
        _ => &["%xmm", "%mm", "%st"],
    };
    let is_register = |word: &str| {
        let name = word.trim_end_matches(char::is_numeric);
        registers.contains(&name) && (name != word || name == "%st")
    };
    let is_below_stack = |operand: &str| operand.starts_with('-') && operand.contains("(%rsp)");
    line.split(|it: char| !it.is_alphanumeric() && !"%_".contains(it)).any(is_register)
        || line.split([' ', ',']).any(is_below_stack)
}

/// The bytes of code that are left under `--gc-sections` when a kernel makes `calls`.
fn code_size(target: &Target, library: Library, calls: &[String]) -> Result<u64> {
    let object = scratch("c")?.join("size.o");
    let mut ld = target.tool("ld");
    ld.args(["-m", target.emulation, "--relocatable", "--gc-sections", "-o"]).arg(&object);
    run(ld.args(calls.iter().map(|call| format!("-u{call}"))).arg(library.path(target)?))?;
    let sections = read(target.tool("size").arg("-A").arg(&object))?;
    let sizes = sections.lines().filter(|line| line.starts_with(".text"));
    Ok(sizes.filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok()).sum())
}

#[test]
fn code_that_kernels_forbid_is_recognised() {
    for (target, forbidden, allowed) in [
        ("x86_64", "movups %xmm0,(%rdi)", "mov    %rax,(%rdi)"),
        ("x86_64", "mov    %rax,-0x8(%rsp)", "mov    %rax,0x8(%rsp)"),
        ("x86_64", "R_X86_64_GOTPCREL\tmemcpy-0x4", "R_X86_64_PLT32\tmemcpy-0x4"),
        ("i686", "fadd   %st(1),%st", "stos   %eax,%es:(%edi)"),
        ("aarch64", "ldr\tq0, [x1]", "b\t<next+0xd8>"),
        ("riscv64-lp64d", "fld\tfs0,8(sp)", "ld\ts0,8(sp)"),
    ] {
        assert!(is_forbidden(target, forbidden) && !is_forbidden(target, allowed), "{forbidden}");
    }
}
