//! The package for C and C++ kernels.

pub mod header;
mod prelink;
pub mod targets;

use std::path::{Path, PathBuf};

use anyhow::Result;

pub use self::targets::Target;
use crate::shell::{self, limited, root, scratch};

#[derive(clap::Args)]
pub struct Args {
    /// Build for this target alone: x86_64, x86_64-pie, i686, aarch64, riscv64-lp64, riscv64-lp64d or
    /// riscv32. It may be repeated
    #[arg(long, value_parser = targets::named)]
    target: Vec<&'static Target>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Library {
    Barebones,
    Linux,
    Pi,
    Testkit,
}

impl Library {
    pub const ALL: [Self; 4] = [Self::Barebones, Self::Linux, Self::Pi, Self::Testkit];
    /// Those of which a kernel links one.
    pub const KERNELS: [Self; 3] = [Self::Barebones, Self::Linux, Self::Pi];

    /// Its name for the linker's `-l`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Barebones => "kfutex_barebones",
            Self::Linux => "kfutex",
            Self::Pi => "kfutex_pi",
            Self::Testkit => "kfutex_testkit",
        }
    }

    /// The feature of `kfutex-capi` that builds it.
    pub fn feature(self) -> &'static str {
        match self {
            Self::Barebones => "",
            Self::Linux => "linux",
            Self::Pi => "pi",
            Self::Testkit => "testkit",
        }
    }

    /// Whether it has all the functions of `other`.
    pub fn includes(self, other: Self) -> bool {
        other == self || (other < self && self != Self::Testkit)
    }

    /// Where the package has it.
    pub fn path(self, target: &Target) -> Result<PathBuf> {
        Ok(scratch(&format!("dist/lib/{}", target.name))?.join(format!("lib{}.a", self.name())))
    }
}

pub fn run(args: &Args) -> Result<()> {
    let package = package(if args.target.is_empty() { &targets::ALL } else { &args.target })?;
    eprintln!("wrote {}, and the same files beside it", package.display());
    Ok(())
}

/// Builds the package for `targets` under target/dist, and returns its tar file.
pub fn package(targets: &[&Target]) -> Result<PathBuf> {
    targets.iter().try_for_each(|target| target.install_tools())?;
    in_parallel(targets, |target| {
        eprintln!("building the libraries for {}", target.name);
        Library::ALL.into_iter().try_for_each(|it| library(target, it).map(drop))
    })?;
    let dist = scratch("dist")?;
    let mut files: Vec<PathBuf> =
        targets.iter().map(|target| Path::new("lib").join(target.name)).collect();
    for source in FILES.map(Path::new) {
        shell::run(limited(60, "cp").arg("-Rp").arg(source).arg(&dist))?;
        files.extend(source.file_name().map(PathBuf::from));
    }
    let tar = dist.join(concat!("kfutex-", env!("CARGO_PKG_VERSION"), ".tar.gz"));
    let mut pack = limited(120, "tar");
    pack.current_dir(&dist).args(["--transform=s,^,kfutex/,", "-czf"]).arg(&tar);
    shell::run(pack.args(files))?;
    Ok(tar)
}

/// What the package holds beside the libraries.
const FILES: [&str; 9] = [
    "capi/include",
    "capi/examples",
    "capi/package/kfutex.mk",
    "capi/package/kfutex.cmake",
    "capi/package/meson.build",
    "capi/package/meson_options.txt",
    "docs/c.md",
    "LICENSE-APACHE",
    "LICENSE-MIT",
];

/// Builds one library of the package, and returns its path. The headers are in capi/include.
pub fn library(target: &Target, library: Library) -> Result<PathBuf> {
    target.install_tools()?;
    let dir = scratch(&format!("capi/{}", target.name))?;
    let mut cargo = target.cargo()?;
    static_library(&mut cargo, library.feature(), &dir);
    if matches!(library, Library::Barebones | Library::Testkit) {
        cargo.args(["--", "-Copt-level=z"]);
    }
    shell::run(&mut cargo)?;
    let rusts = dir.join(target.folder()).join(STATIC_LIBRARY);
    let archive = library.path(target)?;
    // Prelinking takes seconds, and depends only on that file and on this program.
    let times = [&rusts, &std::env::current_exe()?].map(|it| it.metadata()?.modified());
    let (stamp, inputs) = (dir.join(library.name()).with_extension("stamp"), format!("{times:?}"));
    if !archive.exists() || std::fs::read_to_string(&stamp).ok().as_ref() != Some(&inputs) {
        prelink::prelink(target, library, &rusts, &archive)?;
        std::fs::write(stamp, inputs)?;
    }
    Ok(archive)
}

/// What [`static_library`] writes, within the target's folder.
pub const STATIC_LIBRARY: &str = "release/libkfutex_capi.a";

/// Has a `cargo rustc` build the C interface with `features`, under `dir`.
pub fn static_library(cargo: &mut std::process::Command, features: &str, dir: &Path) {
    cargo.current_dir(root().join("capi")).args(["--quiet", "--release", "--crate-type=staticlib"]);
    cargo.args(["--features", features, "--target-dir"]).arg(dir);
    cargo.env("CARGO_PROFILE_RELEASE_PANIC", "abort").env("CARGO_PROFILE_RELEASE_LTO", "fat");
    cargo.env("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "1");
}

/// Does `work` for each of `items`, on as many threads as there are CPUs.
pub fn in_parallel<T: Sync>(items: &[T], work: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
    let next = std::sync::atomic::AtomicUsize::new(0);
    let take = || items.get(next.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
    let cpus = std::thread::available_parallelism()?.get();
    std::thread::scope(|scope| {
        let serve = || std::iter::from_fn(take).try_for_each(&work);
        let threads: Vec<_> = (0..cpus).map(|_| scope.spawn(serve)).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a worker panicked"))
    })
}
