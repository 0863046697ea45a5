//! Finding the threads that have something to report.
//!
//! Asking one thread is cheap, but asking for any thread makes the host search all of them.
//! `SIGCHLD` names a thread that has reported, yet it is dropped while another is pending, so it
//! cannot replace that search. The runner asks the threads that it has reason to expect at once,
//! and spaces out its searches for the others in proportion to what a search costs.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use super::tracee::{self, Event, Tracee};

/// How many of the latest threads to be expected are asked each time.
const EXPECTED: usize = 12;
/// The time between two searches, for each thread that they must pass.
const PAUSE_PER_THREAD: Duration = Duration::from_micros(5);
/// After a search has found this many events, asking every thread once costs less than going on.
const FEW: usize = 4;

pub struct Events {
    expected: VecDeque<Tracee>,
    /// Those to ask next time, however many others are expected before then.
    demanded: Vec<Tracee>,
    search: Search,
    last_search: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Search {
    /// Every event that has not been taken has a `SIGCHLD` pending.
    Needless,
    WhenDue,
    AtOnce,
}

impl Events {
    pub fn new() -> Self {
        Self {
            expected: VecDeque::new(),
            demanded: Vec::new(),
            search: Search::WhenDue,
            last_search: Instant::now(),
        }
    }

    /// Notes that `thread` is likely to report soon.
    pub fn expect(&mut self, thread: Tracee) {
        self.expected.retain(|&other| other != thread);
        self.expected.truncate(EXPECTED - 1);
        self.expected.push_front(thread);
    }

    /// Notes that `thread` may have reported, and others with it.
    pub fn suspect(&mut self, thread: Tracee) {
        self.demanded.push(thread);
        self.search = self.search.max(Search::WhenDue);
    }

    /// Makes the next [`take`](Self::take) miss nothing.
    pub fn suspect_all(&mut self) {
        self.search = Search::AtOnce;
    }

    /// How long the runner may sleep before the next [`take`](Self::take), among `count` threads.
    /// None means until a signal comes.
    pub fn patience(&self, count: usize) -> Option<Duration> {
        if self.demanded.is_empty() { self.until_search(count) } else { Some(Duration::ZERO) }
    }

    fn until_search(&self, count: usize) -> Option<Duration> {
        let pause = PAUSE_PER_THREAD * count as u32;
        match self.search {
            Search::Needless => None,
            Search::WhenDue => Some(pause.saturating_sub(self.last_search.elapsed())),
            Search::AtOnce => Some(Duration::ZERO),
        }
    }

    /// Takes at most one event from each thread, of which `everyone` lists the `count` known ones.
    /// All are taken before any is resumed, or those that are asked first could starve the rest.
    pub fn take(
        &mut self,
        count: usize,
        everyone: impl FnOnce() -> Vec<Tracee>,
    ) -> nix::Result<Vec<(Tracee, Event)>> {
        let mut events = Vec::new();
        let mut to_ask = std::mem::take(&mut self.demanded);
        let is_searching = self.until_search(count) == Some(Duration::ZERO);
        if !is_searching {
            to_ask.extend(&self.expected);
        } else if search(&mut events)? {
            self.search = Search::Needless;
            to_ask.clear();
        } else {
            self.search = Search::WhenDue;
            to_ask.extend(everyone());
        }
        let mut asked: HashSet<Tracee> = events.iter().map(|&(thread, _)| thread).collect();
        for thread in to_ask.into_iter().filter(|&thread| asked.insert(thread)) {
            events.extend(thread.take_event()?.map(|event| (thread, event)));
        }
        if is_searching {
            self.last_search = Instant::now();
        }
        Ok(events)
    }
}

/// Takes a few events of any thread, and returns whether that left none.
fn search(events: &mut Vec<(Tracee, Event)>) -> nix::Result<bool> {
    for _ in 0..FEW {
        let Some(thread) = tracee::any_with_event()? else {
            return Ok(true);
        };
        // A death is found again until it is reaped, and hides whatever comes after it.
        if events.iter().any(|&(other, _)| other == thread) {
            break;
        }
        events.extend(thread.take_event()?.map(|event| (thread, event)));
    }
    Ok(false)
}
