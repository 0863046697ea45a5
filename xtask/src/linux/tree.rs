//! Debian's Linux source, unpacked under `target/linux`, with the port hooked in.
//!
//! Linux is GPL, so nothing here quotes it: its files only gain lines of ours. Those that change
//! its futex are conditional on `CONFIG_KFUTEX`, so one tree builds both kernels.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::debian;
use crate::shell::{limited, read, run, scratch};

const PACKAGE: &str = "linux-source-6.12";
const TOOLS: [&str; 8] =
    ["make", "gcc", "libc6-dev", "flex", "bison", "bc", "libelf-dev", "xz-utils"];

/// Where the port's files go.
pub const PORT: &str = "kernel/kfutex";

/// Each file, and what is added at its end.
const APPENDED: [(&str, &str); 6] = [
    ("init/Kconfig", "source \"kernel/kfutex/Kconfig\"\n"),
    (
        "kernel/Makefile",
        "ifdef CONFIG_KFUTEX\nobj-y := $(filter-out futex/,$(obj-y)) kfutex/\nendif\n",
    ),
    // Only TCP uses this file, and in some releases it does not link without the rest of TCP.
    (
        "net/core/Makefile",
        "ifndef CONFIG_INET\nobj-y := $(filter-out request_sock.o,$(obj-y))\nendif\n",
    ),
    // A boot option that gives the rate of QEMU's APIC timer. Linux otherwise measures it, and if
    // the host pauses QEMU meanwhile, gets it wrong or goes without precise timers.
    (
        "arch/x86/kernel/apic/apic.c",
        "static int __init port_apic_rate(char *unused)\n\
         { lapic_timer_period = NSEC_PER_SEC / HZ; return 0; }\n\
         early_param(\"apic_1ghz\", port_apic_rate);\n",
    ),
    // The scheduler calls this when a task's priority is set. The port's takes over the name.
    (
        "kernel/locking/Makefile",
        "ifdef CONFIG_KFUTEX\n\
         CFLAGS_rtmutex_api.o += -Drt_mutex_adjust_pi=replaced_by_kfutex_adjust_pi\n\
         endif\n",
    ),
    (
        "include/linux/futex.h",
        "#ifdef CONFIG_KFUTEX\n\
         void port_task_created(struct task_struct *task);\n\
         #define futex_init_task(task) (futex_init_task(task), port_task_created(task))\n\
         #endif\n",
    ),
];

/// The version of the source, which is installed if it is absent.
pub fn version() -> Result<String> {
    debian::install(&[PACKAGE])?;
    read(limited(30, "dpkg-query").args(["--show", "--showformat=${Version}", PACKAGE]))
}

/// Unpacks and changes the source if need be, and returns its folder.
pub fn prepare() -> Result<PathBuf> {
    debian::install(&TOOLS)?;
    let tree = unpack()?;
    for (file, lines) in APPENDED {
        change(&tree.join(file), |text| Ok(format!("{text}{lines}")))?;
    }
    change(&tree.join("include/linux/sched.h"), |text| {
        let (before, after) = text.split_once("futex_state;").context("no futex_state")?;
        Ok(format!("{before}futex_state;\n\tu64 kfutex[24];{after}"))
    })?;
    Ok(tree)
}

fn unpack() -> Result<PathBuf> {
    let (dir, version) = (scratch("linux")?, version()?);
    let (tree, stamp) = (dir.join("source"), dir.join("source.version"));
    if fs::read_to_string(&stamp).is_ok_and(|unpacked| unpacked == version) {
        return Ok(tree);
    }
    eprintln!("unpacking {PACKAGE} {version}");
    for old in
        ["source", "debug", "bench"].map(|old| dir.join(old)).iter().filter(|old| old.exists())
    {
        fs::remove_dir_all(old)?;
    }
    fs::create_dir(&tree)?;
    run(limited(900, "tar")
        .current_dir(&tree)
        .args(["--extract", "--strip-components=1"])
        .arg(format!("--file=/usr/src/{PACKAGE}.tar.xz")))?;
    fs::write(stamp, version)?;
    Ok(tree)
}

/// Makes `file` an edit of its original text, which is kept beside it.
fn change(file: &Path, edit: impl FnOnce(&str) -> Result<String>) -> Result<()> {
    let original = file.with_added_extension("stock");
    if !original.exists() {
        ensure!(file.exists(), "this Linux has no {}", file.display());
        fs::copy(file, &original)?;
    }
    let edited = edit(&fs::read_to_string(original)?);
    update(file, edited.with_context(|| format!("editing {}", file.display()))?.as_bytes())
}

/// Writes `file` unless it holds `contents` already, so that `make` rebuilds nothing for it.
pub fn update(file: &Path, contents: &[u8]) -> Result<()> {
    if !fs::read(file).is_ok_and(|old| old == contents) {
        fs::create_dir_all(file.parent().context("a file with no folder")?)?;
        fs::write(file, contents).with_context(|| format!("writing {}", file.display()))?;
    }
    Ok(())
}
