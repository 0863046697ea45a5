//! Trapped system calls, and what the runner does around those that the host serves.

use nix::libc::{self, c_int, pid_t};

use super::Supervisor;
use super::lifecycle::CloneRequest;
use super::thread::{Stage, Thread};
use super::waits::{self, Wait};
use crate::host::abi::{Abi, Call, Sys};
use crate::host::namespaces;
use crate::host::objects;
use crate::host::tracee::Tracee;

/// The operation of the i386 `ipc` call that attaches a segment.
const IPC_SHMAT: u16 = 21;

/// What a thread is doing between a trap and the end of that call.
pub enum Progress<'a> {
    /// It is in `pause`, and the library has yet to answer.
    Waiting(Wait<'a>),
    /// It is in a call of the host's, during which this thread's boost is suspended.
    Unboosted(Thread),
    /// It is in a call of the host's whose result matters to the runner.
    Watched(Call),
}

impl Supervisor<'_> {
    pub(super) fn begin_call(&mut self, thread: &Thread) -> nix::Result<()> {
        let (tracee, space) = (thread.tracee, &thread.space);
        // Whatever else arrives here was trapped by a filter of the program's own.
        let refuse = || tracee.answer((-libc::ENOSYS).into());
        let Some(call) = tracee.call()? else {
            return refuse();
        };
        let [first, second, ..] = call.args.map(|arg| arg as c_int);
        match call.sys {
            Sys::RestartSyscall => self.restart(thread, call),
            Sys::Clone | Sys::Clone3 | Sys::Fork | Sys::Vfork => {
                let request = CloneRequest::read(tracee, &call).unwrap_or_default();
                if request.adds_a_writer() && space.has_sole_writer() {
                    return start_agent_first(thread);
                }
                self.run_unboosted(tracee, thread.clone())
            }
            Sys::Ipc if first as u16 != IPC_SHMAT => tracee.resume(0),
            Sys::Mmap | Sys::OldMmap | Sys::Shmat | Sys::Ipc => self.map_shared(thread, call),
            Sys::SchedSetattr | Sys::SchedSetparam | Sys::SchedSetscheduler => {
                match thread.named(first) {
                    Some(target) => self.run_unboosted(tracee, target),
                    None => tracee.resume(0),
                }
            }
            // Only a process that shares its memory with no other can join a time namespace.
            Sys::Setns if namespaces::names_time(tracee, first, second) => {
                if self.threads.of_process(thread.process).len() == 1 {
                    space.dismiss_agent();
                }
                self.watch(tracee, call)
            }
            // Later, the agent would be born into the namespace that is meant for children.
            Sys::Setns if space.has_sole_writer() => start_agent_first(thread),
            Sys::Unshare
                if first & (libc::CLONE_NEWPID | libc::CLONE_NEWTIME) != 0
                    && space.has_sole_writer() =>
            {
                start_agent_first(thread)
            }
            Sys::Setns | Sys::Unshare => self.watch(tracee, call),
            Sys::Wait4 | Sys::Waitid | Sys::Waitpid => {
                self.defer_reaping(thread, call);
                Ok(())
            }
            _ if waits::concerns_the_host(thread, &call) => tracee.resume(0),
            _ => match waits::translate(&call) {
                Some(request) => self.serve(thread, call, request),
                None => refuse(),
            },
        }
    }

    fn run_unboosted(&mut self, caller: Tracee, target: Thread) -> nix::Result<()> {
        target.scheduling.lock().suspend();
        self.progress.insert(caller, Progress::Unboosted(target));
        caller.resume_to_syscall(0)
    }

    fn watch(&mut self, caller: Tracee, call: Call) -> nix::Result<()> {
        self.progress.insert(caller, Progress::Watched(call));
        caller.resume_to_syscall(0)
    }

    /// Lets a call that may map shared memory go on.
    fn map_shared(&mut self, thread: &Thread, call: Call) -> nix::Result<()> {
        let (tracee, space) = (thread.tracee, &thread.space);
        let [.., flags, fd, _] = call.args.map(|arg| arg as c_int);
        if call.sys == Sys::Mmap && flags & libc::MAP_ANONYMOUS == 0 {
            space.all.objects.lock().will_map(tracee, fd);
            if objects::is_read_only(tracee, fd) {
                return tracee.resume(0);
            }
        }
        space.maps_shared.store(true);
        match call.sys {
            _ if space.has_sole_writer() => start_agent_first(thread),
            Sys::Shmat | Sys::Ipc => self.watch(tracee, call),
            _ => tracee.resume(0),
        }
    }

    /// A child's pidfd is readable once it is dead, but its parent can reap it only after the
    /// runner has. So a call that would not wait for that stays stopped until the runner has
    /// looked.
    fn defer_reaping(&mut self, thread: &Thread, call: Call) {
        let [first, second, third, fourth, ..] = call.args.map(|arg| arg as c_int);
        let (child, options) = match (call.sys, first as libc::idtype_t) {
            (Sys::Waitid, libc::P_PID) => (second, fourth),
            // The descriptor may be one that does not block.
            (Sys::Waitid, libc::P_PIDFD) => (-1, libc::WNOHANG),
            (Sys::Waitid, _) => (-1, fourth),
            _ => (first, third),
        };
        if options & libc::WNOHANG != 0 {
            if child <= 0 {
                self.events.suspect_all();
            } else if let Some(child) = thread.named(child) {
                self.events.suspect(child.tracee);
            }
        }
        self.reapers.push((thread.clone(), call));
    }

    /// Lets a deferred call go on.
    pub(super) fn resume_reaping(&mut self, thread: &Thread, call: Call) -> nix::Result<()> {
        match thread.stage.load() {
            Stage::Retired => Ok(()),
            _ if thread.is_init => self.watch(thread.tracee, call),
            _ => thread.tracee.resume(0),
        }
    }

    pub(super) fn end_call(&mut self, thread: &Thread) -> nix::Result<()> {
        let (tracee, space) = (thread.tracee, &thread.space);
        let Some(call) = self.close_call(tracee) else {
            return tracee.resume(0);
        };
        let result = tracee.registers()?.rax;
        match call.sys {
            Sys::Setns => {
                space.read_clock(tracee);
                thread.start_agent_if_shared()?;
            }
            _ if (-4095..0).contains(&(result as i64)) => {}
            Sys::Unshare if call.args[0] & libc::CLONE_NEWIPC as u64 != 0 => {
                space.all.objects.lock().made_ipc_namespace(tracee);
            }
            Sys::Shmat => space.attached(tracee, call.args[0] as c_int, result),
            Sys::Ipc => {
                if let Ok(address) = space.load(tracee, call.args[3], size_of::<u32>()) {
                    space.attached(tracee, call.args[1] as c_int, address);
                }
            }
            // The first process of a PID namespace adopts the agents in it, and is spared the news.
            Sys::Wait4 | Sys::Waitid | Sys::Waitpid => {
                let child = reaped(thread, &call, result).and_then(|id| thread.local(id));
                if child.is_some_and(|child| self.threads.take_agent_id(child)) {
                    return tracee.repeat_call();
                }
            }
            _ => {}
        }
        tracee.resume(0)
    }

    /// Forgets the thread's call, and returns it if it was watched.
    pub(super) fn close_call(&mut self, tracee: Tracee) -> Option<Call> {
        self.timeouts.set(tracee, None);
        match self.progress.remove(&tracee)? {
            Progress::Waiting(_) => None,
            Progress::Watched(call) => Some(call),
            Progress::Unboosted(target) => {
                if target.scheduling.lock().resume() {
                    self.futexes.priority_changed(&target);
                }
                None
            }
        }
    }
}

/// The child that a call of the `wait` family has reaped, given that it succeeded with `result`.
fn reaped(thread: &Thread, call: &Call, result: u64) -> Option<pid_t> {
    let [_, _, info, options, ..] = call.args;
    let si_pid = match (call.sys, call.abi) {
        (Sys::Waitid, _) if options & libc::WNOWAIT as u64 != 0 => return None,
        (Sys::Waitid, Abi::X86_64) => info.checked_add(16)?,
        (Sys::Waitid, Abi::I386) => info + 12,
        _ => return Some(result as pid_t),
    };
    thread.space.load(thread.tracee, si_pid, size_of::<pid_t>()).ok().map(|id| id as pid_t)
}

/// Starts the agent of the thread's space, then has the thread make its trapped call again.
fn start_agent_first(thread: &Thread) -> nix::Result<()> {
    thread.start_agent()?;
    thread.tracee.repeat_call()
}
