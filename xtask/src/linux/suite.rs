//! The suite: the test kit, the project's programs, and Linux's selftests beside a stock kernel.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

use super::guest::{Abi, Job};
use super::image::{self, Futex, Profile};
use super::qemu::{Ending, Engine, Machine, TIMED_OUT};
use crate::selftests;
use crate::shell::root;

/// Programs that check themselves, by folder and name.
const PROGRAMS: [(&str, &str, Abi); 5] = [
    ("ports/linux/guest", "port", Abi::X86_64),
    ("ports/linux/guest", "port", Abi::I386),
    ("kernel/suite", "pthread", Abi::X86_64),
    ("kernel/suite", "robust", Abi::X86_64),
    ("kernel/suite", "inversion", Abi::X86_64),
];

/// Each breach of the hooks' contract that the glue can stage, and how Linux must report it.
const BREACHES: [(&str, &str); 2] = [
    ("yield", "BUG: sleeping function called from invalid context"),
    ("invert", "WARNING: possible circular locking dependency detected"),
];

const NOT_FOR_I386: [&str; 3] = ["futex_wait_timeout", "futex_wait_wouldblock", "futex_waitv"];
/// The status of a scenario that the machine cannot stage.
const SKIPPED: u8 = 77;

#[derive(Default)]
struct Tally {
    passed: usize,
    failed: usize,
    skipped: usize,
}

impl Tally {
    fn skip(&mut self, name: &str, why: &str) {
        self.skipped += 1;
        println!("SKIP {name} ({why})");
    }

    /// `details` are shown only for a failure.
    fn record(&mut self, passed: bool, name: &str, details: &str) {
        if passed {
            self.passed += 1;
            println!("PASS {name}");
        } else {
            self.failed += 1;
            println!("FAIL {name}\n{details}");
        }
    }
}

/// Runs the suite on `machine`, whose kernel has `futex`. A kernel that warns ends it at once.
pub fn run(machine: Machine, futex: Futex) -> Result<()> {
    let machine = Machine { boot_limit: machine.boot_limit + 600, ..machine };
    let mut tally = Tally::default();
    let mut stock = None;
    if futex == Futex::Kfutex {
        stock = Some(image::build(Profile::Debug, Futex::Stock)?);
        let kit = Abi::X86_64.compile_own("ports/linux/guest/kit.c", "kit")?;
        test_kit(machine, Job::new(&kit, "test"), &mut tally)?;
        for (command, report) in BREACHES {
            let boot = machine.boot(&[Job::new(&kit, command)], &mut std::io::sink())?;
            let caught = boot.statuses().is_err_and(|error| error.to_string().contains(report));
            tally.record(caught, &format!("a staged breach fails its run: {report}"), &boot.log);
        }
    }

    let jobs = [programs()?, scenarios()?].concat();
    let (endings, log) = machine.run(&jobs)?;
    if endings.iter().any(|ending| ending.status == TIMED_OUT) {
        println!("A program ran out of time. The kernel's log says where its threads were:\n{log}");
    }
    for (job, ending) in jobs.iter().zip(endings) {
        match ending.status {
            SKIPPED => tally.skip(&job.to_string(), ending.output.trim()),
            status => tally.record(status == 0, &job.to_string(), &ending.to_string()),
        }
    }

    // The selftests sleep briefly and assume that other threads have run meanwhile. That holds
    // however busy the host is, if the guest's clock counts instructions.
    let machine = Machine { engine: Engine::Counter, ..machine };
    let stock = stock.as_deref().map(|kernel| Machine { kernel, ..machine });
    compare_selftests(machine, stock, &mut tally)?;

    let Tally { passed, failed, skipped } = tally;
    println!("linux: {passed} passed, {failed} failed, {skipped} skipped");
    ensure!(failed == 0, "the suite failed");
    Ok(())
}

fn test_kit(machine: Machine, job: Job, tally: &mut Tally) -> Result<()> {
    let (endings, log) = machine.run(&[job])?;
    let said = log.lines().filter_map(|line| Some(line.split_once("kfutex: kit: ")?.1));
    let said: Vec<&str> = said.collect();
    let summary = said.last().unwrap_or(&"it said nothing");
    said.iter().filter(|line| line.starts_with("skip")).for_each(|line| println!("{line}"));
    let details = format!("{}\n{}", said.join("\n"), endings[0]);
    let passed = endings[0].status == 0 && !said.is_empty();
    tally.record(passed, &format!("the test kit ({summary})"), &details);
    Ok(())
}

