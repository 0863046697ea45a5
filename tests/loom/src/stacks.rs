//! Keeping the stacks of loom's threads from one schedule to the next.
//!
//! Loom maps a stack for each thread of each schedule, and on a virtual machine that doubles
//! its time. These two functions stand in for the C library's in this program.

#![cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::Mutex;

struct Stack {
    address: usize,
    size: usize,
    is_free: bool,
}

static STACKS: Mutex<Vec<Stack>> = Mutex::new(Vec::new());

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap(
    hint: *mut c_void,
    size: usize,
    protection: c_int,
    flags: c_int,
    file: c_int,
    offset: i64,
) -> *mut c_void {
    let (mut stacks, is_stack) = (STACKS.lock().unwrap(), flags & libc::MAP_STACK != 0);
    if let Some(stack) = stacks.iter_mut().find(|it| is_stack && it.is_free && it.size == size) {
        stack.is_free = false;
        return ptr::with_exposed_provenance_mut(stack.address);
    }
    // SAFETY: this is the caller's own call, by the function's other name.
    let mapped = unsafe { libc::mmap64(hint, size, protection, flags, file, offset) };
    if is_stack && mapped != libc::MAP_FAILED {
        stacks.push(Stack { address: mapped.expose_provenance(), size, is_free: false });
    }
    mapped
}

#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(address: *mut c_void, size: usize) -> c_int {
    if let Some(stack) = STACKS.lock().unwrap().iter_mut().find(|it| it.address == address.addr()) {
        stack.is_free = true;
        return 0;
    }
    // SAFETY: this is the caller's own call.
    unsafe { libc::syscall(libc::SYS_munmap, address, size) as c_int }
}
