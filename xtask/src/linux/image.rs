//! Configuring and building a kernel, and keeping each one until its inputs change.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::tree::{self, PORT};
use crate::dist::{self, Library};
use crate::shell::{limited, read, root, run, scratch};

/// A configuration. The kernels that have the same one share nearly all their objects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Profile {
    Debug,
    Bench,
}

/// Whose futex a kernel has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Futex {
    Stock,
    Kfutex,
}

impl Profile {
    fn name(self) -> &'static str {
        if self == Self::Debug { "debug" } else { "bench" }
    }
}

impl Futex {
    pub fn name(self) -> &'static str {
        if self == Self::Stock { "stock" } else { "kfutex" }
    }
}

/// The contents of each file that goes in the port's folder of the tree, by name.
type Files = BTreeMap<PathBuf, Vec<u8>>;

/// Returns the path of the kernel, which is built first if need be.
pub fn build(profile: Profile, futex: Futex) -> Result<PathBuf> {
    let dir = scratch("linux")?;
    let lock = File::create(dir.join("build.lock"))?;
    lock.lock()?;

    let (config, files) = (configuration(profile, futex)?, port_files(profile, futex)?);
    let mut hasher = DefaultHasher::new();
    (tree::version()?, include_str!("tree.rs"), &config, &files).hash(&mut hasher);
    let inputs = hasher.finish().to_string();
    let name = format!("{}-{}", profile.name(), futex.name());
    let (image, stamp) = (dir.join(format!("vmlinux-{name}")), dir.join(format!("{name}.inputs")));
    if image.exists() && fs::read_to_string(&stamp).is_ok_and(|old| old == inputs) {
        return Ok(image);
    }

    let source = tree::prepare()?;
    for (file, contents) in &files {
        tree::update(&source.join(PORT).join(file), contents)?;
    }
    let objects = scratch(&format!("linux/{}", profile.name()))?;
    configure(&source, &objects, &config)?;
    compile(make(&source, &objects), &name)?;
    check_objects(&objects, futex)?;
    // A boot may be reading the old image.
    fs::rename(objects.join("vmlinux"), &image)?;
    fs::write(stamp, inputs)?;
    Ok(image)
}

fn configuration(profile: Profile, futex: Futex) -> Result<String> {
    let part = |name| fs::read_to_string(root().join(format!("ports/linux/config/{name}.config")));
    let port = match (futex, profile) {
        (Futex::Stock, _) => "",
        (Futex::Kfutex, Profile::Bench) => "CONFIG_KFUTEX=y\n",
        (Futex::Kfutex, Profile::Debug) => "CONFIG_KFUTEX=y\nCONFIG_KFUTEX_TESTKIT=y\n",
    };
    Ok(part("base")? + &part(profile.name())? + port)
}

/// The glue, and what it takes from the C package. A stock kernel reads only the `Kconfig`.
fn port_files(profile: Profile, futex: Futex) -> Result<Files> {
    let glue = root().join("ports/linux/glue");
    let mut paths = vec![glue.join("Kconfig")];
    if futex == Futex::Kfutex {
        for entry in fs::read_dir(glue)? {
            paths.push(entry?.path());
        }
        let headers = root().join("capi/include");
        paths.extend(["kfutex.h", "kfutex_testkit.h"].map(|file| headers.join(file)));
        let target = dist::targets::named("x86_64")?;
        paths.push(dist::library(target, Library::Pi)?);
        if profile == Profile::Debug {
            paths.push(dist::library(target, Library::Testkit)?);
        }
    }
    let load = |path: &PathBuf| {
        let contents = fs::read(path).with_context(|| format!("reading {}", path.display()))?;
        Ok((path.file_name().unwrap_or_default().into(), contents))
    };
    paths.iter().map(load).collect()
}

fn make(source: &Path, objects: &Path) -> Command {
    let mut make = limited(7200, "make");
    make.current_dir(source).arg(format!("O={}", objects.display()));
    make
}

/// Turns on what `config` names, and whatever that selects.
fn configure(source: &Path, objects: &Path, config: &str) -> Result<()> {
    let wanted = objects.join("wanted.config");
    fs::write(&wanted, config)?;
    run(make(source, objects).args(["--silent", "allnoconfig"]).env("KCONFIG_ALLCONFIG", wanted))?;
    let granted = fs::read_to_string(objects.join(".config"))?;
    for line in config.lines().filter(|line| line.starts_with("CONFIG_")) {
        ensure!(granted.lines().any(|found| found == line), "Kconfig refused {line}");
    }
    Ok(())
}

/// Runs `make`, and says every few seconds how far it is.
fn compile(mut make: Command, name: &str) -> Result<()> {
    eprintln!("building Linux ({name}): a first build takes minutes, and makes about 1,200 files");
    make.arg(format!("--jobs={}", std::thread::available_parallelism()?)).arg("vmlinux");
    let mut make = make.stdout(Stdio::piped()).spawn().context("starting make")?;
    let (start, mut due) = (Instant::now(), Duration::ZERO);
    let steps = BufReader::new(make.stdout.take().context("make's output")?).lines();
    for (count, step) in steps.enumerate() {
        let (step, elapsed) = (step?, start.elapsed());
        if elapsed >= due && step.starts_with("  ") {
            eprintln!("{:>5} s {count:>5} files {step}", elapsed.as_secs());
            due = elapsed + Duration::from_secs(10);
        }
    }
    let status = make.wait()?;
    ensure!(status.success(), "make ended with {status}");
    eprintln!("built in {} s", start.elapsed().as_secs());
    Ok(())
}

/// Fails unless the kernel was linked from the chosen futex's objects, and none of the other's.
fn check_objects(objects: &Path, futex: Futex) -> Result<()> {
    let linked = read(limited(60, "ar").current_dir(objects).args(["t", "vmlinux.a"]))?;
    for (owner, folder) in [(Futex::Stock, "kernel/futex"), (Futex::Kfutex, PORT)] {
        let count = linked.lines().filter(|path| Path::new(path).starts_with(folder)).count();
        let name = futex.name();
        ensure!(
            (count > 0) == (owner == futex),
            "the {name} kernel has {count} objects of {folder}"
        );
    }
    Ok(())
}
