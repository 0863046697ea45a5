//! One boot of the kernel.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

use crate::shell::limited;

const MEGABYTES: u32 = 256;
/// How the kernel's first line starts. What comes before it is the firmware's.
const BANNER: &[u8] = b"kernel: harts: ";
/// The status that `timeout` gives.
const TIMED_OUT: u8 = 124;

#[derive(Clone, Copy)]
pub struct Machine<'a> {
    pub kernel: &'a Path,
    pub harts: u8,
    pub time_limit: u32,
    pub slow_clock: u16,
    /// Whether the kernel checks its own hooks before it starts the program.
    pub testkit: bool,
}

impl Machine<'_> {
    /// QEMU's board needs a hart in every node.
    pub fn nodes(&self) -> u8 {
        self.harts.min(2)
    }

    /// Runs `program`, copies the console to `output`, and returns the program's status.
    pub fn run(
        &self,
        program: &Path,
        arguments: &[impl AsRef<str>],
        output: &mut impl Write,
    ) -> Result<u8> {
        let mut qemu = self.command();
        qemu.arg("-initrd").arg(program);
        qemu.args(["-append", &self.command_line(program, arguments)]);
        let mut qemu = (qemu.stdout(Stdio::piped()).spawn()).context("starting QEMU")?;
        let copied = copy_console(qemu.stdout.take().context("QEMU's output")?, output);
        let status = qemu.wait()?.code().context("QEMU was killed")? as u8;
        copied?;
        if status == TIMED_OUT {
            eprintln!("status {status}: the time limit is {} s", self.time_limit);
        }
        Ok(status)
    }

    fn command(&self) -> Command {
        let mut qemu = limited(self.time_limit, "qemu-system-riscv64");
        qemu.args(["-machine", "virt", "-nodefaults", "-display", "none"]);
        qemu.args(["-serial", "stdio", "-smp", &self.harts.to_string()]);
        qemu.args(["-m", &format!("{MEGABYTES}M")]);
        let (harts, nodes) = (self.harts, self.nodes());
        for node in 0..nodes {
            let size = MEGABYTES / u32::from(nodes);
            let (first, last) = (node * harts / nodes, (node + 1) * harts / nodes - 1);
            qemu.arg("-object");
            qemu.arg(format!("memory-backend-ram,id=ram{node},size={size}M"));
            qemu.arg("-numa");
            qemu.arg(format!("node,memdev=ram{node},cpus={first}-{last}"));
        }
        qemu.arg("-kernel").arg(self.kernel);
        qemu
    }

    fn command_line(&self, program: &Path, arguments: &[impl AsRef<str>]) -> String {
        let program = program.to_string_lossy();
        let slow_clock = format!("--slow-clock={}", self.slow_clock);
        let words = (self.testkit.then_some("--testkit").into_iter())
            .chain([&slow_clock, program.as_ref()])
            .chain(arguments.iter().map(AsRef::as_ref))
            .map(|word| word.replace('\\', r"\\").replace(' ', r"\ "));
        words.collect::<Vec<_>>().join(" ")
    }
}

/// Copies what follows the kernel's banner, or everything if the kernel did not get that far.
fn copy_console(console: impl Read, output: &mut impl Write) -> std::io::Result<()> {
    let mut console = BufReader::new(console);
    let mut skipped = Vec::new();
    loop {
        let start = skipped.len();
        if console.read_until(b'\n', &mut skipped)? == 0 {
            return output.write_all(&skipped);
        }
        if skipped[start..].starts_with(BANNER) {
            return std::io::copy(&mut console, output).map(drop);
        }
    }
}
