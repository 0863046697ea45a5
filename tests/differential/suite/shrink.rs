//! Cutting a failing script down to the steps that matter.

use std::fmt;
use std::time::{Duration, Instant};

use super::bench::Bench;
use super::round::{Difference, Plant, Round};
use super::step::Step;

/// A script whose last step shows a difference.
pub struct Failure {
    pub seed: u64,
    pub script: Vec<Step>,
    pub difference: Difference,
}

/// Runs those steps of `script` that the rules admit.
fn replay(bench: &Bench, seed: u64, plant: Plant, script: &[Step]) -> Option<Failure> {
    let (mut round, mut taken) = (Round::new(bench, seed, plant), Vec::new());
    for step in script {
        if round.rules().admit(step).is_ok() {
            taken.push(step.clone());
            if let Err(difference) = round.take(step) {
                return Some(Failure { seed, script: taken, difference });
            }
        }
    }
    None
}

impl Failure {
    /// Drops ever shorter runs of steps, until no single one can go or five minutes have passed.
    pub fn shrink(mut self, bench: &Bench, plant: Plant) -> Self {
        let (start, mut run) = (Instant::now(), self.script.len().div_ceil(2));
        loop {
            let (before, mut at) = (self.script.len(), 0);
            while at < self.script.len() && start.elapsed() < Duration::from_secs(300) {
                let mut shorter = self.script.clone();
                shorter.drain(at..shorter.len().min(at + run));
                match replay(bench, self.seed, plant, &shorter) {
                    Some(failure) => self = failure,
                    None => at += run,
                }
            }
            if run == 1 && self.script.len() == before {
                return self;
            }
            run = run.div_ceil(2);
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "the library differs from Linux with KFUTEX_DIFF_SEED={}", self.seed)?;
        writeln!(f, "after these steps, whose numbers are hexadecimal:")?;
        for step in &self.script {
            match step {
                Step::Call(call) => writeln!(f, "  {} {call:x?}", call.op.name())?,
                _ => writeln!(f, "  {step:x?}")?,
            }
        }
        write!(f, "in the {}", self.difference)
    }
}
