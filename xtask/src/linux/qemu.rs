//! One boot of Linux, which runs a list of jobs.

use std::fmt;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use super::guest::{self, Job};
use crate::shell::{limited, scratch};

const QEMU: &str = "qemu-system-x86_64";
/// The status of a job that ran out of time, which is also the one that `timeout` gives.
pub const TIMED_OUT: u8 = 124;
/// What `init` writes between the output of two jobs.
const SEPARATOR: char = '\x1e';
/// What `init` logs after the last job.
const FINISHED: &str = "init: finished";
/// A warning panics, and a panic or a reboot ends QEMU. Each line starts with its level.
const COMMAND_LINE: &str = "console=ttyS0,115200 console_msg_format=syslog printk.devkmsg=on \
                            panic_on_warn=1 oops=panic panic=-1 reboot=triple tsc=reliable \
                            no_timer_check printk.time=1";

/// What executes the guest's instructions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Kvm,
    Emulator,
    /// The emulator, with clocks that advance a nanosecond for each instruction. What the guest
    /// sees does not depend on how busy the host is.
    Counter,
}

impl Engine {
    /// KVM if `kernel` boots under it, and the emulator if not. Some hosts have a `/dev/kvm` that
    /// runs only guests built for it. The answer is kept until the host restarts.
    pub fn fastest(kernel: &Path) -> Result<Self> {
        let host = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        let memo = scratch("linux")?.join(format!("kvm-{}", host.trim()));
        if !memo.exists() {
            let trial =
                Machine { kernel, engine: Self::Kvm, cpus: 1, job_limit: 1, boot_limit: 10 };
            let boot = trial.boot(&[], &mut std::io::sink());
            let works = boot.is_ok_and(|boot| !boot.hung && !boot.log.is_empty());
            if !works {
                eprintln!("Linux does not boot under KVM here, so its CPUs are emulated");
            }
            fs::write(&memo, works.to_string())?;
        }
        Ok(if fs::read_to_string(memo)? == "true" { Self::Kvm } else { Self::Emulator })
    }

    /// The boot options that say how fast the guest's clocks run, where Linux cannot measure that.
    fn clock_rates(self) -> String {
        let kilohertz = if self == Self::Counter { 1_000_000 } else { host_kilohertz() };
        let apic = if self == Self::Emulator { " apic_1ghz" } else { "" };
        format!("tsc_early_khz={kilohertz}{apic}")
    }

    fn arguments(self) -> &'static str {
        match self {
            Self::Kvm => "-accel kvm -cpu host",
            Self::Emulator => "-accel tcg -cpu Nehalem",
            Self::Counter => "-accel tcg -cpu Nehalem -icount shift=0,sleep=off",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Machine<'a> {
    pub kernel: &'a Path,
    pub engine: Engine,
    pub cpus: u8,
    /// The seconds that one job may take, by the guest's clock.
    pub job_limit: u32,
    /// The seconds that QEMU may take, for a guest that hangs.
    pub boot_limit: u32,
}

/// What a boot left behind.
pub struct Boot {
    /// The kernel's log.
    pub log: String,
    /// Whether QEMU was ended for taking too long.
    pub hung: bool,
}

/// How one job ended.
pub struct Ending {
    pub status: u8,
    pub output: String,
}

impl fmt::Display for Ending {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}status {}", self.output, self.status)
    }
}

