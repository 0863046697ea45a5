//! What the checks found.

use alloc::string::String;
use core::fmt;

/// The result of one check. It displays as one line, or four for a failure.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The check's name, such as `unpark-before-park`. Names last; a release may add more.
    pub name: &'static str,
    /// The rule that it checks, in a sentence.
    pub rule: &'static str,
    /// How it ended.
    pub verdict: Verdict,
}

/// How a check ended. The texts are for people, and may change.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The kernel kept the rule.
    Passed,
    /// The check could not be made.
    #[non_exhaustive]
    Skipped {
        /// What the kernel or its harness lacks.
        needs: &'static str,
    },
    /// The kernel broke the rule.
    #[non_exhaustive]
    Failed {
        /// What happened instead.
        found: String,
        /// What to change.
        fix: &'static str,
    },
}

/// How many checks ended each way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct Summary {
    /// The checks that passed.
    pub passed: usize,
    /// The checks that could not be made.
    pub skipped: usize,
    /// The checks that failed.
    pub failed: usize,
}

impl Summary {
    pub(super) fn count(&mut self, verdict: &Verdict) {
        match verdict {
            Verdict::Passed => self.passed += 1,
            Verdict::Skipped { .. } => self.skipped += 1,
            Verdict::Failed { .. } => self.failed += 1,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, rule, verdict } = self;
        match verdict {
            Verdict::Passed => write!(f, "ok   {name}"),
            Verdict::Skipped { needs } => write!(f, "skip {name}: needs {needs}"),
            Verdict::Failed { found, fix } => {
                write!(f, "FAIL {name}\n     rule:  {rule}\n     found: {found}\n     fix:   {fix}")
            }
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} passed, {} skipped, {} failed", self.passed, self.skipped, self.failed)
    }
}
