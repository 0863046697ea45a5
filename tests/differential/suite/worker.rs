//! A thread of the host that makes system calls on command.
//!
//! It comes from a bare `clone`, so that no C library owns its robust list or its child-TID word.
//! It has no thread-local storage either, and so runs nothing but system calls.

use std::arch::asm;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;
use std::{ptr, thread};

use kfutex::Width;
use kfutex::linux::Syscall;

use super::encode::Registers;
use super::settle::{State, patiently};

const INTERRUPT: c_int = libc::SIGUSR1;
const INTERRUPT_AND_RESTART: c_int = libc::SIGUSR2;
const EXIT: c_int = libc::SIGVTALRM;

/// Whether the call is a 32-bit one, its number, and its arguments.
type Command = [usize; 8];

pub struct Worker {
    pub tid: u32,
    channel: UnixStream,
    stat: Stat,
    /// `/proc/self/task/TID/syscall`
    syscall: File,
    /// The number of the call that has yet to return.
    running: Option<usize>,
    _owned_by_thread: (UnixStream, Box<[MaybeUninit<u128>]>),
}

impl Worker {
    pub fn spawn() -> io::Result<Self> {
        let (channel, far_end) = UnixStream::pair()?;
        let mut stack = Box::new_uninit_slice(4096);
        let top = stack.as_mut_ptr_range().end.cast();
        let shares = libc::CLONE_VM | libc::CLONE_FILES | libc::CLONE_SIGHAND | libc::CLONE_THREAD;
        let socket = ptr::without_provenance_mut(far_end.as_raw_fd() as usize);
        // SAFETY: the thread uses only its stack and its socket, and `drop` outwaits it.
        let tid = unsafe { libc::clone(serve, top, shares, socket) };
        let tid = u32::try_from(tid).map_err(|_| io::Error::last_os_error())?;
        let files = Stat::open(tid)
            .and_then(|stat| Ok((stat, File::open(format!("/proc/self/task/{tid}/syscall"))?)));
        let (stat, syscall) = files.inspect_err(|_| end(tid))?;
        Ok(Self { tid, channel, stat, syscall, running: None, _owned_by_thread: (far_end, stack) })
    }

    pub fn start(&mut self, call: Registers) {
        let [a, b, c, d, e, f] = call.args;
        let command: Command =
            [(call.width == Width::Bits32).into(), number(call), a, b, c, d, e, f];
        self.channel.write_all(command.map(usize::to_ne_bytes).as_flattened()).unwrap();
        self.running = Some(command[1]);
    }

    /// The thread is awake when this returns, so if it is next seen asleep, it has restarted.
    pub fn signal(&self, restarts: bool) {
        assert!(send(self.tid, if restarts { INTERRUPT_AND_RESTART } else { INTERRUPT }));
    }

    pub fn priority(&self) -> u16 {
        self.stat.priority()
    }

    /// Waits until the call has returned or is asleep. One that `times_out` sleeps only in passing.
    pub fn rest(&mut self, times_out: bool) -> State {
        let Some(number) = self.running else { return State::Idle };
        let state = patiently(|pause| {
            if !times_out && self.is_asleep_in(number) {
                return Some(State::Asleep);
            }
            self.result(pause).map(State::Returned)
        });
        let state = state.or(times_out.then_some(State::Asleep)).expect("a host thread is stuck");
        self.running = self.running.filter(|_| state == State::Asleep);
        state
    }

    /// `syscall` names a call only while the thread is off the run queue, which it also is during
    /// a page fault. `stat` tells those apart, but shows `S` a little before the thread is queued.
    fn is_asleep_in(&self, number: usize) -> bool {
        let is_blocked = || read(&self.syscall).starts_with(&format!("{number} "));
        is_blocked() && self.stat.is_sleeping() && is_blocked()
    }

    fn result(&mut self, pause: Duration) -> Option<isize> {
        let mut socket =
            libc::pollfd { fd: self.channel.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        let pause = libc::timespec { tv_sec: 0, tv_nsec: pause.subsec_nanos().into() };
        // SAFETY: the pointers are to one `pollfd` and one `timespec`.
        let ready = unsafe { libc::ppoll(&mut socket, 1, &pause, ptr::null()) };
        (ready == 1).then(|| {
            let mut result = [0; 8];
            self.channel.read_exact(&mut result).unwrap();
            isize::from_ne_bytes(result)
        })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        end(self.tid);
    }
}

/// Makes a thread exit, and waits until the kernel has forgotten its id.
fn end(tid: u32) {
    send(tid, EXIT);
    let gone = patiently(|pause| {
        thread::sleep(pause);
        (!send(tid, 0)).then_some(())
    });
    gone.expect("a host thread did not exit");
}

/// Signals a thread of this process, and returns whether there is one.
fn send(tid: u32, signal: c_int) -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), tid, signal) == 0 }
}

