//! A copy of the tree in which every mutant waits behind a switch.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::Mutant;
use crate::shell::{root, scratch};

/// The environment variable that names the mutant to switch on.
pub const SWITCH: &str = "KFUTEX_MUTANT";

/// The new text of some files.
pub type Files = BTreeMap<PathBuf, String>;

impl Mutant {
    fn path(&self) -> PathBuf {
        root().join("src").join(self.site.0)
    }

    /// Where the pattern is in `text`, the mutant's file.
    fn find(&self, text: &str) -> Result<Range<usize>> {
        let Self { name, site: (file, function), pattern, .. } = self;
        let is_in_function = |start: &usize| {
            let signature = text[..*start].rsplit_once("fn ").map_or("", |(_, rest)| rest);
            signature.split(['(', '<']).next() == Some(function)
        };
        let starts = text.match_indices(pattern).map(|(start, _)| start);
        let starts: Vec<_> = starts.filter(is_in_function).collect();
        let count = starts.len();
        ensure!(count == 1, "{name}: `{pattern}` occurs {count} times in `{function}` of {file}");
        Ok(starts[0]..starts[0] + pattern.len())
    }
}

/// The library's files with each pattern turned into a choice between itself and its replacement.
pub fn with_switches(mutants: &[&Mutant]) -> Result<Files> {
    let (mut files, mut stale) = (Files::new(), Vec::new());
    let mut insertions = Vec::new();
    for mutant in mutants {
        let (path, Mutant { name, replacement, .. }) = (mutant.path(), mutant);
        let text = fs::read_to_string(&path).with_context(|| path.display().to_string())?;
        match mutant.find(&text) {
            Ok(Range { start, end }) => {
                let choice = format!("(if crate::is_on({name:?}) {{ {replacement} }} else {{ ");
                insertions.push((path.clone(), start, Reverse(end), choice));
                insertions.push((path.clone(), end, Reverse(end), " })".to_owned()));
            }
            Err(why) => stale.push(why.to_string()),
        }
        files.insert(path, text);
    }
    ensure!(stale.is_empty(), "xtask/src/mutants is out of date:\n{}", stale.join("\n"));

    // From the back, so that the positions stay true, and inner patterns before outer ones.
    insertions.sort();
    for (path, position, _, insertion) in insertions.into_iter().rev() {
        files.entry(path).or_default().insert_str(position, &insertion);
    }
    let library = root().join("src/lib.rs");
    let text = format!(
        "#![allow(warnings)]
        {}
        fn is_on(mutant: &str) -> bool {{
            extern crate std;
            static NAME: std::sync::OnceLock<std::string::String> = std::sync::OnceLock::new();
            NAME.get_or_init(|| std::env::var({SWITCH:?}).unwrap_or_default()) == mutant
        }}",
        fs::read_to_string(&library)?
    );
    files.insert(library, text);
    Ok(files)
}

/// Brings the copy of the tree up to date, with `files` in place of the originals.
pub fn copy_tree(files: &Files) -> Result<PathBuf> {
    let tree = scratch("mutants")?;
    copy(root(), &tree, files)?;
    Ok(tree)
}

fn copy(from: &Path, to: &Path, files: &Files) -> Result<()> {
    fs::create_dir_all(to)?;
    for path in sources(to)? {
        if !from.join(path.strip_prefix(to)?).exists() {
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
        }
    }
    for path in sources(from)? {
        let copied = to.join(path.strip_prefix(from)?);
        if path.is_dir() {
            copy(&path, &copied, files)?;
            continue;
        }
        let bytes =
            files.get(&path).map_or_else(|| fs::read(&path), |text| Ok(text.clone().into()))?;
        // A file that has not changed keeps its time, so that cargo keeps its build.
        if fs::read(&copied).ok().as_ref() != Some(&bytes) {
            fs::write(copied, bytes)?;
        }
    }
    Ok(())
}

/// What is in `dir`, but for builds and history.
fn sources(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut paths =
        fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| !path.ends_with("target") && !path.ends_with(".git"));
    Ok(paths)
}
