//! Waiting until a side has nothing more to do.

use std::time::{Duration, Instant};

use super::layout::THREADS;

/// Where a thread stands once nothing moves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Idle,
    Asleep,
    /// Its call has returned this since the last step.
    Returned(isize),
}

/// Repeats `look` until it has an answer. It is told how long it may block, which bears on speed
/// alone. `None` means that a minute went by.
pub fn patiently<R>(mut look: impl FnMut(Duration) -> Option<R>) -> Option<R> {
    let (start, mut pause) = (Instant::now(), Duration::from_micros(20));
    loop {
        // Taken first, so that a machine that stalls for a minute still gets a last look.
        let is_last = start.elapsed() > Duration::from_secs(60);
        let answer = look(pause);
        if answer.is_some() || is_last {
            return answer;
        }
        pause = (2 * pause).min(Duration::from_millis(1));
    }
}

/// Finds the state of every thread, starting with the one that acted.
///
/// `rest` waits until one thread is idle, is asleep, or has returned. A thread that returns may
/// have woken one that was seen asleep, so the sleepers are looked at until none does.
pub fn settle(actor: usize, mut rest: impl FnMut(usize) -> State) -> [State; THREADS] {
    let mut states = [State::Asleep; THREADS];
    states[actor] = rest(actor);
    loop {
        let mut is_settled = true;
        for (thread, state) in states.iter_mut().enumerate() {
            if *state == State::Asleep {
                *state = rest(thread);
                is_settled &= !matches!(state, State::Returned(_));
            }
        }
        if is_settled {
            return states;
        }
    }
}
