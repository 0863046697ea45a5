//! Linux's own futex selftests. They are GPL, so they exist under `target/` only.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::debian;
use crate::shell::{limited, run, scratch};

const PACKAGE: &str = "linux-source-6.12";

/// Unpacks the selftests if need be, and returns the folder of their sources and `run.sh`.
pub fn sources() -> Result<PathBuf> {
    let dir = scratch("selftests")?;
    let unpacked = dir.join("unpacked");
    if !unpacked.exists() {
        debian::install(&[PACKAGE, "xz-utils"])?;
        let from = format!("{PACKAGE}/tools/testing/selftests");
        run(limited(600, "tar")
            .current_dir(&dir)
            .args(["--extract", "--strip-components=4", "--wildcards"])
            .arg(format!("--file=/usr/src/{PACKAGE}.tar.xz"))
            .args([format!("{from}/futex"), format!("{from}/kselftest*.h")]))?;
        std::fs::write(unpacked, "")?;
    }
    Ok(dir.join("futex/functional"))
}

/// Compiles the selftest `name`, unchanged, to `output`. Its warnings are not ours to mend.
pub fn compile(compiler: &str, flags: &[&str], name: &str, output: &Path) -> Result<()> {
    run(limited(120, compiler)
        .current_dir(sources()?)
        .args(["-w", "-D_GNU_SOURCE", "-I../include", "-I../.."])
        .args(flags)
        .args([&format!("{name}.c"), "-lpthread", "-lrt", "-o"])
        .arg(output))
}
