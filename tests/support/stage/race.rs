//! Two calls, with the second run at every step of the first.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use super::{Hook, holds_lock, observe};
use crate::support::until;

/// One step of a call: a hook, or the moment before a lock is taken or after it is released.
pub struct Step {
    number: usize,
    is_last: bool,
}

/// Runs `test` for each step of the call that it gives to the [`Step`], up to that call's first
/// park or its end, and collects the results.
pub fn at_every_step<R>(mut test: impl FnMut(&mut Step) -> R) -> Vec<R> {
    let mut step = Step { number: 0, is_last: false };
    let mut results = Vec::new();
    while !step.is_last {
        results.push(test(&mut step));
        step.number += 1;
    }
    assert!(results.len() > 1, "the call has no steps");
    results
}

impl Step {
    /// Runs `call`, which does not park, with `rival` in the middle of it on the same thread. As on
    /// one processor, there is no step under a lock.
    pub fn preempt<A, B>(&mut self, call: impl FnOnce() -> A, rival: impl FnOnce() -> B) -> (A, B) {
        let (mut rival, mut outcome, mut steps) = (Some(rival), None, 0..);
        let preempt = |_| {
            if !holds_lock() && steps.next() == Some(self.number) {
                outcome = rival.take().map(|rival| rival());
            }
        };
        let result = observe(preempt, call);
        self.is_last = rival.is_some();
        (result, outcome.unwrap_or_else(|| rival.unwrap()()))
    }

    /// Runs `call`, and preempts it at this step with `rival` on another thread. The rival has the
    /// processor until it ends or parks, but for the time that it needs a lock that `call` holds.
    pub fn race<A, B: Send>(
        &mut self,
        call: impl FnOnce() -> A,
        rival: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        let [has_yielded, is_contended] = &[const { AtomicBool::new(false) }; 2];
        let watch_rival = |hook| match hook {
            Hook::Contended => is_contended.store(true, SeqCst),
            Hook::Park(_) => has_yielded.store(true, SeqCst),
            _ => {}
        };
        std::thread::scope(|scope| {
            let (go, started) = channel::<()>();
            let rival = scope.spawn(move || {
                let _ = started.recv();
                observe(watch_rival, rival)
            });
            let (_running, stopped) = channel::<()>();
            scope.spawn(move || {
                if stopped.recv_timeout(Duration::from_secs(60)) == Err(RecvTimeoutError::Timeout) {
                    // A scope cannot unwind past a thread that hangs, nor an abort show captured output.
                    let _ = writeln!(std::io::stderr(), "a race hangs");
                    std::process::abort();
                }
            });

            let (mut go, mut steps) = (Some(go), 0);
            let preempt = |hook| {
                let parks = matches!(hook, Hook::Park(_));
                let starts = (steps == self.number || parks) && go.take().is_some();
                self.is_last |= starts && parks;
                steps += 1;
                if starts || (go.is_none() && hook == Hook::Unlocked) {
                    is_contended.store(false, SeqCst);
                    until(|| {
                        rival.is_finished() || has_yielded.load(SeqCst) || is_contended.load(SeqCst)
                    });
                }
            };
            let result = observe(preempt, call);
            self.is_last |= go.take().is_some();
            (result, rival.join().unwrap())
        })
    }
}
