//! From Rust's static library to one that a C kernel can link.
//!
//! Rust's holds hundreds of the compiler's helpers, which can clash with the kernel's. So each
//! member here is linked in advance, and keeps only the symbols that it is there for.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::header::{self, ENABLE, SETTINGS};
use super::{Library, Target};
use crate::shell::run;

const SCRIPT: &str =
    "SECTIONS { /DISCARD/ : { *(.eh_frame .gcc_except_table* .llvm* .comment .debug*) } }";

/// Writes `library` to `archive`, from the static library `rusts`.
pub fn prelink(target: &Target, library: Library, rusts: &Path, archive: &Path) -> Result<()> {
    let dir = tempfile::tempdir()?;
    std::fs::write(dir.path().join("prelink.ld"), SCRIPT)?;
    let (features, mut rest): (Vec<String>, Vec<String>) =
        header::exports(library)?.into_iter().partition(|name| name.starts_with(ENABLE));
    if library != Library::Testkit {
        rest.push(SETTINGS.to_owned());
    }
    let mut members = vec![member(target, dir.path(), library.name(), rusts, &rest)?];
    // A member is linked only if it is used, so a feature's hooks are needed only then.
    for feature in features {
        members.push(member(target, dir.path(), &feature, rusts, std::slice::from_ref(&feature))?);
    }
    let fresh = dir.path().join("fresh.a");
    run(target.tool("ar").arg("rcsD").arg(&fresh).args(members))?;
    // An archive that has not changed keeps its time, so that kernels are not linked again.
    let bytes = std::fs::read(fresh)?;
    if std::fs::read(archive).ok().is_none_or(|old| old != bytes) {
        std::fs::write(archive, bytes)?;
    }
    Ok(())
}

fn member(
    target: &Target,
    dir: &Path,
    name: &str,
    rusts: &Path,
    symbols: &[String],
) -> Result<PathBuf> {
    let object = dir.join(name).with_extension("o");
    let mut ld = target.tool("ld");
    ld.args(["-m", target.emulation]);
    ld.args(["--relocatable", "--gc-sections", "--script"]).arg(dir.join("prelink.ld"));
    ld.args(symbols.iter().map(|symbol| format!("--require-defined={symbol}")));
    run(ld.arg(rusts).arg("-o").arg(&object))?;
    let mut objcopy = target.tool("objcopy");
    objcopy.args(symbols.iter().map(|symbol| format!("--keep-global-symbol={symbol}")));
    // This drops the imports of discarded code. The names of functions stay, for backtraces.
    objcopy.args(["--strip-unneeded", "--wildcard", "--keep-symbol=_ZN*", "--keep-symbol=_R*"]);
    run(objcopy.arg(&object))?;
    Ok(object)
}
