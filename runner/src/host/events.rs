//! Finding the threads that have something to report.
//!
//! Asking one thread is cheap, but asking for any thread makes the host search all of them.
//! `SIGCHLD` names a thread that has reported, yet it is dropped while another is pending, so it
//! cannot replace that search. The runner asks the threads that it has reason to expect at once,
//! and spaces out its searches for the others in proportion to what a search costs.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, Instant};

use super::tracee::{self, Event, Tracee};

/// How many of the latest threads to be expected are asked each time.
const EXPECTED: usize = 8;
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
    /// How many events the search that is under way has found.
    found: usize,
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
            found: 0,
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
        let mut to_ask = mem::take(&mut self.demanded);
        if self.until_search(count) != Some(Duration::ZERO) {
            to_ask.extend(&self.expected);
            to_ask.sort_unstable();
            to_ask.dedup();
            ask(to_ask, &mut events)?;
            return Ok(events);
        }
        let left_none = search(&mut events)?;
        self.found += events.len();
        if left_none {
            self.search = Search::Needless;
        } else if self.search == Search::WhenDue && self.found < FEW {
            // It goes on next time, when the death that it met has been reaped.
            return Ok(events);
        } else {
            let mut rest = everyone();
            rest.retain(|&thread| events.iter().all(|&(other, _)| other != thread));
            ask(rest, &mut events)?;
            // Threads that are not known yet may have events too.
            self.search = Search::WhenDue;
        }
        (self.last_search, self.found) = (Instant::now(), 0);
        Ok(events)
    }
}

fn ask(threads: Vec<Tracee>, events: &mut Vec<(Tracee, Event)>) -> nix::Result<()> {
    for thread in threads {
        events.extend(thread.take_event()?.map(|event| (thread, event)));
    }
    Ok(())
}

/// Takes a few events of any thread, and returns whether that left none.
fn search(events: &mut Vec<(Tracee, Event)>) -> nix::Result<bool> {
    for _ in 0..FEW {
        let Some(thread) = tracee::any_with_event()? else {
            return Ok(true);
        };
        if events.iter().any(|&(other, _)| other == thread) {
            break;
        }
        ask(vec![thread], events)?;
        // A death is found again until it is reaped, and hides whatever comes after it.
        if let Some((_, Event::Dead(_))) = events.last() {
            break;
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use nix::sys::wait::{Id, WaitPidFlag, waitid};

    use super::*;

    /// So many that no search comes due during the test.
    const CROWD: usize = 1 << 30;

    #[test]
    fn among_many_threads_only_the_expected_are_asked_until_a_search_is_due() {
        let mut process = Command::new("true").spawn().unwrap();
        let child = Tracee(process.id() as i32);
        waitid(Id::Pid(child.pid()), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT).unwrap();
        let finds = |count: usize, prepare: &dyn Fn(&mut Events)| {
            let mut events = Events::new();
            prepare(&mut events);
            events.take(count, || vec![child]).unwrap() == [(child, Event::Dead(0))]
        };
        let expect_others = |events: &mut Events, count: usize| {
            (1..=count).for_each(|other| events.expect(Tracee(-(other as i32))));
        };

        assert!(finds(0, &|_| {}));
        assert!(!finds(CROWD, &|_| {}));
        assert!(finds(CROWD, &|events| events.suspect(child)));
        assert!(finds(CROWD, &Events::suspect_all));
        for (others, is_found) in [(EXPECTED - 1, true), (EXPECTED, false)] {
            let prepare = |events: &mut Events| {
                events.expect(child);
                expect_others(events, others);
            };
            assert_eq!(finds(CROWD, &prepare), is_found);
        }
        process.wait().unwrap();
    }
}
