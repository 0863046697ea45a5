//! The event loop: one thread that plays the kernel for all of the program's.

mod boost;
mod calls;
mod embed;
mod lifecycle;
mod report;
mod space;
mod thread;
mod timeouts;

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Result;
use kfutex::{Builder, Futexes};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

use crate::Options;
use crate::host::launch::launch;
use crate::host::objects::Objects;
use crate::host::signals::Signals;
use crate::host::tracee::{self, Event, Tracee};
use calls::{Interrupted, Progress};
use report::Report;
use thread::{Stage, Thread, Threads};
use timeouts::Timeouts;

/// Runs the program to its end, and returns its status.
pub fn run(options: &Options) -> Result<u8> {
    let seed = RandomState::new().hash_one(());
    let futexes = Builder::new(seed).all_sizes(options.all_sizes).build()?;
    let signals = Signals::take_over()?;
    let mut supervisor = Supervisor {
        futexes: &futexes,
        timeouts: Timeouts::new()?,
        report: Report::new(options),
        threads: Threads::default(),
        progress: HashMap::new(),
        interrupted: HashMap::new(),
        objects: Arc::default(),
        spaces: 0,
        status: None,
        program: launch(&options.command, &signals)?,
    };
    let status = supervisor.run(&signals)?;
    supervisor.report.finish();
    Ok(status)
}

struct Supervisor<'a> {
    futexes: &'a Futexes<Thread>,
    timeouts: Timeouts,
    report: Report,
    threads: Threads,
    /// The threads that are in a call whose end the supervisor waits for.
    progress: HashMap<Tracee, Progress<'a>>,
    interrupted: HashMap<Tracee, Interrupted>,
    objects: Arc<Mutex<Objects>>,
    /// How many address spaces there have been.
    spaces: u64,
    /// The first process, and its status once it has ended.
    program: Tracee,
    status: Option<u8>,
}

impl Supervisor<'_> {
    fn run(&mut self, signals: &Signals) -> nix::Result<u8> {
        let space = self.new_space();
        self.threads.add(self.program, self.program, space);
        loop {
            let events = pending_events()?;
            let is_drained = !matches!(events.last(), Some((_, Event::Dead(_))));
            for (tracee, event) in events {
                match self.handle(tracee, event) {
                    // Killed meanwhile, which a later event reports.
                    Ok(()) | Err(Errno::ESRCH) => self.poll_woken(),
                    Err(error) => return Err(error),
                }
            }
            while let Some(tracee) = self.timeouts.pop_due() {
                self.poll(tracee);
            }
            self.poll_woken();
            match self.status {
                _ if !is_drained => {}
                Some(status) if self.threads.is_empty() => return Ok(status),
                _ => self.sleep(signals)?,
            }
        }
    }

    fn sleep(&mut self, signals: &Signals) -> nix::Result<()> {
        let [monotonic, realtime] = self.timeouts.arm()?;
        let mut fds =
            [signals.as_fd(), monotonic, realtime].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(&mut fds, PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => {
                signals.forward(self.status.is_none().then_some(self.program))
            }
            Err(error) => Err(error),
        }
    }

    fn handle(&mut self, tracee: Tracee, event: Event) -> nix::Result<()> {
        if let Event::Dead(status) = event {
            self.bury(tracee, status);
            return Ok(());
        }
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
        match event {
            Event::Trapped => return self.begin_call(&thread),
            Event::Syscall => return self.end_call(&thread),
            Event::GroupStop => return tracee.listen(),
            Event::Signal(signal) => return tracee.resume(signal),
            Event::Cloned => self.cloned(&thread)?,
            Event::Execed => self.execed(tracee),
            Event::Exiting => self.retire(&thread),
            Event::Halted | Event::Dead(_) => {}
        }
        tracee.resume(0)
    }
}

/// The events that are due, up to the first death. All are taken before any thread is resumed,
/// or the threads that the host lists first could starve the rest.
fn pending_events() -> nix::Result<Vec<(Tracee, Event)>> {
    let mut events = Vec::new();
    while !matches!(events.last(), Some((_, Event::Dead(_)))) {
        match tracee::next_event() {
            Ok(Some(event)) => events.push(event),
            Ok(None) | Err(Errno::ECHILD) => break,
            Err(error) => return Err(error),
        }
    }
    Ok(events)
}
