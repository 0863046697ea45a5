//! The birth, `execve` and death of threads.

use std::sync::Arc;

use kfutex::UserAddr;
use nix::errno::Errno;
use nix::libc;

use super::Supervisor;
use super::space::Space;
use super::thread::{Stage, Thread};
use crate::host::abi::{Abi, Call, Sys};
use crate::host::agent::Agent;
use crate::host::tracee::{Event, Tracee};

/// What `clone`, `clone3`, `fork` or `vfork` was asked for.
#[derive(Default)]
pub struct CloneRequest {
    flags: u64,
    child_tid: u64,
}

impl CloneRequest {
    /// Reads the request of `call`, which `tracee` is in.
    pub fn read(tracee: Tracee, call: &Call) -> nix::Result<Self> {
        let [flags, child_tid] = match (call.sys, call.abi) {
            (Sys::Clone, Abi::X86_64) => [call.args[0], call.args[3]],
            (Sys::Clone, Abi::I386) => [call.args[0], call.args[4]],
            (Sys::Vfork, _) => [(libc::CLONE_VM | libc::CLONE_VFORK) as u64, 0],
            (Sys::Clone3, _) => {
                let mut fields = [[0; 8]; 3];
                tracee.read(call.args[0], fields.as_flattened_mut())?;
                let [flags, _pidfd, child_tid] = fields.map(u64::from_ne_bytes);
                [flags, child_tid]
            }
            _ => [0, 0],
        };
        Ok(Self { flags, child_tid })
    }

    fn has(&self, flag: libc::c_int) -> bool {
        self.flags & flag as u64 != 0
    }

    /// Whether the child will run in its creator's memory while its creator does.
    pub fn adds_a_writer(&self) -> bool {
        self.has(libc::CLONE_VM) && !self.has(libc::CLONE_VFORK)
    }
}

/// Sets up a new thread at its first stop, before it runs.
pub fn set_up(thread: &Thread, has_child_tid: bool) -> nix::Result<()> {
    thread.stage.store(Stage::Running);
    let needs_agent = thread.space.maps_shared.load() && thread.space.has_sole_writer();
    if has_child_tid || needs_agent {
        thread.tracee.borrow(|thread_itself| {
            if needs_agent {
                thread.space.start_agent(thread_itself)?;
            }
            // The library clears the word, so the host must forget it.
            let _ = thread_itself.syscall(Sys::SetTidAddress, &[0]);
            Ok(())
        })?;
    }
    Ok(())
}

impl Supervisor<'_> {
    pub(super) fn new_space(&mut self) -> Arc<Space> {
        self.spaces += 1;
        Arc::new(Space::new(self.spaces, Arc::clone(&self.objects)))
    }

    /// Handles an event of an agent, or of a new thread that reports before its creator.
    pub(super) fn handle_stranger(&mut self, tracee: Tracee, event: Event) -> nix::Result<()> {
        if let Event::Halted | Event::GroupStop = event {
            self.adopt(tracee, None)?;
            return self.handle(tracee, event);
        }
        self.forget_agent(tracee);
        tracee.resume(0)
    }

    /// If `dying` is an agent, its space does without.
    fn forget_agent(&self, dying: Tracee) {
        for thread in self.threads.matching(|thread| thread.space.agent() == Some(dying)) {
            thread.space.lose_agent();
        }
    }

    pub(super) fn cloned(&mut self, creator: &Thread) -> nix::Result<()> {
        self.close_call(creator.tracee);
        let child = creator.tracee.other_thread()?;
        if self.threads.get(child).is_none() {
            // The child may have reported first, and be gone already.
            let _ = self.adopt(child, Some(creator));
        }
        Ok(())
    }

    /// Records a new thread at its creator's report or its own, whichever is first. Both are then
    /// still in the same call, with its arguments intact; a killed creator never reports.
    fn adopt(&mut self, child: Tracee, creator: Option<&Thread>) -> nix::Result<()> {
        let (process, parent) = child.family().ok_or(Errno::ESRCH)?;
        let witness = creator.map_or(child, |creator| creator.tracee);
        let call = witness.call()?.ok_or(Errno::ESRCH)?;
        if self.status.is_some() || Agent::is_made_by(&call) {
            child.kill();
        }
        let request = CloneRequest::read(witness, &call).unwrap_or_default();
        let origin = if process == child { parent } else { process };
        let origin = creator.cloned().or_else(|| self.threads.get(origin));

        let space = match &origin {
            Some(origin) if request.has(libc::CLONE_VM) => Arc::clone(&origin.space),
            _ => {
                let space = self.new_space();
                let maps_shared = |origin: &Thread| origin.space.maps_shared.load();
                space.maps_shared.store(origin.as_ref().is_none_or(maps_shared));
                space
            }
        };
        let thread = self.threads.add(child, process, space);
        let has_child_tid = request.has(libc::CLONE_CHILD_CLEARTID);
        thread.stage.store(Stage::New { has_child_tid });
        if has_child_tid {
            thread.futex_state.set_clear_child_tid(UserAddr(request.child_tid as usize));
        }
        Ok(())
    }

    /// `process` has a new program. Whichever of its threads called `execve` now has its id.
    pub(super) fn execed(&mut self, process: Tracee) {
        let caller = process.other_thread().unwrap_or(process);
        for thread in self.threads.matching(|thread| thread.process == process) {
            let _ = thread.stage.compare_exchange(Stage::Running, Stage::Replaced);
            if thread.tracee == caller {
                thread.scheduling.lock().hand_over(process);
            }
            // The new program is a new task to the library, so `exec` would do no more than `exit`.
            self.retire(&thread);
            self.threads.remove(thread.tracee);
        }
        let space = self.new_space();
        self.threads.add(process, process, space);
    }

    /// Releases what a dying thread holds, before its files close and its parent is told.
    pub(super) fn retire(&mut self, thread: &Thread) {
        if thread.stage.load() != Stage::Retired {
            self.close_call(thread.tracee);
            self.interrupted.remove(&thread.tracee);
            self.futexes.exit(thread);
            thread.stage.store(Stage::Retired);
            thread.space.leave();
        }
    }

    pub(super) fn bury(&mut self, tracee: Tracee, status: u8) {
        match self.threads.get(tracee) {
            // `SIGKILL` can take a thread past the stop at its exit.
            Some(thread) => self.retire(&thread),
            None => self.forget_agent(tracee),
        }
        self.threads.remove(tracee);
        tracee.reap();
        if tracee == self.program && self.status.is_none() {
            self.status = Some(status);
            for thread in self.threads.matching(|_| true) {
                thread.process.kill();
            }
        }
    }
}
