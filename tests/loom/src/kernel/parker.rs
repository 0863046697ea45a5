//! The two ways to park that `Task` allows.
//!
//! Loom's own `unpark` orders the caller before all that the other thread does next, even if that
//! thread is running. Here it is called only on a thread that is asleep.

use std::sync::Mutex;

use loom::sync::atomic::AtomicU8;
use loom::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use loom::thread::{self, Thread};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Parking {
    /// `unpark` leaves a token, and `park` takes it.
    Token,
    /// `prepare_park` marks the task blocked. An `unpark` before that is forgotten.
    Mark,
}

/// The token, or the absence of the mark.
const RUNNABLE: u8 = 1;
/// The timer has fired.
const EXPIRED: u8 = 2;

pub struct Parker {
    parking: Parking,
    state: AtomicU8,
    /// The thread that is asleep, and the bits that end its sleep.
    sleeper: Mutex<Option<(Thread, u8)>>,
}

impl Parker {
    pub fn new(parking: Parking) -> Self {
        let state = if parking == Parking::Mark { RUNNABLE } else { 0 };
        Self { parking, state: state.into(), sleeper: Mutex::default() }
    }

    pub fn prepare(&self) {
        if self.parking == Parking::Mark {
            let state = self.state.fetch_and(!RUNNABLE, AcqRel);
            assert!(state & RUNNABLE != 0, "the task was still marked as blocked");
        }
    }

    pub fn cancel(&self) {
        if self.parking == Parking::Mark {
            self.state.fetch_or(RUNNABLE, Relaxed);
        }
    }

    pub fn park(&self, is_timed: bool) {
        let ends = if is_timed { RUNNABLE | EXPIRED } else { RUNNABLE };
        let run = || match self.parking {
            Parking::Token => self.state.fetch_and(!RUNNABLE, Acquire),
            Parking::Mark => self.state.fetch_or(RUNNABLE, Acquire),
        };
        // Loom switches threads before an atomic operation, so not between this one and the sleep.
        if run() & ends == 0 {
            *self.sleeper.lock().unwrap() = Some((thread::current(), ends));
            thread::park();
            run();
        }
    }

    pub fn unpark(&self) {
        self.raise(RUNNABLE);
    }

    /// Ends every timed park, now and from now on.
    pub fn expire(&self) {
        self.raise(EXPIRED);
    }

    fn raise(&self, bit: u8) {
        self.state.fetch_or(bit, if self.parking == Parking::Mark { AcqRel } else { Release });
        if let Some((thread, _)) =
            self.sleeper.lock().unwrap().take_if(|(_, ends)| *ends & bit != 0)
        {
            thread.unpark();
        }
    }

    pub fn is_marked_blocked(&self) -> bool {
        self.parking == Parking::Mark && self.state.load(Relaxed) & RUNNABLE == 0
    }
}
