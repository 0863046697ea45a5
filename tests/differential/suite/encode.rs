//! Turns steps into registers and bytes, which both sides then get alike.

use kfutex::Width;
use kfutex::linux::Syscall;

use super::layout::{Place, pointer_bytes, writable};
use super::library::Library;
use super::step::{Abi, Entry, Fourth, List, Op, Request, Timeout, Value};

const ENTRY_BYTES: usize = 24;

#[derive(Clone, Copy, Debug)]
pub struct Registers {
    pub syscall: Syscall,
    pub width: Width,
    pub args: [usize; 6],
}

pub struct Encoder<'a> {
    library: &'a Library,
    /// The bytes to write first, each with its address.
    pub bytes: Vec<(usize, u8)>,
}

impl<'a> Encoder<'a> {
    pub fn new(library: &'a Library) -> Self {
        Self { library, bytes: Vec::new() }
    }

    pub fn store(&mut self, addr: usize, value: Value) {
        self.put(addr, 4, self.value(value, addr) as u64);
    }

    pub fn list(&mut self, list: &List) {
        let (head, size) = (list.head.head(list.thread, list.width), pointer_bytes(list.width));
        let mut link = (head, size);
        for &entry in list.entries.iter().chain([&list.end.unwrap_or(head)]) {
            self.put(link.0, link.1, entry as u64);
            // Whole, since a list of the other width may run into it.
            link = (entry & !1, 8);
        }
        self.put(head + size, size, list.offset.cast_unsigned());
        self.put(head + 2 * size, size, list.pending as u64);
    }

    pub fn request(&mut self, &Request { thread, abi, ref op, noise }: &Request) -> Registers {
        let junk = (noise as usize) << 32 | noise as usize;
        let int = |value: usize| junk & !0xffff_ffff | value & 0xffff_ffff;
        let (syscall, used) = match *op {
            Op::Futex { op, addr, val, fourth, addr2, val3 } => {
                let is_old = abi == Abi::CompatTime32;
                let fourth = match fourth {
                    Fourth::Count(count) => int(count as usize),
                    Fourth::Timeout(time) => {
                        self.timespec(thread, time, if is_old { 4 } else { 8 })
                    }
                };
                let [val, val3] = [val, val3].map(|value| int(self.value(value, addr)));
                let syscall = if is_old { Syscall::FutexTime32 } else { Syscall::Futex };
                (syscall, vec![addr, int(op), val, fourth, addr2, val3])
            }
            Op::Waitv { at, ref entries, count, flags, timeout } => {
                let array = self.array(thread, at, entries);
                let (time, clock) = (self.timespec(thread, timeout, 8), timeout.clock as usize);
                (Syscall::FutexWaitv, vec![array, int(count), int(flags), time, int(clock)])
            }
            Op::Wait { entry: Entry { addr, value, flags, .. }, mask, timeout } => {
                let (time, clock) = (self.timespec(thread, timeout, 8), timeout.clock as usize);
                let value = self.value(value, addr);
                (Syscall::FutexWait, vec![addr, value, mask as usize, int(flags), time, int(clock)])
            }
            Op::Wake { entry: Entry { addr, flags, .. }, mask, count } => {
                (Syscall::FutexWake, vec![addr, mask as usize, int(count as usize), int(flags)])
            }
            Op::Requeue { at, ref entries, flags, wakes, moves } => {
                let array = self.array(thread, at, entries);
                let [wakes, moves] = [wakes, moves].map(|count| int(count as usize));
                (Syscall::FutexRequeue, vec![array, int(flags), wakes, moves])
            }
            Op::SetRobustList { head, length } => {
                (Syscall::SetRobustList, vec![head.head(thread, abi.width()), length])
            }
            Op::GetRobustList { of, head, length } => {
                (Syscall::GetRobustList, vec![int(self.value(of, 0)), head, length])
            }
            Op::SetTidAddress { addr } => (Syscall::SetTidAddress, vec![addr]),
        };
        let args = std::array::from_fn(|index| match used.get(index) {
            Some(&arg) if abi == Abi::Native => arg,
            Some(&arg) => int(arg),
            None => junk,
        });
        Registers { syscall, width: abi.width(), args }
    }

    fn timespec(&mut self, thread: usize, timeout: Timeout, field: usize) -> usize {
        let addr = timeout.at.timespec(thread, 2 * field);
        self.put(addr, field, timeout.seconds.cast_unsigned());
        self.put(addr + field, field, timeout.nanos.cast_unsigned());
        addr
    }

    fn array(&mut self, thread: usize, at: Place, entries: &[Entry]) -> usize {
        let array = at.array(thread, entries.len() * ENTRY_BYTES);
        for (entry, addr) in entries.iter().zip((array..).step_by(ENTRY_BYTES)) {
            self.put(addr, 8, self.value(entry.value, entry.addr) as u64);
            self.put(addr + 8, 8, entry.addr as u64);
            self.put(addr + 16, 4, entry.flags as u64);
            self.put(addr + 20, 4, entry.reserved.into());
        }
        array
    }

    fn value(&self, value: Value, word: usize) -> usize {
        match value {
            Value::Is(value) => value as usize,
            Value::Current => self.library.word(word) as usize,
            Value::Id(who, bits) => (self.library.id(who) | bits) as usize,
        }
    }

    /// Leaves out the bytes that the program could not write.
    fn put(&mut self, addr: usize, size: usize, value: u64) {
        let bytes = (addr..addr + size).zip(value.to_le_bytes());
        self.bytes.extend(bytes.filter_map(|(addr, byte)| Some((writable(addr)?, byte))));
    }
}