fn programs() -> Result<Vec<Job>> {
    let job = |(folder, name, abi): (&str, &str, Abi)| {
        Ok(Job::new(&abi.compile_own(&format!("{folder}/{name}.c"), name)?, ""))
    };
    PROGRAMS.into_iter().map(job).collect()
}

/// The runner's scenarios, from its lists of the form `scenarios!(name: Build "file" { a b })`.
fn scenarios() -> Result<Vec<Job>> {
    let lists = fs::read_to_string(root().join("runner/tests/runner/scenarios.rs"))?;
    let mut names = BTreeMap::<(&str, Abi), Vec<&str>>::new();
    for list in lists.split("\nscenarios!(").skip(1) {
        let parts: Vec<&str> = list.splitn(5, ['"', '{', '}']).collect();
        let [build, file, _, listed, _] = parts[..] else {
            bail!("not a list of scenarios: {list}");
        };
        let abi = if build.contains("I386") { Abi::I386 } else { Abi::X86_64 };
        names.entry((file, abi)).or_default().extend(listed.split_whitespace());
    }
    ensure!(!names.is_empty(), "the runner lists no scenario");

    let mut jobs = Vec::new();
    for ((file, abi), mut names) in names {
        let source = format!("runner/tests/programs/{file}.c");
        let program = abi.compile_own(&source, &format!("scenarios-{file}"))?;
        names.sort_unstable();
        names.dedup();
        jobs.extend(names.iter().map(|name| Job::new(&program, name)));
    }
    Ok(jobs)
}

/// Each run that the selftests' own script makes.
fn selftest_jobs(abi: Abi, tally: &mut Tally) -> Result<Vec<Job>> {
    let script = fs::read_to_string(selftests::sources()?.join("run.sh"))?.replace("$COLOR", "");
    let mut built = BTreeMap::<&str, PathBuf>::new();
    let mut jobs = Vec::new();
    for line in script.lines().filter_map(|line| line.strip_prefix("./")) {
        let (name, arguments) = line.split_once(' ').unwrap_or((line, ""));
        if abi == Abi::I386 && NOT_FOR_I386.contains(&name) {
            tally
                .skip(&format!("{name}-i386"), "it passes a 32-bit time where Linux reads 64 bits");
            continue;
        }
        if !built.contains_key(name) {
            let program = abi.output(name)?;
            selftests::compile("gcc", &abi.flags(), name, &program)?;
            built.insert(name, program);
        }
        jobs.push(Job::new(&built[name], arguments));
    }
    ensure!(!jobs.is_empty(), "the selftests' script runs nothing");
    Ok(jobs)
}

/// Each run must pass, and must report the same on `stock`.
fn compare_selftests(machine: Machine, stock: Option<Machine>, tally: &mut Tally) -> Result<()> {
    let jobs = [selftest_jobs(Abi::X86_64, tally)?, selftest_jobs(Abi::I386, tally)?].concat();
    let endings = machine.run(&jobs)?.0;
    let references = stock.map(|stock| stock.run(&jobs)).transpose()?;
    for (index, (job, ending)) in jobs.iter().zip(&endings).enumerate() {
        let verdicts = results(ending);
        let mut passed = ending.status == 0 && verdicts.iter().any(|line| line.starts_with("ok "));
        let mut details = ending.to_string();
        if let Some(reference) = references.as_ref().map(|(endings, _)| &endings[index]) {
            passed &= reference.status == 0 && results(reference) == verdicts;
            details += &format!("\nOn the stock kernel:\n{reference}");
        }
        tally.record(passed, &job.to_string(), &details);
    }
    Ok(())
}

/// The lines in which a selftest gives its verdicts.
fn results(ending: &Ending) -> Vec<&str> {
    let is_result = |line: &&str| line.starts_with("ok ") || line.starts_with("not ok ");
    ending.output.lines().filter(is_result).collect()
}