/// A task's `stat` file.
pub struct Stat(File);

impl Stat {
    pub fn open(tid: u32) -> io::Result<Self> {
        File::open(format!("/proc/{tid}/task/{tid}/stat")).map(Self)
    }

    /// The real-time priority, with what is inherited; zero for a normal task.
    pub fn priority(&self) -> u16 {
        u16::try_from(-1 - self.field(18).parse::<i32>().unwrap()).unwrap_or(0)
    }

    fn is_sleeping(&self) -> bool {
        self.field(3) == "S"
    }

    /// Fields are numbered as in proc(5). The second is a name, which may have spaces.
    fn field(&self, number: usize) -> String {
        let text = read(&self.0);
        text.rsplit_once(')').unwrap().1.split(' ').nth(number - 2).unwrap().to_owned()
    }
}

fn read(file: &File) -> String {
    let mut text = [0; 256];
    let length = file.read_at(&mut text, 0).unwrap();
    String::from_utf8_lossy(&text[..length]).into_owned()
}

fn number(call: Registers) -> usize {
    let (x86_64, i386) = match call.syscall {
        Syscall::Futex => (202, 422),
        Syscall::FutexTime32 => (202, 240),
        Syscall::FutexWaitv => (449, 449),
        Syscall::FutexWake => (454, 454),
        Syscall::FutexWait => (455, 455),
        Syscall::FutexRequeue => (456, 456),
        Syscall::SetRobustList => (273, 311),
        Syscall::GetRobustList => (274, 312),
        Syscall::SetTidAddress => (218, 258),
        other => panic!("{other:?} has no number"),
    };
    if call.width == Width::Bits64 { x86_64 } else { i386 }
}

pub fn install_handlers() {
    extern "C" fn ignore(_: c_int) {}
    extern "C" fn exit(_: c_int) {
        // SAFETY: only workers get this signal, and they own nothing.
        unsafe { syscall(libc::SYS_exit as usize, [0; 6]) };
    }
    let handlers: [(c_int, extern "C" fn(c_int), c_int); 3] = [
        (INTERRUPT, ignore, 0),
        (INTERRUPT_AND_RESTART, ignore, libc::SA_RESTART),
        (EXIT, exit, 0),
    ];
    for (signal, handler, flags) in handlers {
        // SAFETY: zeroes are a valid `sigaction`, and the handlers touch no memory.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (handler as usize, flags);
            assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
        }
    }
}

extern "C" fn serve(socket: *mut c_void) -> c_int {
    let mut command: Command = [0; 8];
    // SAFETY: the buffers are locals of the lengths given. A command writes only to the pages of
    // the round, which no Rust reference points into.
    unsafe {
        let read = [socket.addr(), &raw mut command as usize, size_of::<Command>(), 0, 0, 0];
        while syscall(libc::SYS_read as usize, read) > 0 {
            let [is_compat, number, args @ ..] = command;
            let result = if is_compat == 0 { syscall(number, args) } else { int80(number, args) };
            let write = [socket.addr(), &raw const result as usize, 8, 0, 0, 0];
            syscall(libc::SYS_write as usize, write);
        }
    }
    0
}

/// # Safety
///
/// That of the system call.
unsafe fn syscall(number: usize, [a, b, c, d, e, f]: [usize; 6]) -> isize {
    let result;
    // SAFETY: the caller's promise, and the registers are those of the x86-64 convention.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
            lateout("rcx") _, lateout("r11") _,
        );
    }
    result
}

/// Makes a call of the i386 ABI, which a 64-bit program may.
///
/// # Safety
///
/// That of the system call.
pub unsafe fn int80(number: usize, [a, b, c, d, e, f]: [usize; 6]) -> isize {
    let result: i32;
    // SAFETY: the caller's promise. `rbx` and `rbp` cannot be operands, and are put back.
    unsafe {
        asm!(
            "push rbx", "push rbp", "mov rbx, r8", "mov rbp, r9", "int 0x80", "pop rbp", "pop rbx",
            inlateout("eax") number as i32 => result,
            inout("r8") a => _, in("rcx") b, in("rdx") c, in("rsi") d, in("rdi") e,
            inout("r9") f => _, lateout("r10") _, lateout("r11") _,
        );
    }
    result as isize
}
