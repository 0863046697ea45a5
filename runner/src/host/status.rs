//! What `/proc/TID/status` says of a thread.

use std::str::FromStr;

use nix::libc::{self, c_int, pid_t};
use nix::unistd::Pid;

use super::tracee::Tracee;

/// One reading of the file. It is empty if the thread is gone.
pub struct Status(String);

impl Status {
    pub fn of(thread: Tracee) -> Self {
        let bytes = std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
        Self(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// The thread's process and that process's parent, if the runner still traces it.
    pub fn family(&self) -> Option<(Tracee, Tracee)> {
        let is_traced = Pid::from_raw(self.first("TracerPid:")?) == Pid::this();
        is_traced.then_some((Tracee(self.first("Tgid:")?), Tracee(self.first("PPid:")?)))
    }

    /// The thread's real user id.
    pub fn user(&self) -> Option<u32> {
        self.first("Uid:")
    }

    /// Whether the thread is on a processor or waits for one.
    pub fn is_running(&self) -> bool {
        self.first("State:") == Some('R')
    }

    /// Whether the thread exists and is no zombie.
    pub fn is_alive(&self) -> bool {
        !matches!(self.first("State:"), None | Some('Z' | 'X'))
    }

    /// Whether the thread has an address space, which it gives up early in its exit.
    pub fn has_memory(&self) -> bool {
        self.words("VmSize:").next().is_some()
    }

    /// The thread's ids in the PID namespaces below the runner's, from the outermost inwards.
    pub fn nested_ids(&self) -> Vec<pid_t> {
        self.words("NSpid:").skip(1).filter_map(|id| id.parse().ok()).collect()
    }

    /// Whether its process is the first of a PID namespace below the runner's.
    pub fn is_init(&self) -> bool {
        self.words("NStgid:").skip(1).last() == Some("1")
    }

    /// Whether the host would have dropped `signal` as it was sent, had the thread no tracer.
    pub fn ignores(&self, signal: c_int) -> bool {
        let is_in = |name: &str| {
            let set = self.words(name).next().and_then(|set| u64::from_str_radix(set, 16).ok());
            set.is_some_and(|set| set >> (signal - 1) & 1 != 0)
        };
        let does_nothing_by_default = match signal {
            libc::SIGCHLD | libc::SIGCONT | libc::SIGURG | libc::SIGWINCH => true,
            libc::SIGSTOP => false,
            _ => self.is_init(),
        };
        is_in("SigIgn:") || (does_nothing_by_default && !is_in("SigCgt:"))
    }

    fn words(&self, name: &str) -> impl Iterator<Item = &str> {
        let rest = self.0.lines().find_map(|line| line.strip_prefix(name));
        rest.unwrap_or_default().split_whitespace()
    }

    fn first<T: FromStr>(&self, name: &str) -> Option<T> {
        self.words(name).next()?.parse().ok()
    }
}
