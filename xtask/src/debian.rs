//! Installing the Debian packages that a command needs.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{limited, read, run};

/// Installs those of `packages` that are absent, through `sudo` unless run as root.
pub fn install(packages: &[&str]) -> Result<()> {
    let missing: Vec<&str> = packages.iter().copied().filter(|name| !installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("installing {}", missing.join(" "));
    run(apt_get()?.arg("update"))
        .and_then(|()| run(apt_get()?.args(["install", "--no-install-recommends"]).args(&missing)))
        .with_context(|| format!("these Debian packages are needed: {}", missing.join(" ")))
}

/// Unpacks `packages` into the new `folder` without installing them, each at a version that starts
/// with `series`.
pub fn unpack(packages: &[&str], series: &str, folder: &Path) -> Result<()> {
    run(apt_get()?.arg("update"))?;
    let staging = tempfile::tempdir_in(folder.parent().context("a folder with no parent")?)?;
    let files = staging.path().join("files");
    for package in packages {
        let versions = read(limited(60, "apt-cache").args(["madison", package]))?;
        let version = versions.split('|').map(str::trim).find(|field| field.starts_with(series));
        let version = version.with_context(|| format!("Debian has no {package} {series}"))?;
        let mut download = limited(600, "apt-get");
        download.current_dir(&staging).args(["-qq", "download"]);
        run(download.arg(format!("{package}={version}")))?;
    }
    for archive in std::fs::read_dir(&staging)?.collect::<Result<Vec<_>, _>>()? {
        run(limited(120, "dpkg-deb").arg("--extract").arg(archive.path()).arg(&files))?;
    }
    // Last, so that the folder is either whole or absent.
    Ok(std::fs::rename(files, folder)?)
}

fn installed(package: &str) -> bool {
    limited(30, "dpkg-query")
        .args(["--show", "--showformat=${db:Status-Status}", package])
        .output()
        .is_ok_and(|output| output.stdout == b"installed")
}

fn apt_get() -> Result<Command> {
    let is_root = read(limited(30, "id").arg("-u"))?.trim() == "0";
    // `sudo` goes outside the time limit, so that it can still ask for a password.
    let mut command = Command::new(if is_root { "env" } else { "sudo" });
    command.args(["DEBIAN_FRONTEND=noninteractive", "timeout", "600", "apt-get", "-qq", "-y"]);
    Ok(command)
}
