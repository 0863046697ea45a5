//! What a user gets: the packaged crate and the git URL, tried from outside the checkout.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{limited, read, root, run, scratch};

const NO_STD_LIBRARY: &str = "#![no_std]
pub fn wake<T: kfutex::Task>(futexes: &kfutex::Futexes<T>, task: &T) -> kfutex::Result<usize> {
    futexes.wake(task, kfutex::Word::private(kfutex::UserAddr(4096)), 1)
}
// This would clash with std's, if kfutex brought std in.
#[cfg(feature = \"handler\")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
";

/// The git URL serves what has been committed.
pub fn check() -> Result<()> {
    let outside = tempfile::tempdir()?;
    let outside = outside.path();
    let url = format!("file://{}", root().display());

    follow_the_guide(outside)?;
    let unpacked = package(outside)?;
    embed(&outside.join("from-package"), &format!("path = {unpacked:?}"))?;
    embed(&outside.join("from-git"), &format!("git = {url:?}"))?;
    if cfg!(all(target_os = "linux", target_arch = "x86_64")) {
        install_runner(outside, &url)
    } else {
        println!("the runner works on x86-64 Linux only: skipped");
        Ok(())
    }
}

fn cargo(folder: &Path) -> Result<Command> {
    let mut command = limited(900, env!("CARGO"));
    command.current_dir(folder).env("CARGO_TARGET_DIR", scratch("outside")?).arg("--quiet");
    Ok(command)
}

/// Runs the first commands of the porting guide beside a copy of the library, and its first program.
fn follow_the_guide(outside: &Path) -> Result<()> {
    let guide = fs::read_to_string(root().join("docs/porting.md"))?;
    let first_block = |language: &str| {
        let (_, rest) = guide.split_once(&format!("```{language}\n")).unwrap_or_default();
        rest.split_once("```").map(|(block, _)| block).context("the guide lacks a block of code")
    };
    run(limited(10, "ln").arg("--symbolic").arg(root()).arg(outside.join("kfutex")))?;
    run(limited(120, "sh").current_dir(outside).args(["-ec", first_block("sh")?]))?;
    let folder = outside.join("toy-kernel");
    fs::write(folder.join("src/main.rs"), first_block("rust")?)?;
    let output = read(cargo(&folder)?.arg("run"))?;
    ensure!(output == "joined thread 2\n", "the guide's first program printed {output:?}");
    println!("the first steps of the porting guide work as they are written");
    Ok(())
}

/// Packages and verifies the library, unpacks it in `outside`, and returns where.
fn package(outside: &Path) -> Result<String> {
    let arguments = ["package", "--package=kfutex", "--allow-dirty"];
    run(cargo(root())?.args(arguments))?;
    let files = read(cargo(root())?.args(arguments).arg("--list"))?;
    for needed in ["LICENSE-APACHE", "LICENSE-MIT", "README.md"] {
        ensure!(files.lines().any(|file| file == needed), "the package lacks {needed}");
    }
    let is_stray =
        |file: &&str| file.contains('/') && !file.starts_with("src/") && !file.ends_with(".md");
    let strays: Vec<_> = files.lines().filter(is_stray).collect();
    ensure!(strays.is_empty(), "the package holds more than the library: {strays:?}");

    let name = format!("kfutex-{}", env!("CARGO_PKG_VERSION"));
    let archive = scratch("outside")?.join(format!("package/{name}.crate"));
    run(limited(60, "tar").current_dir(outside).arg("-xf").arg(archive))?;
    println!("the package verifies, with {} files", files.lines().count());
    Ok(outside.join(name).display().to_string())
}

/// Builds a `no_std` crate and runs the smallest example, with kfutex from `source`.
fn embed(folder: &Path, source: &str) -> Result<()> {
    let manifest = format!(
        "[package]\nname = \"embedder\"\nedition = \"2024\"\n\n[features]\nhandler = []\n\n\
         [dependencies]\nkfutex = {{ {source} }}\n"
    );
    fs::create_dir_all(folder.join("src"))?;
    fs::write(folder.join("Cargo.toml"), manifest)?;
    fs::write(folder.join("src/lib.rs"), NO_STD_LIBRARY)?;
    fs::copy(root().join("examples/minimal.rs"), folder.join("src/main.rs"))?;
    run(cargo(folder)?.args(["build", "--lib", "--features=handler"]))?;
    let output = read(cargo(folder)?.arg("run"))?;
    for line in ["task 1: FUTEX_WAIT returned 0", "task 2: FUTEX_WAKE returned 1"] {
        ensure!(output.contains(line), "the example did not print {line:?}:\n{output}");
    }
    println!("a no_std crate builds and the example runs on {source}");
    Ok(())
}

/// Installs the runner, and has it serve the host threads of the example.
fn install_runner(outside: &Path, url: &str) -> Result<()> {
    run(cargo(outside)?.args(["install", "--git", url, "kfutex-run", "--root"]).arg(outside))?;
    let example = scratch("outside")?.join("debug/embedder");
    let output =
        limited(60, outside.join("bin/kfutex-run")).arg("--stats").arg(example).output()?;
    let stats = String::from_utf8_lossy(&output.stderr);
    let total = stats.lines().last().and_then(|line| line.strip_prefix("total "));
    let total: u64 =
        total.with_context(|| format!("the runner printed no total:\n{stats}"))?.parse()?;
    ensure!(output.status.success() && total > 0, "the installed runner failed:\n{stats}");
    println!("the installed runner served {total} calls");
    Ok(())
}
