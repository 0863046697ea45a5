//! What is run, what it needs, and what it must print.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{answer, succeeds};
use crate::shell::{limited, root, run};
use crate::{debian, selftests};

pub struct Case {
    pub name: &'static str,
    /// Installs and builds what the case needs. It runs in the given folder.
    pub prepare: fn(&Path) -> Result<Plan>,
}

const fn case(name: &'static str, prepare: fn(&Path) -> Result<Plan>) -> Case {
    Case { name, prepare }
}

pub const CASES: &[Case] = &[
    case("selftests", all_selftests),
    case("selftests-unprivileged", unprivileged_selftests),
    case("selftests-i386", i386_selftests),
    case("stress-ng", stress_ng),
    case("perf-hash", |_| perf("hash --runtime 2", "Averaged ")),
    case("perf-wake", |_| perf("wake --threads 8", "Wokeup 8 of 8 ")),
    case("perf-wake-parallel", |_| perf("wake-parallel --threads 8", "Avg per-thread latency")),
    case("perf-requeue", |_| perf("requeue --threads 8", "Requeued 8 of 8 ")),
    case("perf-lock-pi", |_| perf("lock-pi --runtime 2", "Averaged ")),
    case("pi_stress", pi_stress),
    case("python", python),
    case("node", node),
    case("java", java),
    case("rustc", rustc),
    case("robust-mutex", |dir| scenario(dir, "robust", "the_owner_is_killed")),
    case("thousand-processes", |dir| scenario(dir, "processes", "a_thousand_processes")),
];

/// A command that must succeed.
#[derive(Default)]
pub struct Plan {
    pub command: Vec<OsString>,
    /// How many lines of its output must start with each of these.
    pub lines: Vec<(&'static str, usize)>,
    /// What the command and the probes below are run through.
    wrapper: &'static [&'static str],
    /// Commands that succeed where the case can run, and what their failure means.
    needs: Vec<(&'static [&'static str], &'static str)>,
}

impl Plan {
    fn new(words: &str) -> Self {
        Self { command: words.split(' ').map(OsString::from).collect(), ..Self::default() }
    }

    fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.push(arg.as_ref().to_owned());
        self
    }

    fn prints(mut self, count: usize, start: &'static str) -> Self {
        self.lines.push((start, count));
        self
    }

    fn real_time(mut self) -> Self {
        let probe = &["chrt", "--fifo", "99", "true"];
        self.needs.push((probe, "no permission for real-time priorities"));
        self
    }

    /// Runs the command in an IPC namespace of its own, whose System V objects end with it.
    fn private_ipc(mut self) -> Self {
        self.wrapper = match succeeds(&["unshare", "--ipc", "true"]) {
            true => &["unshare", "--ipc"],
            false => &["unshare", "--map-current-user", "--ipc"],
        };
        self.command.splice(..0, self.wrapper.iter().map(OsString::from));
        self.needs.push((&["true"], "no permission for an IPC namespace"));
        self
    }

    /// Why the case cannot run here.
    pub fn obstacle(&self) -> Option<&'static str> {
        let unmet = self.needs.iter().find(|(probe, _)| !succeeds(&[self.wrapper, probe].concat()));
        unmet.map(|&(_, why)| why)
    }
}

/// Installs `package` unless `program` is on the path.
fn need(program: &str, package: &str) -> Result<()> {
    if succeeds(&["sh", "-c", "command -v \"$0\"", program]) {
        return Ok(());
    }
    debian::install(&[package])
}

fn own_program(name: &str) -> PathBuf {
    root().join("xtask/src/conformance").join(name)
}

struct Target {
    name: &'static str,
    packages: &'static [&'static str],
    flags: &'static [&'static str],
    /// A program that runs if the kernel supports the target.
    probe: &'static [&'static str],
}

const X86_64: Target =
    Target { name: "x86-64", packages: &["gcc", "libc6-dev"], flags: &[], probe: &["true"] };

// Not gcc-multilib, which conflicts with the cross compilers: it adds only this include path.
const I386: Target = Target {
    name: "i386",
    packages: &["gcc", "libc6-dev-i386", "lib32gcc-12-dev"],
    flags: &["-m32", "-idirafter", "/usr/include/x86_64-linux-gnu"],
    probe: &["/lib/ld-linux.so.2", "--version"],
};

/// The selftests that count on other threads to run within a short sleep. See patience.c.
const HASTY: [&str; 4] =
    ["futex_requeue", "futex_requeue_pi_signal_restart", "futex_wait", "futex_waitv"];

