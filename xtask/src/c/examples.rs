//! Builds the examples as a user would: from the unpacked package, outside the checkout.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::debian;
use crate::shell::{limited, read, run};

const HOST_PROGRAMS: [(&str, &str); 2] =
    [("threads", "joined thread 2\n"), ("continuations", "first: 0\nsecond: -110\n")];

/// Each build system, the folder that it builds in, and its commands.
const BUILDS: [(&str, &str, &[&str]); 3] = [
    ("Make", ".", &["make KFUTEX=subprojects/kfutex"]),
    ("CMake", "cmake", &["cmake -B cmake -DKFUTEX=subprojects/kfutex", "cmake --build cmake"]),
    ("Meson", "meson", &["meson setup meson", "meson compile -C meson"]),
];

pub fn check(package: &Path) -> Result<()> {
    debian::install(&["make", "cmake", "meson", "g++", "qemu-system-x86"])?;
    let project = tempfile::tempdir()?;
    let in_project = |line: &str| {
        let mut command = limited(120, "env");
        command.current_dir(project.path()).args(line.split(' '));
        command
    };
    run(&mut in_project("mkdir subprojects"))?;
    run(in_project("tar -C subprojects -xzf").arg(package))?;
    run(&mut in_project("cp -R subprojects/kfutex/examples/host/. ."))?;
    for (system, folder, commands) in BUILDS {
        for command in commands {
            let output = in_project(command).output()?;
            let log = [output.stdout, output.stderr].concat();
            ensure!(output.status.success(), "{command}:\n{}", String::from_utf8_lossy(&log));
        }
        for (program, expected) in HOST_PROGRAMS {
            let output = read(&mut in_project(&format!("{folder}/{program}")))?;
            ensure!(output == expected, "{program} from {system} printed {output:?}");
        }
        eprintln!("{system} built the C and C++ examples, and they ran");
    }
    run(&mut in_project("make --silent -C subprojects/kfutex/examples/baremetal run"))
}
