//! `capi/src/abi.rs`, which is generated from the headers so that the Rust cannot drift from them.

use std::fmt::Write;

use anyhow::{Result, ensure};

use crate::debian;
use crate::dist::Library;
use crate::dist::header::{self, HOOK};
use crate::shell::{limited, read, root, run, scratch};

const START: &str = "//! The headers, in Rust. `cargo xtask c bindings --update` writes this file.

#![allow(non_camel_case_types)]
";

/// Fails if the file is out of date, or writes it.
pub fn check(update: bool) -> Result<()> {
    let (path, fresh) = (root().join("capi/src/abi.rs"), generate()?);
    if update {
        return Ok(std::fs::write(path, fresh)?);
    }
    let is_current = std::fs::read_to_string(path)? == fresh;
    ensure!(is_current, "the headers have changed: run `cargo xtask c bindings --update`");
    Ok(())
}

fn generate() -> Result<String> {
    // It needs the library and the headers of clang, but does not depend on them.
    debian::install(&["bindgen", "clang"])?;
    let mut bindgen = limited(60, "/usr/bin/bindgen");
    bindgen.args(["--use-core", "--ctypes-prefix=core::ffi", "--size_t-is-usize"]);
    bindgen.args(["--no-layout-tests", "--no-doc-comments", "--no-derive-debug"]);
    bindgen.args(["--disable-header-comment", "--no-recursive-allowlist"]);
    bindgen.args(["--allowlist-function=kfutex_.*", "--allowlist-type=kfutex_.*"]);
    // It would take the type of this one for `i32`.
    bindgen.args(["--allowlist-var=KFUTEX_.*", "--blocklist-item=KFUTEX_FOREVER"]);
    let declarations =
        read(bindgen.args(["capi/include/kfutex_testkit.h", "--", "-ffreestanding"]))?;
    let block = "\nunsafe extern \"C\" {\n";
    let declarations = declarations.replace("\nextern \"C\" {\n", block);
    let mut text = format!("{START}\n{declarations}").replace("::core::option::", "");
    while let Some(joint) = text.find(&format!(";\n}}{block}")) {
        text.replace_range(joint..joint + 3 + block.len(), ";\n");
    }

    text.push_str(
        "\n// Each pair is a declaration and its definition, which must have one type.\n",
    );
    for library in Library::ALL {
        if library != Library::Barebones {
            writeln!(text, "#[cfg(feature = {:?})]", library.feature())?;
        }
        text.push_str("const _: () = {\n");
        for function in header::functions()? {
            if function.library == library && !function.name.starts_with(HOOK) {
                writeln!(text, "let _ = [{0}, crate::{0}];", function.name)?;
            }
        }
        text.push_str("};\n");
    }
    let file = scratch("c")?.join("abi.rs");
    std::fs::write(&file, text)?;
    run(limited(60, "rustfmt").args(["--edition=2024", "--config-path=rustfmt.toml"]).arg(&file))?;
    Ok(std::fs::read_to_string(file)?)
}
