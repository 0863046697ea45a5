//! Building the C programs and running them under a time limit.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::{LazyLock, Mutex};
use std::{fs, process, thread};

pub const RUNNER: &str = env!("CARGO_BIN_EXE_kfutex-run");
pub const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");
/// The status by which a scenario says that it cannot run here.
const SKIPPED: i32 = 77;

/// Why the current test cannot run here.
pub struct Skip(pub String);

/// Runs a test that needs a working runner. A skip is reported past the output capture.
pub fn attempt(test: impl FnOnce() -> Result<(), Skip>) {
    static PROBE: LazyLock<String> = LazyLock::new(|| stderr(&run(&["true"])));
    let outcome = match PROBE.contains("this system refuses") {
        true => Err(Skip(PROBE.clone())),
        false => test(),
    };
    if let Err(Skip(why)) = outcome {
        let name = thread::current().name().unwrap_or_default().to_owned();
        let _ = writeln!(io::stderr(), "skipped {name}: {}", why.trim());
    }
}

pub fn limited(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--signal=KILL", "180"]).arg(program);
    command.current_dir(SCRATCH).stdin(Stdio::null());
    command
}

/// Runs the runner with `args`.
pub fn run(args: &[&str]) -> Output {
    limited(RUNNER).args(args).output().unwrap()
}

pub fn stdout(output: &Output) -> String {
    String::from_utf8_lossy(&output.stdout).into_owned()
}

pub fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

/// Asserts that a scenario passed in silence, unless it skipped itself.
pub fn passes(command: &mut Command) -> Result<(), Skip> {
    assert_eq!(remarks(command)?, "", "{command:?}");
    Ok(())
}

/// Asserts that a scenario passed, unless it skipped itself, and returns its standard error.
pub fn remarks(command: &mut Command) -> Result<String, Skip> {
    let output = command.output().unwrap();
    if output.status.code() == Some(SKIPPED) {
        return Err(Skip(stderr(&output)));
    }
    assert!(output.status.success(), "{command:?}: {output:?}");
    Ok(stderr(&output))
}

#[derive(Clone, Copy, Debug)]
pub enum Build {
    Dynamic,
    Static,
    I386,
}

/// Compiles `programs/NAME.c`, once.
pub fn program(name: &str, build: Build) -> Result<PathBuf, Skip> {
    static BUILT: LazyLock<Mutex<HashMap<PathBuf, Result<(), String>>>> =
        LazyLock::new(Mutex::default);
    let path = Path::new(SCRATCH).join(format!("{name}-{build:?}"));
    let outcome = (BUILT.lock().unwrap().entry(path.clone()))
        .or_insert_with(|| compile(name, build, &path))
        .clone();
    match (outcome, build) {
        (Ok(()), _) => Ok(path),
        (Err(why), Build::Dynamic) => panic!("{why}"),
        // If the source is at fault, the dynamic build's tests say so.
        (Err(_), _) => Err(Skip(format!("this system cannot build and run {build:?} C programs"))),
    }
}

fn compile(name: &str, build: Build, path: &Path) -> Result<(), String> {
    let flags: &[&str] = match build {
        Build::Dynamic => &[],
        Build::Static => &["-static"],
        Build::I386 => &["-m32", "-idirafter", "/usr/include/x86_64-linux-gnu"],
    };
    let source = format!("{}/tests/programs/{name}.c", env!("CARGO_MANIFEST_DIR"));
    // Other test processes may be running the last build.
    let fresh = path.with_extension(process::id().to_string());
    let mut cc = limited("cc");
    cc.args(flags)
        .args(["-O1", "-Wall", "-Wextra", "-Werror", "-pthread", &source, "-o"])
        .arg(&fresh);
    let output = cc.output().unwrap();
    if !output.status.success() {
        return Err(stderr(&output));
    }
    fs::rename(fresh, path).unwrap();
    // Without a scenario, each program exits with 2.
    let output = limited(path).output().unwrap();
    (output.status.code() == Some(2)).then_some(()).ok_or(stderr(&output))
}
