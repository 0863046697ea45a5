//! One round: both sides from a fresh start, moved a step at a time and compared.

use std::fmt::Debug;

use kfutex::{Size, UserAddr};

use super::bench::Bench;
use super::encode::{Encoder, Registers};
use super::host::Host;
use super::layout::{ALIAS, READ_ONLY_FILE, THREADS, watched};
use super::ledger::Ledger;
use super::library::Library;
use super::rules::Rules;
use super::settle::{State, settle};
use super::step::{Request, Step};
use super::worker::Worker;
use crate::support::abi::ETIMEDOUT;

/// Changes a call on its way to the library, to stand for a fault in it.
pub type Plant = fn(&mut Registers);

/// How the sides differ, in words.
pub type Difference = String;

pub struct Round<'a> {
    pub bench: &'a Bench,
    pub library: Library,
    pub ledger: Ledger,
    /// The library's threads after the last step.
    pub ours: [State; THREADS],
    host: Host,
    plant: Plant,
    /// Whether any thread has been given a priority. Until then there are none to compare.
    has_priorities: bool,
}

impl<'a> Round<'a> {
    pub fn new(bench: &'a Bench, seed: u64, plant: Plant) -> Self {
        let host = Host::new().unwrap();
        let library = Library::new(bench, seed, host.workers.iter().map(|worker| worker.tid));
        Self {
            bench,
            library,
            ledger: Ledger::default(),
            ours: [State::Idle; THREADS],
            host,
            plant,
            has_priorities: false,
        }
    }

    pub fn rules(&self) -> Rules<'_> {
        Rules { bench: self.bench, ledger: &self.ledger, library: &self.library }
    }

    /// Takes a step that the rules admit, on both sides.
    pub fn take(&mut self, step: &Step) -> Result<[State; THREADS], Difference> {
        let mut early = None;
        match *step {
            Step::Call(ref call) => {
                self.start(call);
                if call.op.timeout().is_some_and(|timeout| timeout.seconds == 0) {
                    early = Some(self.library.pass_time(call.thread));
                }
            }
            Step::Signal { thread, restarts } => {
                self.library.signal(thread, restarts);
                self.host.workers[thread].signal(restarts);
            }
            Step::Exit { thread } => {
                self.host.exit(thread);
                self.library.exit(thread, self.host.workers[thread].tid);
            }
            Step::Prioritize { thread, priority } => {
                self.has_priorities = true;
                self.library.prioritize(thread, priority);
                self.host.prioritize(thread, priority).unwrap();
            }
            Step::Store { addr, value } => self.write(|encoder| encoder.store(addr, value)),
            Step::Link(ref list) => self.write(|encoder| encoder.list(list)),
            Step::Evict => {
                for page in [ALIAS, READ_ONLY_FILE] {
                    self.library.space.evict(UserAddr(page));
                    self.host.evict(page);
                }
            }
        }
        let actor = match *step {
            Step::Call(Request { thread, .. }) | Step::Signal { thread, .. } => thread,
            _ => 0,
        };
        self.ours =
            settle(actor, |thread| early.take().unwrap_or_else(|| self.library.rest(thread)));
        let linux = settle(actor, |thread| {
            self.host.workers[thread].rest(self.ours[thread] == State::Returned(-ETIMEDOUT))
        });
        agree("threads", self.ours, linux)?;
        self.compare_words()?;
        self.ledger.record(step, &linux, &self.library);
        if self.has_priorities && !self.ledger.may_be_stale {
            self.compare_priorities()?;
        }
        Ok(linux)
    }

    fn start(&mut self, call: &Request) {
        let mut registers = self.write(|encoder| encoder.request(call));
        self.host.workers[call.thread].start(registers);
        (self.plant)(&mut registers);
        self.library.start(call.thread, registers);
    }

    fn write<R>(&self, encode: impl FnOnce(&mut Encoder<'_>) -> R) -> R {
        let mut encoder = Encoder::new(&self.library);
        let result = encode(&mut encoder);
        for (addr, byte) in encoder.bytes {
            self.library.space.store(UserAddr(addr), Size::U8, byte.into()).unwrap();
            self.host.write(addr, byte);
        }
        result
    }

    fn compare_words(&self) -> Result<(), Difference> {
        for (addr, linux) in watched().zip(self.host.watched()) {
            let ours = self.library.word(addr);
            if ours != linux {
                return Err(format!("word {addr:#x}\n  library: {ours:#x}\n  Linux:   {linux:#x}"));
            }
        }
        Ok(())
    }

    pub fn compare_priorities(&self) -> Result<(), Difference> {
        let ours = self.library.threads.iter().chain([&self.library.stranger]);
        let linux = self.host.workers.iter().map(Worker::priority);
        agree::<Vec<_>>(
            "effective priorities",
            ours.map(|thread| thread.effective_priority().0).collect(),
            linux.chain([self.bench.stranger_stat.priority()]).collect(),
        )
    }
}

fn agree<V: PartialEq + Debug>(what: &str, ours: V, linux: V) -> Result<(), Difference> {
    if ours == linux {
        Ok(())
    } else {
        Err(format!("{what}\n  library: {ours:?}\n  Linux:   {linux:?}"))
    }
}
