//! capi/tests on the host: on the package's libraries, and under the sanitizers.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{WARNINGS, part};
use crate::dist::{self, Library, in_parallel, targets};
use crate::shell::{limited, read, run, scratch};

/// Runs the tests and the test kit on each library of the package.
pub fn check() -> Result<()> {
    let kit = Library::Testkit.path(targets::PIE)?;
    for library in Library::KERNELS {
        let program = build("package", library, &[], &[&kit, &library.path(targets::PIE)?])?;
        test(&program, true)?;

        let (status, output) = outcome(&program, "panic")?;
        let message = "panic hook: kfutex_kernel_backing returned no KFUTEX_BACKING_* value";
        ensure!(status == 3 && output.contains(message), "no panic in:\n{output}");
        let (status, output) = outcome(&program, "flawed")?;
        let message = "FAIL signal-pending\n     rule:  ";
        ensure!(status == 1 && output.contains(message), "the kit missed a flaw:\n{output}");
    }
    Ok(())
}

/// Runs the tests with both the C and the Rust instrumented. The test kit is built into the largest
/// library.
pub fn sanitize() -> Result<()> {
    let rustc = |what: &str| read(limited(60, "rustc").args(["--print", what]));
    let (host, runtimes) = (rustc("host-tuple")?, rustc("target-libdir")?);
    in_parallel(&[("address", "_rt.asan.a"), ("thread", "_rt.tsan.a")], |&(sanitizer, suffix)| {
        // Rust's runtime is newer than the C compiler's, and serves both.
        let runtime = std::fs::read_dir(runtimes.trim())?
            .filter_map(|entry| Some(entry.ok()?.path().to_str()?.to_owned()))
            .find(|path| path.ends_with(suffix))
            .with_context(|| format!("{runtimes} has no {sanitizer} sanitizer; rustup's has"))?;
        let runtime = format!("-Wl,--whole-archive,{runtime},--no-whole-archive,--gc-sections");
        let dir = scratch(&format!("capi/{sanitizer}"))?;
        for library in Library::KERNELS {
            let has_kit = library == Library::Pi;
            // The fence in `Arc` gives ThreadSanitizer false reports unless `alloc` is built for it.
            let mut cargo = match sanitizer {
                "thread" => targets::cargo_with_core()?,
                _ => targets::usual_cargo(),
            };
            let features = if has_kit { "pi,testkit" } else { library.feature() };
            dist::static_library(cargo.args(["--target", host.trim()]), features, &dir);
            let flags = "-Zexternal-clangrt -Copt-level=1 -Cdebug-assertions";
            run(cargo.env("RUSTFLAGS", format!("-Zsanitizer={sanitizer} {flags}")))?;
            let rusts = dir.join(host.trim()).join(dist::STATIC_LIBRARY);
            // A `core` that was not rebuilt names this function, but nothing unwinds.
            let personality = Path::new("-Wl,--defsym=rust_eh_personality=0");
            let inputs = [&rusts, Path::new(&runtime), Path::new("-lm"), personality];
            let program =
                build(sanitizer, library, &[&format!("-fsanitize={sanitizer}")], &inputs)?;
            test(&program, has_kit)?;
        }
        Ok(())
    })
}

/// Compiles the tests of `library` with `flags`, and links them with `inputs`.
fn build(name: &str, library: Library, flags: &[&str], inputs: &[&Path]) -> Result<PathBuf> {
    let dir = scratch(&format!("c/{name}/{}", library.name()))?;
    let has_kit = flags.is_empty() || library == Library::Pi;
    let mut files = vec!["main", "memory", "threads", "workloads", "part1"];
    files.extend(library.includes(Library::Linux).then_some("part2"));
    files.extend(library.includes(Library::Pi).then_some("part3"));
    files.extend(has_kit.then_some("testkit"));
    let mut link = limited(120, "gcc");
    for file in files {
        let object = dir.join(file).with_extension("o");
        let mut gcc = limited(120, "gcc");
        gcc.args(WARNINGS).args(["-std=c11", "-O1", "-g", "-Icapi/include", &part(library)]);
        gcc.args(flags).args(has_kit.then_some("-DTESTKIT"));
        run(gcc.args(["-c", &format!("capi/tests/{file}.c"), "-o"]).arg(&object))?;
        link.arg(object);
    }
    let program = dir.join("tests");
    run(link.args(inputs).args(["-pthread", "-o"]).arg(&program))?;
    Ok(program)
}

fn outcome(program: &Path, mode: &str) -> Result<(i32, String)> {
    let mut command = limited(180, program);
    // The nodes of blocking waits are on the stack.
    command.env("ASAN_OPTIONS", "detect_stack_use_after_return=1");
    let output = command.env("TSAN_OPTIONS", "halt_on_error=1").arg(mode).output()?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Ok((output.status.code().unwrap_or(-1), text))
}

fn test(program: &Path, has_kit: bool) -> Result<()> {
    for mode in ["plain", "calls"].into_iter().chain(has_kit.then_some("testkit")) {
        let (status, output) = outcome(program, mode)?;
        ensure!(status == 0, "{} {mode} ended with {status}:\n{output}", program.display());
        println!("{} {mode}: {}", program.display(), output.lines().last().unwrap_or_default());
    }
    Ok(())
}
