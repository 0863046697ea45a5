//! The event loop: one thread that plays the kernel for all of the program's.

mod boost;
mod calls;
mod embed;
mod lifecycle;
mod report;
mod space;
mod thread;
mod timeouts;
mod waits;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use kfutex::{Builder, Futexes};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::Options;
use crate::host::abi::Call;
use crate::host::events::Events;
use crate::host::launch::launch;
use crate::host::signals::Signals;
use crate::host::status::Status;
use crate::host::tracee::{Event, Tracee};
use calls::Progress;
use lifecycle::DyingInit;
use report::Report;
use space::Spaces;
use thread::{Stage, Thread, Threads};
use timeouts::Timeouts;
use waits::Interrupted;

/// Runs the program to its end, and returns its status.
pub fn run(options: &Options) -> Result<u8> {
    let seed = RandomState::new().hash_one(());
    let futexes = Builder::new(seed).all_sizes(options.all_sizes).build()?;
    let signals = Signals::take_over()?;
    let mut supervisor = Supervisor {
        futexes: &futexes,
        events: Events::new(),
        timeouts: Timeouts::new()?,
        report: Report::new(options),
        threads: Threads::default(),
        progress: HashMap::new(),
        interrupted: HashMap::new(),
        reapers: Vec::new(),
        dying_inits: Vec::new(),
        spaces: Arc::default(),
        status: None,
        program: launch(&options.command, &signals)?,
    };
    let status = supervisor.run(&signals)?;
    supervisor.report.finish();
    Ok(status)
}

struct Supervisor<'a> {
    futexes: &'a Futexes<Thread>,
    events: Events,
    timeouts: Timeouts,
    report: Report,
    threads: Threads,
    /// The threads that are in a call whose end the supervisor waits for.
    progress: HashMap<Tracee, Progress<'a>>,
    interrupted: HashMap<Tracee, Interrupted>,
    /// The threads that are about to wait for a child, and stay stopped for one round of events.
    reapers: Vec<(Thread, Call)>,
    dying_inits: Vec<DyingInit>,
    spaces: Arc<Spaces>,
    /// The first process, and its status once it has ended.
    program: Tracee,
    status: Option<u8>,
}

impl Supervisor<'_> {
    fn run(&mut self, signals: &Signals) -> nix::Result<u8> {
        let space = self.spaces.create(self.program, None);
        self.threads.add(self.program, &Status::of(self.program), space);
        loop {
            self.handle_events()?;
            let patience = match self.reapers.is_empty() {
                true => self.events.patience(self.threads.len()),
                false => Some(Duration::ZERO),
            };
            match self.status {
                Some(status) if self.threads.len() == 0 && patience.is_none() => return Ok(status),
                _ => self.sleep(signals, patience)?,
            }
        }
    }

    fn handle_events(&mut self) -> nix::Result<()> {
        let reapers = mem::take(&mut self.reapers);
        let mut events = self.events.take(self.threads.len(), || self.threads.ids())?;
        // A kernel would have run the more urgent threads first.
        events.sort_by_cached_key(|&(tracee, _)| {
            let thread = self.threads.get(tracee);
            Reverse(thread.map_or(0, |thread| thread.scheduling.lock().effective_priority()))
        });
        for (tracee, event) in events {
            unless_killed(self.handle(tracee, event))?;
            self.rouse_waiters();
        }
        for (thread, call) in reapers {
            unless_killed(self.resume_reaping(&thread, call))?;
        }
        self.release_inits();
        self.rouse_waiters();
        Ok(())
    }

    fn sleep(&mut self, signals: &Signals, limit: Option<Duration>) -> nix::Result<()> {
        let [monotonic, realtime] = self.timeouts.arm()?;
        let mut fds =
            [signals.as_fd(), monotonic, realtime].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match ppoll(&mut fds, limit.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => {
                signals.take(&mut self.events, self.status.is_none().then_some(self.program))
            }
            Err(error) => Err(error),
        }
    }

    fn handle(&mut self, tracee: Tracee, event: Event) -> nix::Result<()> {
        if let Event::Dead(status) = event {
            self.bury(tracee, status);
            return Ok(());
        }
        self.events.expect(tracee);
        let Some(thread) = self.threads.get(tracee) else {
            return self.handle_stranger(tracee, event);
        };
        if let (Stage::New { has_child_tid }, Event::Halted | Event::GroupStop) =
            (thread.stage.load(), event)
        {
            lifecycle::set_up(&thread, has_child_tid)?;
            // Setting up takes it out of a group stop, which it then reports again.
            if event == Event::GroupStop {
                tracee.interrupt()?;
            }
            return tracee.resume(0);
        }
        if self.keeps_waiting(&thread, event)? {
            return Ok(());
        }
        match event {
            Event::Trapped => return self.begin_call(&thread),
            Event::Syscall => return self.end_call(&thread),
            Event::GroupStop => return tracee.listen(),
            Event::Signal(signal) => return tracee.resume(signal),
            Event::Exiting => return self.exiting(&thread),
            Event::Cloned => self.cloned(&thread)?,
            Event::VforkDone => self.vfork_done(&thread)?,
            Event::Execed => self.execed(&thread),
            Event::Halted | Event::Dead(_) => {}
        }
        tracee.resume(0)
    }
}

/// Passes over the failure of a request to a thread that was killed, which a later event reports.
fn unless_killed(result: nix::Result<()>) -> nix::Result<()> {
    if result == Err(Errno::ESRCH) { Ok(()) } else { result }
}
