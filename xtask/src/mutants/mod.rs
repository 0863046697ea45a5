//! Proof that the tests can fail: each chosen fault, put into a copy of the tree, fails its test.

mod list;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::loom;
use crate::shell::{limited, root, scratch};
use list::MUTANTS;

#[derive(clap::Args)]
pub struct Args {
    /// Only check that each pattern still occurs exactly once in its file
    #[arg(long)]
    check: bool,
    /// Try only the mutants whose name contains this
    filter: Option<String>,
}

/// One fault, and the test that must catch it.
struct Mutant {
    name: &'static str,
    /// Under `src/`.
    file: &'static str,
    pattern: &'static str,
    replacement: &'static str,
    catcher: Catcher,
}

impl Mutant {
    /// Its file in `tree`.
    fn path(&self, tree: &Path) -> PathBuf {
        tree.join("src").join(self.file)
    }

    /// The text of its file in `tree`, without and with the fault.
    fn texts(&self, tree: &Path) -> Result<(String, String)> {
        let Self { name, file, pattern, replacement, .. } = self;
        let sound = fs::read_to_string(self.path(tree)).with_context(|| format!("src/{file}"))?;
        let count = sound.matches(pattern).count();
        ensure!(count == 1, "{name}: `{pattern}` occurs {count} times in src/{file}");
        let broken = sound.replace(pattern, replacement);
        Ok((sound, broken))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Suite {
    Loom,
    /// The program `tests/NAME`.
    Tests(&'static str),
}

/// A test, by its suite and its name there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Catcher(Suite, &'static str);

impl Suite {
    fn build(self, tree: &Path) -> Result<PathBuf> {
        let mut cargo;
        match self {
            Self::Loom => {
                cargo = loom::cargo(tree, "test");
                // One short model runs for each build, so the build is what takes the time.
                cargo.args(["--profile=loom", "--config=profile.loom.opt-level=0"]);
            }
            Self::Tests(name) => {
                cargo = limited(900, env!("CARGO"));
                cargo.current_dir(tree).args([
                    "test",
                    "--quiet",
                    "--package=kfutex",
                    "--test",
                    name,
                ]);
                cargo.args(["--target-dir=target", "--config=profile.dev.debug=false"]);
            }
        }
        loom::build(&mut cargo)
    }
}

impl Catcher {
    /// Runs the test in `program`, and returns what it failed with, if it did.
    fn failure(self, tree: &Path, program: &Path) -> Result<Option<String>> {
        let prefix = if self.0 == Suite::Loom { loom::PREFIX } else { "" };
        let mut command = limited(300, program);
        command.current_dir(tree).env("RUST_BACKTRACE", "0");
        let output =
            command.args(["--exact", &format!("{prefix}{}", self.1), "--nocapture"]).output()?;
        if output.status.success() {
            ensure!(String::from_utf8_lossy(&output.stdout).contains(" 1 passed"), "no such test");
            return Ok(None);
        }
        // A time limit or a crash might be the machine's doing, so only a panic counts.
        let errors = String::from_utf8_lossy(&output.stderr);
        let after_panic = errors.lines().skip_while(|line| !line.contains("panicked at")).skip(1);
        match after_panic.map(str::trim).find(|line| !line.is_empty()) {
            Some(message) => Ok(Some(message.chars().take(60).collect())),
            None => bail!("the test ended with {}, but no panic", output.status),
        }
    }
}

/// Tries the mutants, prints a row for each, and fails unless every one is caught.
pub fn run(args: &Args) -> Result<()> {
    let filter = args.filter.as_deref().unwrap_or_default();
    let chosen: Vec<_> = MUTANTS.iter().filter(|mutant| mutant.name.contains(filter)).collect();
    ensure!(!chosen.is_empty(), "no mutant is named like {filter:?}");
    check_patterns(&chosen)?;
    if args.check {
        println!("{} patterns match", chosen.len());
        return Ok(());
    }
    let tree = copy_tree()?;
    check_catchers(&tree, &chosen)?;

    let mut misses = 0;
    println!("{:<46} {:<66} result", "mutant", "test");
    for mutant in &chosen {
        let result = catch(&tree, mutant).unwrap_or_else(|why| {
            misses += 1;
            format!("FAILED: {why:#}")
        });
        println!("{:<46} {:<66} {result}", mutant.name, mutant.catcher.1);
    }
    ensure!(misses == 0, "{misses} of {} mutants were not caught", chosen.len());
    println!("{} mutants caught", chosen.len());
    Ok(())
}

fn check_patterns(mutants: &[&Mutant]) -> Result<()> {
    let stale = mutants.iter().filter_map(|mutant| mutant.texts(root()).err());
    let stale: Vec<_> = stale.map(|why| format!("{why:#}")).collect();
    ensure!(stale.is_empty(), "xtask/src/mutants/list.rs is out of date:\n{}", stale.join("\n"));
    Ok(())
}

/// Checks that the tests pass on the sound library.
fn check_catchers(tree: &Path, mutants: &[&Mutant]) -> Result<()> {
    let mut suites = BTreeMap::<_, BTreeSet<_>>::new();
    for mutant in mutants {
        suites.entry(mutant.catcher.0).or_default().insert(mutant.catcher);
    }
    for (suite, catchers) in suites {
        let program = suite.build(tree)?;
        for catcher in catchers {
            if let Some(message) = catcher.failure(tree, &program).context(catcher.1)? {
                bail!("{} fails with no mutant: {message}", catcher.1);
            }
        }
    }
    Ok(())
}

/// Runs the mutant's test with the fault in place, and says how the test failed.
fn catch(tree: &Path, mutant: &Mutant) -> Result<String> {
    let (sound, broken) = mutant.texts(tree)?;
    fs::write(mutant.path(tree), broken)?;
    let program = mutant.catcher.0.build(tree);
    fs::write(mutant.path(tree), sound)?;
    let failure = mutant.catcher.failure(tree, &program.context("it does not compile")?)?;
    Ok(format!("caught: {}", failure.context("it survived")?))
}

/// Makes a fresh copy of the sources. The builds from earlier copies are kept.
fn copy_tree() -> Result<PathBuf> {
    let tree = scratch("mutants")?;
    for path in sources(&tree)? {
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
    }
    copy(root(), &tree)?;
    // A fault often leaves something unused, and the warnings would bury the table.
    let library = tree.join("src/lib.rs");
    fs::write(&library, format!("#![allow(warnings)]\n{}", fs::read_to_string(&library)?))?;
    Ok(tree)
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to)?;
    for path in sources(from)? {
        let copied = to.join(path.strip_prefix(from)?);
        if path.is_dir() {
            copy(&path, &copied)?;
        } else {
            // Not `fs::copy`, which may keep the file's time and so hide a change from cargo.
            fs::write(copied, fs::read(path)?)?;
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