/// Builds Linux's selftests, and returns a plan to run the next argument, a script, among them.
fn among_selftests(dir: &Path, target: &Target) -> Result<Plan> {
    debian::install(target.packages)?;
    let built = dir.join(format!("selftests-{}", target.name));
    fs::create_dir_all(&built)?;
    let patience = built.join("patience.o").display().to_string();
    let flags = ["-Wall", "-Wextra", "-Werror", "-c", "-o", &patience];
    run(limited(120, "gcc").args(target.flags).args(flags).arg(own_program("patience.c")))?;
    for source in fs::read_dir(selftests::sources()?)? {
        let file = source?.file_name();
        if let Some(name) = file.to_string_lossy().strip_suffix(".c") {
            let mut flags = target.flags.to_vec();
            if HASTY.contains(&name) {
                flags.extend([&patience, "-Wl,--wrap=usleep,--wrap=pthread_kill,--wrap=syscall"]);
            } else if built.join(name).exists() {
                continue;
            }
            selftests::compile("gcc", &flags, name, &built.join(name))?;
        }
    }
    // They never remove their System V segments.
    let mut plan = Plan::new("env --chdir").arg(built).arg("USE_COLOR=0").arg("sh").private_ipc();
    plan.needs.push((target.probe, "the kernel cannot run these programs"));
    Ok(plan.prints(0, "not ok "))
}

fn all_selftests(dir: &Path) -> Result<Plan> {
    let script = selftests::sources()?.join("run.sh");
    let plan = among_selftests(dir, &X86_64)?.arg(script);
    Ok(plan.prints(47, "ok ").real_time())
}

/// All but the two programs that set real-time priorities.
fn unprivileged_selftests(dir: &Path) -> Result<Plan> {
    let script = all_but("futex_requeue_pi | futex_requeue_pi_signal_restart");
    let plan = among_selftests(dir, &X86_64)?.arg("-ec").arg(script);
    Ok(plan.prints(26, "ok "))
}

/// All but the three programs that give `futex_waitv` a 32-bit time, and so fail on Linux too.
fn i386_selftests(dir: &Path) -> Result<Plan> {
    let script = all_but("futex_waitv | futex_wait_timeout | futex_wait_wouldblock");
    let plan = among_selftests(dir, &I386)?.arg("-ec").arg(script);
    Ok(plan.prints(10, "ok ").real_time())
}

/// A script that runs each selftest whose name does not match `pattern`.
fn all_but(pattern: &str) -> String {
    format!("for test in futex_*; do case $test in {pattern}) ;; *) ./$test; esac; done")
}

fn stress_ng(_: &Path) -> Result<Plan> {
    need("stress-ng", "stress-ng")?;
    Ok(Plan::new("stress-ng --futex 2 -t 5 --verify").prints(0, "stress-ng: fail"))
}

fn perf(benchmark: &str, summary: &'static str) -> Result<Plan> {
    need("perf", "linux-perf")?;
    // A failed futex call is only a warning, which starts with the program's name.
    let plan = Plan::new(&format!("perf bench futex {benchmark}"));
    Ok(plan.prints(1, summary).prints(0, "perf: "))
}

fn pi_stress(_: &Path) -> Result<Plan> {
    need("pi_stress", "rt-tests")?;
    let plan = Plan::new("pi_stress --duration 5 --groups 1").real_time();
    Ok(plan.prints(1, "Total inversion performed: ").prints(0, "ERROR"))
}

fn python(_: &Path) -> Result<Plan> {
    debian::install(&["python3"])?;
    let version = "import sys; print(*sys.version_info[:2], sep='.')";
    let version = answer(&["/usr/bin/python3", "-c", version])?;
    debian::install(&[&format!("libpython{version}-testsuite")])?;
    let plan = Plan::new("/usr/bin/python3 -m test test_queue test_thread");
    Ok(plan.prints(1, "All 2 tests OK."))
}

fn node(_: &Path) -> Result<Plan> {
    need("node", "nodejs")?;
    Ok(Plan::new("node").arg(own_program("workers.js")).prints(1, "2000 turns"))
}

fn java(_: &Path) -> Result<Plan> {
    need("javac", "default-jdk-headless")?;
    Ok(Plan::new("java").arg(own_program("Pool.java")).prints(1, "sum 12497500"))
}

/// Compiles a program on several threads, and runs the result.
fn rustc(_: &Path) -> Result<Plan> {
    let script = "rustc --edition=2024 -O -Ccodegen-units=8 \"$0\" -o contend && ./contend";
    let source = root().join("runner/examples/contend.rs");
    Ok(Plan::new("sh -c").arg(script).arg(source).prints(1, "4 threads took 4000 turns"))
}

/// A scenario from the runner's own test programs.
fn scenario(dir: &Path, program: &str, name: &str) -> Result<Plan> {
    debian::install(X86_64.packages)?;
    let source = format!("runner/tests/programs/{program}.c");
    let flags = ["-Wall", "-Wextra", "-Werror", "-pthread", &source, "-o"];
    run(limited(120, "gcc").args(flags).arg(dir.join(program)))?;
    Ok(Plan::new(&format!("./{program} {name}")))
}