impl Machine<'_> {
    /// Runs `jobs` in turn, and copies their output to `output` as it comes.
    pub fn boot(&self, jobs: &[Job], output: &mut impl Write) -> Result<Boot> {
        let dir = tempfile::tempdir_in(scratch("linux")?)?;
        let archive = guest::pack(dir.path(), jobs, self.job_limit)?;
        let mut qemu = self.command(dir.path(), &archive)?.spawn().context("starting QEMU")?;
        let copied = forward(qemu.stdout.take().context("QEMU's output")?, output);
        let status = qemu.wait()?;
        copied?;
        let hung = status.code() == Some(TIMED_OUT.into());
        let complaints = fs::read_to_string(dir.path().join("errors"))?;
        ensure!(hung || status.success(), "QEMU ended with {status}:\n{complaints}");
        let log = String::from_utf8_lossy(&fs::read(dir.path().join("log"))?).replace('\r', "");
        fs::write(last_log()?, &log)?;
        Ok(Boot { log, hung })
    }

    /// Runs `jobs`, and returns how each ended and the kernel's log. Fails unless the kernel was
    /// sound to the end.
    pub fn run(&self, jobs: &[Job]) -> Result<(Vec<Ending>, String)> {
        let mut output = Vec::new();
        let boot = self.boot(jobs, &mut output)?;
        let statuses = boot.statuses().with_context(|| match jobs.get(boot.ended().count()) {
            Some(job) => format!("the kernel failed at or before {job}"),
            None => "the kernel failed".to_owned(),
        })?;
        let output = String::from_utf8_lossy(&output);
        let endings: Vec<Ending> = (statuses.into_iter().zip(output.split(SEPARATOR)))
            .map(|(status, output)| Ending { status, output: output.to_owned() })
            .collect();
        ensure!(endings.len() == jobs.len(), "{} of {} jobs ran", endings.len(), jobs.len());
        Ok((endings, boot.log))
    }

    fn command(&self, dir: &Path, archive: &Path) -> Result<Command> {
        let mut qemu = limited(self.boot_limit, QEMU);
        qemu.current_dir(dir).args(self.engine.arguments().split(' '));
        qemu.args(["-nodefaults", "-nic", "none", "-display", "none", "-no-reboot", "-m", "1G"]);
        // Without ACPI, Linux finds one CPU in each socket.
        qemu.args(["-smp", &format!("{0},sockets={0}", self.cpus)]);
        qemu.args(["-serial", "file:log", "-serial", "stdio"]);
        qemu.arg("-append").arg(format!("{COMMAND_LINE} {}", self.engine.clock_rates()));
        qemu.arg("-kernel").arg(self.kernel).arg("-initrd").arg(archive);
        qemu.stdout(Stdio::piped()).stderr(File::create(dir.join("errors"))?);
        Ok(qemu)
    }
}

#[cfg(target_arch = "x86_64")]
fn host_kilohertz() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    let now = || (std::time::Instant::now(), unsafe { std::arch::x86_64::_rdtsc() });
    let mut rates = [(); 5].map(|()| {
        let (start, first) = now();
        std::thread::sleep(std::time::Duration::from_millis(10));
        let (end, last) = now();
        (last.wrapping_sub(first) as f64 / (end - start).as_secs_f64() / 1000.0) as u64
    });
    rates.sort_unstable();
    rates[rates.len() / 2]
}

#[cfg(not(target_arch = "x86_64"))]
fn host_kilohertz() -> u64 {
    unreachable!("the command refuses other hosts")
}

/// Copies without waiting for the end of a line.
fn forward(mut from: impl Read, to: &mut impl Write) -> std::io::Result<()> {
    let mut buffer = [0; 4096];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            length => to.write_all(&buffer[..length]).and_then(|()| to.flush())?,
        }
    }
}

fn last_log() -> Result<PathBuf> {
    Ok(scratch("linux")?.join("last-boot.log"))
}

impl Boot {
    /// The log from the kernel's first warning on, if there is one.
    pub fn warning(&self) -> Option<&str> {
        const MARKS: [&str; 6] =
            ["WARNING:", "BUG:", "INFO:", "Oops", "Call Trace:", "Kernel panic"];
        let mut start = 0;
        let mut running = false;
        for line in self.log.split_inclusive('\n') {
            // Linux logs a missing device as an error, and the final reboot as an emergency.
            let is_error =
                running && ["<0>", "<1>", "<2>", "<3>"].iter().any(|l| line.starts_with(l));
            if is_error || MARKS.iter().any(|mark| line.contains(mark)) {
                return Some(&self.log[start..]);
            }
            running = (running || line.contains("init: starting ")) && !line.contains(FINISHED);
            start += line.len();
        }
        None
    }

    /// The status of each job. Fails if the kernel warned, or did not get to the end.
    pub fn statuses(&self) -> Result<Vec<u8>> {
        if let Some(warning) = self.warning() {
            bail!("the kernel warned:\n{warning}");
        }
        if !self.log.contains(FINISHED) {
            let how = if self.hung { "hung" } else { "stopped" };
            bail!("the kernel {how}; its log is {}", last_log()?.display());
        }
        Ok(self.ended().collect())
    }

    fn ended(&self) -> impl Iterator<Item = u8> {
        self.log.lines().filter_map(|line| line.split_once("init: status ")?.1.parse().ok())
    }
}
