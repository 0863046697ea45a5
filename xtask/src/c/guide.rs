//! Compiles the headers alone, and the code in docs/c.md.

use anyhow::{Result, ensure};

use super::WARNINGS;
use crate::debian;
use crate::dist::{Library, targets};
use crate::shell::{limited, root, run, scratch};

const LANGUAGES: [(&str, &str); 2] = [("c", "-std=c11"), ("c++", "-std=c++17")];

pub fn check() -> Result<()> {
    debian::install(&["clang", "g++"])?;
    for compiler in ["gcc", "clang"] {
        for (language, standard) in LANGUAGES {
            let mut command = limited(60, compiler);
            command.args(WARNINGS).args(["-x", language, standard, "-ffreestanding"]);
            run(command.args(["-fsyntax-only", "capi/include/kfutex_testkit.h"]))?;
        }
    }

    // The blocks of one language are one file, in which each can use those before it.
    let (guide, dir) = (std::fs::read_to_string(root().join("docs/c.md"))?, scratch("c/guide")?);
    for ((language, standard), fence) in LANGUAGES.into_iter().zip(["```c\n", "```cpp\n"]) {
        let blocks = guide.split(fence).skip(1).filter_map(|rest| rest.split("```").next());
        let code: String = blocks.collect();
        ensure!(!code.is_empty(), "docs/c.md has no {language} code");
        std::fs::write(dir.join(language), code)?;
        let mut gcc = limited(60, "gcc");
        gcc.args(WARNINGS).args(["-Wno-unused-parameter", "-x", language, standard]);
        gcc.args(["-ffreestanding", "-Icapi/include", "-c"]).arg(dir.join(language));
        run(gcc.arg("-o").arg(dir.join(language).with_extension("o")))?;
    }

    // The guide defines every hook that it needs. What stays undefined is the reader's kernel.
    let (target, object) = (targets::PIE, dir.join("kernel.o"));
    let mut ld = target.tool("ld");
    ld.arg("--relocatable").arg(dir.join("c.o")).arg(Library::Testkit.path(target)?);
    run(ld.arg(Library::Pi.path(target)?).arg("-o").arg(&object))?;
    let mut missing = super::symbols::names(target, &object, &["--undefined-only"])?;
    missing.retain(|name| name.starts_with("kfutex_"));
    ensure!(missing.is_empty(), "the code in docs/c.md lacks {missing:?}");
    eprintln!("the headers and the guide's code compile");
    Ok(())
}
