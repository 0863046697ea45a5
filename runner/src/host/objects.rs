//! What is mapped at an address, and a lasting id for each object that can be shared.

use std::collections::HashMap;
use std::ffi::CString;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::libc::{self, c_int};

use super::namespaces::Namespace;
use super::tracee::Tracee;

const PAGE_SIZE: u64 = 4096;

/// An object as the host names it. The name passes to another object once this one is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inode {
    device: u64,
    number: u64,
    /// Each IPC namespace numbers its System V segments apart from all else on their device.
    ipc_namespace: Option<u64>,
}

/// Where a System V segment was attached, and from which IPC namespace. The host does not say
/// afterwards, when the process may be in another.
#[derive(Clone, Copy)]
pub struct Attachment {
    pub address: u64,
    segment: u64,
    ipc_namespace: u64,
}

/// A line of `/proc/PID/maps`, seen from one address within it.
#[derive(Debug, PartialEq, Eq)]
pub struct Mapping {
    pub is_writable: bool,
    pub is_shared: bool,
    /// The mapped object and the address's offset in it; none for private anonymous memory.
    pub object: Option<(Inode, u64)>,
}

impl Mapping {
    /// The mapping of `process` that holds `address`. `segments` are those it has attached.
    pub fn at(process: Tracee, address: u64, segments: &[Attachment]) -> Option<Self> {
        let maps = BufReader::new(File::open(format!("/proc/{process}/maps")).ok()?);
        let mut lines = maps.split(b'\n').map_while(Result::ok);
        lines.find_map(|line| Self::parse(&String::from_utf8_lossy(&line), address, segments))
    }

    fn parse(line: &str, address: u64, segments: &[Attachment]) -> Option<Self> {
        let hex = |text: &str| u64::from_str_radix(text, 16).ok();
        let pair = |text: &str, separator: char| {
            let (first, second) = text.split_once(separator)?;
            hex(first).zip(hex(second))
        };
        let mut fields = line.split_ascii_whitespace();
        let (start, _) =
            pair(fields.next()?, '-').filter(|&(start, end)| (start..end).contains(&address))?;
        let permissions = fields.next()?;
        let offset = hex(fields.next()?)?.wrapping_add(address - start);
        let (major, minor) = pair(fields.next()?, ':')?;
        let number = fields.next()?.parse().ok()?;
        let ipc_namespace = fields.next().filter(|path| path.starts_with("/SYSV")).map(|_| {
            // One that `mremap` has moved is taken for the latest with its number.
            let candidates = segments.iter().filter(|attached| attached.segment == number);
            let base = address.wrapping_sub(offset);
            let attached = candidates.max_by_key(|attached| attached.address == base);
            attached.map_or(0, |attached| attached.ipc_namespace)
        });
        let device = libc::makedev(major as u32, minor as u32);
        let inode = Inode { device, number, ipc_namespace };
        Some(Self {
            is_writable: permissions.contains('w'),
            is_shared: permissions.contains('s'),
            object: (inode.device != 0).then_some((inode, offset)),
        })
    }
}

/// Whether `process` has its own copy of the page at `address`, in a private mapping of a file.
pub fn is_copied(process: Tracee, address: u64) -> bool {
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    const OF_A_FILE: u64 = 1 << 61;
    let mut entry = [0; 8];
    let position = address / PAGE_SIZE * entry.len() as u64;
    let read = File::open(format!("/proc/{process}/pagemap"))
        .and_then(|pages| pages.read_exact_at(&mut entry, position));
    let entry = u64::from_ne_bytes(entry);
    read.is_ok() && entry & PRESENT_OR_SWAPPED != 0 && entry & OF_A_FILE == 0
}

/// Ids for objects. None is given to two.
#[derive(Default)]
pub struct Objects {
    known: HashMap<Inode, Known>,
    /// Ids for the IPC namespaces that the program has attached segments in.
    ipc_namespaces: HashMap<Option<Namespace>, u64>,
    issued: u64,
}

#[derive(Default)]
struct Known {
    id: Option<u64>,
    /// The file system's handle, which tells apart the files that have had this inode number.
    handle: Option<Handle>,
}

impl Objects {
    pub fn id(&mut self, inode: Inode) -> u64 {
        *self.known.entry(inode).or_default().id.get_or_insert_with(|| {
            self.issued += 1;
            self.issued
        })
    }

    /// Notes that the IPC namespace of `thread` is new, though its number may have been another's.
    pub fn made_ipc_namespace(&mut self, thread: Tracee) {
        self.ipc_namespaces.remove(&Namespace::of(thread, "ipc"));
    }

    /// Describes the segment `id` that `thread` has just attached at `address`.
    pub fn attachment(&mut self, thread: Tracee, id: c_int, address: u64) -> Attachment {
        let known = self.ipc_namespaces.entry(Namespace::of(thread, "ipc"));
        let ipc_namespace = *known.or_insert_with(|| {
            self.issued += 1;
            self.issued
        });
        Attachment { address, segment: id as u64, ipc_namespace }
    }

    /// Notes that `process` is about to map its file `fd`. If the file's inode number was another
    /// file's, that one's id is retired.
    pub fn will_map(&mut self, process: Tracee, fd: c_int) {
        let path = descriptor_path(process, fd);
        let (Ok(file), Some(handle)) = (fs::metadata(&path), Handle::of(&path)) else {
            return;
        };
        let inode = Inode { device: file.dev(), number: file.ino(), ipc_namespace: None };
        let known = self.known.entry(inode).or_default();
        if known.handle.replace(handle).is_some_and(|former| former != handle) {
            known.id = None;
        }
    }
}

/// Whether `process` has `fd` open for reading only, so that no mapping of it can be written.
pub fn is_read_only(process: Tracee, fd: c_int) -> bool {
    let link = fs::symlink_metadata(descriptor_path(process, fd));
    link.is_ok_and(|link| link.mode() & libc::S_IWUSR == 0)
}

fn descriptor_path(process: Tracee, fd: c_int) -> String {
    format!("/proc/{process}/fd/{fd}")
}

/// Linux's `struct file_handle`, at its largest.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
struct Handle {
    length: u32,
    kind: c_int,
    bytes: [u8; Self::CAPACITY],
}

impl Handle {
    const CAPACITY: usize = 128;

    fn of(path: &str) -> Option<Self> {
        let path = CString::new(path).ok()?;
        let mut handle =
            Self { length: Self::CAPACITY as u32, kind: 0, bytes: [0; Self::CAPACITY] };
        let mut mount: c_int = 0;
        // SAFETY: `path` is a C string, and `handle.length` is the room in `handle.bytes`.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &mut handle,
                &mut mount,
                libc::AT_SYMLINK_FOLLOW,
            )
        };
        (result == 0).then_some(handle)
    }
}
