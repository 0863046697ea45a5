//! The birth, `execve` and death of threads.

use std::sync::Arc;

use kfutex::UserAddr;
use nix::errno::Errno;
use nix::libc;

use super::Supervisor;
use super::thread::{Stage, Thread};
use crate::host::abi::{Abi, Call, Sys};
use crate::host::agent::Agent;
use crate::host::borrowed::borrow;
use crate::host::status::Status;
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
    thread.start_agent_if_shared()?;
    if has_child_tid {
        borrow(thread.tracee, thread.is_init, |thread_itself| {
            // The library clears the word, so the host must forget it.
            let _ = thread_itself.syscall(Sys::SetTidAddress, &[0]);
            Ok(())
        })?;
    }
    Ok(())
}

/// The first process of a PID namespace, kept at its exit until the rest have released their locks.
pub struct DyingInit {
    last_thread: Tracee,
    others: Vec<Thread>,
}

impl Supervisor<'_> {
    /// Handles an event of an agent, or of a new thread that reports before its creator.
    pub(super) fn handle_stranger(&mut self, tracee: Tracee, event: Event) -> nix::Result<()> {
        if let Event::Halted | Event::GroupStop = event {
            self.adopt(tracee, None)?;
            return self.handle(tracee, event);
        }
        self.spaces.forget_agent(tracee);
        tracee.resume(0)
    }

    pub(super) fn cloned(&mut self, creator: &Thread) -> nix::Result<()> {
        self.close_call(creator.tracee);
        let child = creator.tracee.other_thread()?;
        self.events.expect(child);
        if self.threads.get(child).is_none() {
            // The child may have reported first, and be gone already.
            let _ = self.adopt(child, Some(creator));
        }
        Ok(())
    }

    /// Records a new thread at its creator's report or its own, whichever is first. Both are then
    /// still in the same call, with its arguments intact; a killed creator never reports.
    fn adopt(&mut self, child: Tracee, creator: Option<&Thread>) -> nix::Result<()> {
        let status = Status::of(child);
        let (process, parent) = status.family().ok_or(Errno::ESRCH)?;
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
                let former = origin.as_ref().map(|origin| &*origin.space);
                let space = self.spaces.create(child, former);
                space.maps_shared.store(former.is_none_or(|former| former.maps_shared.load()));
                if let Some(former) = former {
                    space.segments.lock().clone_from(&former.segments.lock());
                }
                space
            }
        };
        if request.has(libc::CLONE_NEWIPC) {
            self.spaces.objects.lock().made_ipc_namespace(child);
        }
        let thread = self.threads.add(child, &status, space);
        let has_child_tid = request.has(libc::CLONE_CHILD_CLEARTID);
        thread.stage.store(Stage::New { has_child_tid });
        if has_child_tid {
            thread.futex_state.set_clear_child_tid(UserAddr(request.child_tid as usize));
        }
        Ok(())
    }

    /// What a `vfork` child leaves in its parent's memory is there before the parent runs again.
    pub(super) fn vfork_done(&mut self, parent: &Thread) -> nix::Result<()> {
        if let Some(child) = self.threads.get(parent.tracee.other_thread()?)
            && Arc::ptr_eq(&child.space, &parent.space)
        {
            child.space.evict(child.tracee);
            self.retire(&child);
        }
        Ok(())
    }

    /// The process of `leader` has a new program. The thread that called `execve` now has its id.
    pub(super) fn execed(&mut self, leader: &Thread) {
        let process = leader.tracee;
        let caller = self.threads.get(process.other_thread().unwrap_or(process));
        if let Some(caller) = &caller {
            caller.scheduling.lock().hand_over(process);
        }
        // The new program is a new task to the library, so `exec` would do no more than `exit`.
        for thread in self.retire_process(process, caller.map(|caller| caller.tracee)) {
            self.threads.remove(&thread);
        }
        let space = self.spaces.create(process, Some(&leader.space));
        self.threads.add(process, &Status::of(process), space);
    }

    /// Retires and returns every thread of a process that has left its memory, `last` at the end.
    fn retire_process(&mut self, process: Tracee, last: Option<Tracee>) -> Vec<Thread> {
        let mut threads = self.threads.of_process(process);
        threads.sort_by_key(|thread| Some(thread.tracee) == last);
        for thread in &threads {
            thread.space.evict(thread.tracee);
        }
        for thread in &threads {
            self.retire(thread);
        }
        threads
    }

    /// Releases what a dying thread holds, before its files close and its parent is told.
    fn retire(&mut self, thread: &Thread) {
        if thread.stage.load() == Stage::Retired {
            return;
        }
        self.close_call(thread.tracee);
        self.interrupted.remove(&thread.tracee);
        // Linux clears the word only for the sake of others in the address space.
        if thread.space.has_one_user() {
            thread.futex_state.set_clear_child_tid(UserAddr(0));
        }
        self.futexes.exit(thread);
        thread.stage.store(Stage::Retired);
        thread.space.leave(thread.tracee);
    }

    pub(super) fn exiting(&mut self, thread: &Thread) -> nix::Result<()> {
        let is_live = |thread: &Thread| thread.stage.load() != Stage::Retired;
        if !is_live(thread) {
            // A thread that is killed within `execve` reports its exit under its dead leader's id.
            self.retire_process(thread.tracee, None);
        }
        self.retire(thread);
        if thread.is_init && !self.threads.of_process(thread.process).iter().any(is_live) {
            // The host is about to kill the rest of the namespace, and their agents with them.
            let mut others = self.threads.in_namespace_of(thread);
            others.retain(|other| is_live(other) && other.process.kill());
            self.dying_inits.push(DyingInit { last_thread: thread.tracee, others });
            return Ok(());
        }
        thread.tracee.resume(0)
    }

    /// Lets each first process of a PID namespace die, once it is the last.
    pub(super) fn release_inits(&mut self) {
        self.dying_inits.retain_mut(|init| {
            while init.others.pop_if(|other| other.stage.load() == Stage::Retired).is_some() {}
            if init.others.is_empty() {
                let _ = init.last_thread.resume(0);
            }
            !init.others.is_empty()
        });
    }

    pub(super) fn bury(&mut self, tracee: Tracee, status: u8) {
        match self.threads.get(tracee) {
            // A leader is the last of its process to die. Whichever thread took its id in an
            // `execve` that was cut short has died with it, and reports nothing.
            Some(leader) if leader.process == tracee => {
                for thread in self.retire_process(tracee, None) {
                    self.threads.remove(&thread);
                }
            }
            // `SIGKILL` can take a thread past the stop at its exit.
            Some(thread) => {
                self.retire(&thread);
                self.threads.remove(&thread);
                // The leader's death may have waited for this one, and need not raise `SIGCHLD`.
                self.events.suspect(thread.process);
            }
            None => self.spaces.forget_agent(tracee),
        }
        tracee.reap();
        if tracee == self.program && self.status.is_none() {
            self.status = Some(status);
            for thread in self.threads.ids() {
                thread.kill();
            }
        }
    }
}
