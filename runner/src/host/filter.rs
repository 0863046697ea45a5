//! The seccomp filter that keeps futex calls from the host and hands them to the tracer.

use std::mem::offset_of;

use nix::errno::Errno;
use nix::libc::{self, seccomp_data, sock_filter};
use nix::sys::prctl;

use super::abi::{Abi, Sys};

const ALLOW: u32 = libc::SECCOMP_RET_ALLOW;
const TRACE: u32 = libc::SECCOMP_RET_TRACE;
const REFUSE: u32 = libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32;
const PRETEND: u32 = libc::SECCOMP_RET_ERRNO;
const X32_CALL: u32 = 0x4000_0000;

/// Installs the filter in the calling thread, and so in all its descendants.
pub fn install() -> nix::Result<()> {
    let mut code = program();
    let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
    prctl::set_no_new_privs()?;
    // Without this flag, some kernels would slow the program with speculation barriers.
    let flags = libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    let mode = libc::SECCOMP_SET_MODE_FILTER;
    // SAFETY: `program` describes `code`, and both outlive the call.
    Errno::result(unsafe { libc::syscall(libc::SYS_seccomp, mode, flags, &program) }).map(drop)
}

fn program() -> Vec<sock_filter> {
    let mut code = vec![load(offset_of!(seccomp_data, arch))];
    for abi in [Abi::X86_64, Abi::I386] {
        let mut calls = vec![load(offset_of!(seccomp_data, nr))];
        calls.extend(if_any_bit(X32_CALL, verdict(REFUSE)));
        for (sys, number) in abi.calls() {
            calls.extend(if_equal(number, rule(sys)));
        }
        code.extend(if_equal(abi.audit_arch(), or_allow(calls)));
    }
    code.extend(verdict(REFUSE));
    code
}

fn rule(sys: Sys) -> Vec<sock_filter> {
    match sys {
        Sys::CloseRange | Sys::Pause | Sys::Setpgid => verdict(ALLOW),
        // A ring has futex operations of its own, which no filter sees.
        Sys::IoUringSetup => verdict(REFUSE),
        Sys::Mmap => {
            let shared = if_any_bit(libc::MAP_SHARED as u32, verdict(TRACE));
            or_allow([vec![load_argument(3)], shared].concat())
        }
        // A process that is not dumpable hides its memory from a tracer that is not root.
        Sys::Prctl => {
            let dumpable = if_equal(libc::PR_SET_DUMPABLE as u32, verdict(PRETEND));
            or_allow([vec![load_argument(0)], dumpable].concat())
        }
        _ => verdict(TRACE),
    }
}

fn instruction(code: u32, k: u32, skip_unless: usize) -> sock_filter {
    sock_filter {
        code: code as u16,
        jt: 0,
        jf: u8::try_from(skip_unless).expect("the filter's blocks are short"),
        k,
    }
}

fn load(offset: usize) -> sock_filter {
    instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset as u32, 0)
}

/// Loads the low half of an argument.
fn load_argument(index: usize) -> sock_filter {
    load(offset_of!(seccomp_data, args) + index * size_of::<u64>())
}

fn verdict(action: u32) -> Vec<sock_filter> {
    vec![instruction(libc::BPF_RET, action, 0)]
}

fn or_allow(block: Vec<sock_filter>) -> Vec<sock_filter> {
    [block, verdict(ALLOW)].concat()
}

fn if_equal(value: u32, then: Vec<sock_filter>) -> Vec<sock_filter> {
    branch(libc::BPF_JEQ, value, then)
}

fn if_any_bit(bits: u32, then: Vec<sock_filter>) -> Vec<sock_filter> {
    branch(libc::BPF_JSET, bits, then)
}

fn branch(test: u32, k: u32, then: Vec<sock_filter>) -> Vec<sock_filter> {
    [vec![instruction(libc::BPF_JMP | test, k, then.len())], then].concat()
}
