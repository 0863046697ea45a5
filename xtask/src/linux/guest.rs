//! The programs that the guest runs, and the initial file system that holds them.

use std::fmt;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::shell::{limited, root, run, scratch};

// Not gcc-multilib, which conflicts with the cross compilers.
pub const PACKAGES: [&str; 6] =
    ["qemu-system-x86", "cpio", "gcc", "libc6-dev", "libc6-dev-i386", "lib32gcc-12-dev"];

/// The kind of a program.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Abi {
    X86_64,
    I386,
}

impl Abi {
    /// What the compiler needs to make a static program of this kind.
    pub fn flags(self) -> Vec<&'static str> {
        let mut flags = vec!["-static", "-O2", "-pthread"];
        if self == Self::I386 {
            flags.extend(["-m32", "-idirafter", "/usr/include/x86_64-linux-gnu"]);
        }
        flags
    }

    /// Where the program `name` of this kind is built. Its file name is its name in the guest.
    pub fn output(self, name: &str) -> Result<PathBuf> {
        let suffix = if self == Self::I386 { "-i386" } else { "" };
        Ok(scratch("linux/programs")?.join(format!("{name}{suffix}")))
    }

    /// Compiles one C file as the program `name`.
    pub fn compile(self, source: &Path, name: &str, flags: &[&str]) -> Result<PathBuf> {
        let output = self.output(name)?;
        // Another run may be reading the old one.
        let fresh = output.with_added_extension(std::process::id().to_string());
        run(limited(300, "gcc").args(self.flags()).args(flags).arg(source).arg("-o").arg(&fresh))?;
        fs::rename(fresh, &output)?;
        Ok(output)
    }

    /// Compiles one of the project's own C files, whose path starts at the root.
    pub fn compile_own(self, source: &str, name: &str) -> Result<PathBuf> {
        self.compile(&root().join(source), name, &["-Wall", "-Wextra", "-Werror"])
    }
}

/// A program on the host, and the arguments that it is given in the guest.
#[derive(Clone)]
pub struct Job {
    pub program: PathBuf,
    pub arguments: Vec<String>,
}

impl Job {
    /// `arguments` are separated by spaces.
    pub fn new(program: &Path, arguments: &str) -> Self {
        let arguments = arguments.split_whitespace().map(str::to_owned).collect();
        Self { program: program.to_owned(), arguments }
    }

    fn name(&self) -> String {
        self.program.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }
}

impl fmt::Display for Job {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.name())?;
        self.arguments.iter().try_for_each(|argument| write!(formatter, " {argument}"))
    }
}

/// Makes in `dir` an archive of `init`, the programs, and the list that `init.c` describes.
pub fn pack(dir: &Path, jobs: &[Job], seconds: u32) -> Result<PathBuf> {
    fs::create_dir(dir.join("bin"))?;
    fs::copy(Abi::X86_64.compile_own("ports/linux/guest/init.c", "init")?, dir.join("init"))?;
    let mut files = String::from("init\0jobs\0bin\0");
    let mut list = format!("{seconds}\0");
    for job in jobs {
        let path = format!("bin/{}", job.name());
        let copy = dir.join(&path);
        if !copy.exists() {
            fs::copy(&job.program, &copy).with_context(|| format!("copying {job}"))?;
            fs::set_permissions(copy, fs::Permissions::from_mode(0o755))?;
            files += &format!("{path}\0");
        }
        list += &format!("{}\0/{path}\0", job.arguments.len() + 1);
        list.extend(job.arguments.iter().flat_map(|argument| [argument, "\0"]));
    }
    fs::write(dir.join("jobs"), list)?;
    fs::write(dir.join("files"), files)?;
    let archive = dir.join("initramfs");
    run(limited(120, "cpio")
        .current_dir(dir)
        .args(["--create", "--format=newc", "--owner=0:0", "--null", "--quiet"])
        .stdin(File::open(dir.join("files"))?)
        .stdout(File::create(&archive)?))?;
    Ok(archive)
}
