//! The kernel's suite: the programs in `kernel/suite`, and four of Linux's selftests.

use std::io::Write;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::{COMPILER, Machine, compile};
use crate::selftests;
use crate::shell::{root, scratch};

const PROGRAMS: [&str; 8] =
    ["system", "pthread", "robust", "futex2", "paging", "signals", "inversion", "wild"];

/// Each selftest, with the arguments of each of its runs.
const SELFTESTS: [(&str, &[&str]); 4] = [
    ("futex_requeue", &[""]),
    ("futex_wait_timeout", &[""]),
    ("futex_wait_wouldblock", &[""]),
    (
        "futex_requeue_pi",
        &[
            "",
            "-b",
            "-l",
            "-o",
            "-b -l",
            "-b -o",
            "-t 5000",
            "-t 500000",
            "-b -t 5000",
            "-b -t 500000",
            "-l -t 5000",
            "-l -t 500000",
            "-l -t 2000000000",
            "-b -l -t 5000",
            "-b -l -t 500000",
            "-b -l -t 2000000000",
            "-b -o -t 5000",
            "-b -o -t 500000",
        ],
    ),
];

/// Boots the kernel once for each run, and fails if any run does.
pub fn run(machine: Machine) -> Result<()> {
    let start = Instant::now();
    let mut results = Vec::new();
    for name in PROGRAMS {
        let source = root().join(format!("kernel/suite/{name}.c"));
        let program = compile(&source, &["-Wall", "-Wextra", "-Werror"])?;
        let machine = Machine { testkit: results.is_empty(), ..machine };
        let arguments = match name {
            "futex2" => machine.nodes().to_string(),
            _ => String::new(),
        };
        results.push(passes(machine, &program, &arguments, true)?);
    }

    // These sleep for a few milliseconds and assume that other threads have run meanwhile. A slow
    // clock makes that true under emulation on a busy host.
    let machine = Machine { slow_clock: 50, ..machine };
    for (name, runs) in SELFTESTS {
        let program = scratch("kernel")?.join(name);
        selftests::compile(COMPILER, &["-static", "-O2"], name, &program)?;
        for arguments in runs {
            results.push(passes(machine, &program, arguments, false)?);
        }
    }

    let failed = results.iter().filter(|&&passed| !passed).count();
    let (runs, seconds) = (results.len(), start.elapsed().as_secs());
    println!("--smp {}: {runs} runs, {failed} failed, {seconds} s", machine.harts);
    ensure!(failed == 0, "the kernel's suite failed");
    Ok(())
}

/// Runs one program and reports on it. Its output is shown if it fails, or if `verbose`.
fn passes(machine: Machine, program: &Path, arguments: &str, verbose: bool) -> Result<bool> {
    let mut output = Vec::new();
    let words: Vec<&str> = arguments.split_whitespace().collect();
    let status = machine.run(program, &words, &mut output)?;
    // QEMU has ways of its own to exit with 0, so the program must have said so too.
    let text = String::from_utf8_lossy(&output);
    let said = |start: &str| text.lines().any(|line| line.starts_with(start));
    let passed = status == 0 && said("ok ") && (!machine.testkit || said("kernel: test kit: "));
    if verbose || !passed {
        std::io::stdout().write_all(&output)?;
    }
    let name = program.file_name().unwrap_or_default().display();
    match passed {
        true => println!("PASS {name} {arguments}"),
        false => println!("FAIL {name} {arguments} (status {status})"),
    }
    Ok(passed)
}
