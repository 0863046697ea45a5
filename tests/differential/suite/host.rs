//! The host's side of a round: real pages and real threads.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr;

use super::layout::*;
use super::worker::Worker;

pub struct Host {
    /// Before the pages, since a thread that exits writes to them.
    pub workers: Vec<Worker>,
    _pages: Vec<Page>,
}

impl Host {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the name is a C string.
        let fd = unsafe { libc::memfd_create(c"differential".as_ptr(), libc::MFD_CLOEXEC) };
        check(fd >= 0)?;
        // SAFETY: the descriptor is new.
        let file = unsafe { File::from_raw_fd(fd) };
        file.set_len(PAGE_SIZE as u64)?;
        let pages = pages().map(|addr| Page::map(addr, &file)).collect::<io::Result<_>>()?;
        let workers = (0..THREADS).map(|_| Worker::spawn()).collect::<io::Result<_>>()?;
        Ok(Self { workers, _pages: pages })
    }

    pub fn write(&self, addr: usize, byte: u8) {
        assert_eq!(writable(addr), Some(addr));
        // SAFETY: the page is mapped for writing, and every worker is idle or asleep.
        unsafe { ptr::with_exposed_provenance_mut::<u8>(addr).write_volatile(byte) }
    }

    pub fn watched(&self) -> impl Iterator<Item = u32> {
        // SAFETY: the words are mapped and aligned, and every worker is idle or asleep.
        watched().map(|addr| unsafe { ptr::with_exposed_provenance::<u32>(addr).read_volatile() })
    }

    pub fn evict(&self, page: usize) {
        assert_eq!(canonical(page), FILE);
        // SAFETY: the page is a shared mapping of the round's file, which keeps the contents.
        assert_eq!(unsafe { libc::madvise(page as _, PAGE_SIZE, libc::MADV_DONTNEED) }, 0);
    }

    pub fn prioritize(&self, thread: usize, priority: u16) -> io::Result<()> {
        let policy = if priority == 0 { libc::SCHED_OTHER } else { libc::SCHED_FIFO };
        let (tid, priority) = (self.workers[thread].tid, i32::from(priority));
        // SAFETY: the kernel's `sched_param` is one `int`.
        check(unsafe { libc::syscall(libc::SYS_sched_setscheduler, tid, policy, &priority) } == 0)
    }

    /// Ends a thread, and starts another in its place.
    pub fn exit(&mut self, thread: usize) {
        self.workers[thread] = Worker::spawn().unwrap();
    }
}

/// Whether any task on the machine has `id`.
pub fn is_in_use(id: u32) -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_sched_getscheduler, id) >= 0 }
}

struct Page(usize);

impl Page {
    fn map(addr: usize, file: &File) -> io::Result<Self> {
        let protection = match addr {
            NO_ACCESS => libc::PROT_NONE,
            _ if is_read_only(addr) => libc::PROT_READ,
            _ => libc::PROT_READ | libc::PROT_WRITE,
        };
        let (kind, fd) = match canonical(addr) {
            FILE => (libc::MAP_SHARED, file.as_raw_fd()),
            _ => (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1),
        };
        let flags = kind | libc::MAP_FIXED_NOREPLACE;
        // SAFETY: the mapping replaces none.
        let mapped = unsafe { libc::mmap(addr as _, PAGE_SIZE, protection, flags, fd, 0) };
        check(mapped.expose_provenance() == addr).map(|()| Self(addr))
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        // SAFETY: the page is this value's own.
        unsafe { libc::munmap(self.0 as _, PAGE_SIZE) };
    }
}

fn check(succeeded: bool) -> io::Result<()> {
    if succeeded { Ok(()) } else { Err(io::Error::last_os_error()) }
}
