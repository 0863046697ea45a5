//! What the headers declare. They decide what each library exports and may import.

use anyhow::Result;

use super::Library;
use crate::shell::root;

pub const HOOK: &str = "kfutex_kernel_";
pub const ENABLE: &str = "kfutex_enable_";
/// The one export that no header declares. It tells the test kit what the kernel chose.
pub const SETTINGS: &str = "kfutex_private_settings";

pub struct Function {
    pub name: String,
    /// The smallest library that has it, or can need it.
    pub library: Library,
    /// The `kfutex_enable_*` of its section, if that has one.
    pub feature: Option<String>,
}

/// Every function of both headers, hooks included, in order.
pub fn functions() -> Result<Vec<Function>> {
    let mut functions = Vec::new();
    for (file, mut library) in
        [("kfutex.h", Library::Barebones), ("kfutex_testkit.h", Library::Testkit)]
    {
        let mut feature = None;
        for line in std::fs::read_to_string(root().join("capi/include").join(file))?.lines() {
            if let Some(heading) = line.strip_prefix("/* ==== Part ") {
                let parts = Library::KERNELS.into_iter().zip(['1', '2', '3']);
                library =
                    parts.fold(
                        library,
                        |found, (part, digit)| {
                            if heading.starts_with(digit) { part } else { found }
                        },
                    );
                feature = None;
            } else if line.starts_with("/* ---- ") {
                feature = None;
            } else if let Some(name) = declared(line) {
                if name.starts_with(ENABLE) {
                    feature = Some(name.to_owned());
                }
                functions.push(Function {
                    name: name.to_owned(),
                    library,
                    feature: feature.clone(),
                });
            }
        }
    }
    Ok(functions)
}

/// The function whose declaration starts on `line`.
fn declared(line: &str) -> Option<&str> {
    let (start, _) = line.split_once('(').filter(|_| line.starts_with(char::is_alphabetic))?;
    start.rsplit([' ', '*']).next().filter(|name| name.starts_with("kfutex_"))
}

/// The functions that `library` defines.
pub fn exports(library: Library) -> Result<Vec<String>> {
    let is_exported = |it: &Function| library.includes(it.library) && !it.name.starts_with(HOOK);
    Ok(functions()?.into_iter().filter(is_exported).map(|it| it.name).collect())
}
