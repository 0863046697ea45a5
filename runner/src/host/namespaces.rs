//! The PID, time and IPC namespaces of a thread.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;
use std::{io, iter};

use nix::libc::{self, c_int, pid_t};
use nix::unistd::Pid;

use super::status::Status;
use super::tracee::Tracee;

/// A namespace, by its inode number. The number passes to another once this one is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Namespace(u64);

impl Namespace {
    /// The namespace that `/proc/TID/ns/KIND` names.
    pub fn of(thread: Tracee, kind: &str) -> Option<Self> {
        Some(Self(fs::metadata(format!("/proc/{thread}/ns/{kind}")).ok()?.ino()))
    }
}

/// A thread's id in a PID namespace below the runner's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LocalId {
    pub namespace: Namespace,
    pub id: pid_t,
}

/// The thread's ids in the PID namespaces below the runner's, from its own outwards.
pub fn local_ids(thread: Tracee, status: &Status) -> Vec<LocalId> {
    let ids = status.nested_ids();
    if ids.is_empty() {
        return Vec::new();
    }
    let outwards = iter::successors(File::open(format!("/proc/{thread}/ns/pid")).ok(), parent);
    let namespaces = outwards.map_while(|file| Some(Namespace(file.metadata().ok()?.ino())));
    ids.into_iter().rev().zip(namespaces).map(|(id, namespace)| LocalId { namespace, id }).collect()
}

fn parent(namespace: &File) -> Option<File> {
    // SAFETY: the request takes no argument, and returns a descriptor that nobody else owns.
    unsafe {
        let fd = libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_PARENT);
        (fd >= 0).then(|| File::from_raw_fd(fd))
    }
}

/// Whether the thread's next child will be the first process of a PID namespace.
pub fn next_child_is_init(thread: Tracee) -> bool {
    let link = fs::read_link(format!("/proc/{thread}/ns/pid_for_children"));
    link.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        && Namespace::of(thread, "pid").is_some()
}

/// Whether `setns(fd, kinds)` asks for a time namespace.
pub fn names_time(thread: Tracee, fd: c_int, kinds: c_int) -> bool {
    let target = fs::read_link(format!("/proc/{thread}/fd/{fd}")).unwrap_or_default();
    kinds & libc::CLONE_NEWTIME != 0 || target.to_string_lossy().starts_with("time:")
}

/// How many nanoseconds the thread's monotonic clock is ahead of the runner's. The host tells
/// that only while the thread's children would share its time namespace.
pub fn clock_offset(thread: Tracee) -> Option<i64> {
    let (own, runner) = (Namespace::of(thread, "time")?, Tracee(Pid::this().as_raw()));
    if Some(own) == Namespace::of(runner, "time") {
        return Some(0);
    }
    if Some(own) != Namespace::of(thread, "time_for_children") {
        return None;
    }
    offset_for_children(thread)?.checked_sub(offset_for_children(runner)?)
}

fn offset_for_children(thread: Tracee) -> Option<i64> {
    let offsets = fs::read_to_string(format!("/proc/{thread}/timens_offsets")).ok()?;
    // The first line is the monotonic clock's: its name, seconds and nanoseconds.
    let mut numbers = offsets.split_whitespace().skip(1).map_while(|word| word.parse::<i64>().ok());
    numbers.next()?.checked_mul(1_000_000_000)?.checked_add(numbers.next()?)
}
