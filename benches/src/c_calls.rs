//! The calls of `libkfutex_pi.a` beside the Rust calls that they stand for.
//!
//! The hooks do the same work as those of `kernel`, but are reached by their names, as C's are.

use std::ffi::{CStr, c_char, c_void};
use std::hint::{black_box, spin_loop};
use std::ptr::{null_mut, with_exposed_provenance};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};

use kfutex::Error;
use kfutex::linux::{self, Call, Outcome, Syscall};
use kfutex_capi::abi::{self, kfutex_config, kfutex_linux_call, kfutex_task, kfutex_waiter};

use crate::fast_paths::{empty_wake, round_trip};
use crate::kernel::{self, addr, word};
use crate::measure::Side;
use crate::report::{Report, Target};

type Raw = *mut c_void;

macro_rules! hooks {
    ($(fn $name:ident($($argument:tt: $type:ty),*) $(-> $result:ty)? $body:block)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) $(-> $result)? $body
        const _: () = _ = [$name, abi::$name];
    )*};
}

hooks! {
    fn kfutex_kernel_lock(lock: Raw) -> usize {
        // SAFETY: the lock's bytes are the kernel's, and start as zero.
        while unsafe { AtomicBool::from_ptr(lock.cast()) }.swap(true, Acquire) {
            spin_loop();
        }
        0
    }
    fn kfutex_kernel_unlock(lock: Raw, _: usize) {
        // SAFETY: as above.
        unsafe { AtomicBool::from_ptr(lock.cast()) }.store(false, Release);
    }
    fn kfutex_kernel_load(_: Raw, addr: usize, value: *mut u32) -> bool {
        // SAFETY: the address is from `kernel::words`, and the library gives a place for the value.
        unsafe { *value = (*with_exposed_provenance::<AtomicU32>(addr)).load(Relaxed) };
        true
    }
    fn kfutex_kernel_compare_exchange(_: Raw, addr: usize, value: *mut u32, new: u32) -> bool {
        // SAFETY: as above.
        let (word, value) = unsafe { (&*with_exposed_provenance::<AtomicU32>(addr), &mut *value) };
        *value = word.compare_exchange(*value, new, SeqCst, SeqCst).unwrap_or_else(|found| found);
        true
    }
    fn kfutex_kernel_panic(message: *const c_char) {
        // SAFETY: the message is a C string.
        panic!("{:?}", unsafe { CStr::from_ptr(message) });
    }
    // The one task never sleeps, is never freed, and has no priority.
    fn kfutex_kernel_park(_: Raw, _: u64, _: u32) {}
    fn kfutex_kernel_unpark(_: Raw) {}
    fn kfutex_kernel_now(_: Raw, _: u32) -> u64 { 0 }
    fn kfutex_kernel_retain(_: Raw) {}
    fn kfutex_kernel_release(_: Raw) {}
    fn kfutex_kernel_priority(_: Raw) -> u16 { 0 }
    fn kfutex_kernel_set_effective_priority(_: Raw, _: u16) {}
    fn kfutex_kernel_find(_: Raw, _: u64) -> *mut kfutex_task { null_mut() }
    fn kfutex_kernel_may_inspect(_: Raw, _: Raw) -> bool { false }
    fn kfutex_kernel_may_boost(_: Raw, _: Raw) -> bool { false }
}

/// Starts the library, and returns a task that lasts for the whole run.
fn start() -> *mut kfutex_task {
    let memory = vec![0_u8; 1 << 16].leak();
    // SAFETY: zeroes are a valid configuration and task, and everything lent here is leaked.
    unsafe {
        let config = kfutex_config { user_end: usize::MAX, buckets: 256, ..std::mem::zeroed() };
        assert_eq!(abi::kfutex_init(&config, memory.as_mut_ptr().cast(), memory.len()), 0);
        let task = Box::into_raw(Box::new(std::mem::zeroed()));
        assert_eq!(abi::kfutex_task_init(task, null_mut(), 1, 1), 0);
        task
    }
}

unsafe extern "C" fn set_flag(flag: Raw) {
    // SAFETY: the context is a flag that outlives the wait.
    unsafe { *flag.cast() = true };
}

pub fn run(report: &mut Report) {
    let (futexes, task, [cell]) = (&kernel::futexes(), &kernel::thread(), kernel::words());
    let (c_task, address) = (start(), addr(cell).0);
    let mut compare = |case: &str, c: &dyn Fn(), rust: &dyn Fn()| {
        let [c, rust] = report.measure([Side::call("kfutex.h", c), Side::call("Rust", rust)]);
        report.row(case, &c, &rust, Target::None);
    };

    // SAFETY: the task is initialised, and is used on this thread alone.
    let wake = || unsafe { abi::kfutex_wake(c_task, address, 1, 0) };
    compare("Empty wake from C", &|| assert!(wake() == 0), &|| empty_wake(futexes, task, cell));

    // SAFETY: as above.
    let wait = || unsafe { abi::kfutex_wait(c_task, address, 1, u64::MAX, 0) };
    compare("Wait from C, value differs", &|| assert!(wait() == -11), &|| {
        let watch = word(black_box(cell)).holds(black_box(1));
        assert!(black_box(futexes).wait(black_box(task), watch, None) == Err(Error::Mismatch));
    });

    let registers = [address, 129, 1, 0, 0, 0];
    let from_c = || {
        let (syscall, args) = (abi::KFUTEX_SYS_FUTEX, *black_box(&registers));
        let mut call = kfutex_linux_call { syscall, flags: 0, args, deadline: 0, clock: 0 };
        // SAFETY: as above.
        assert!(unsafe { abi::kfutex_linux_syscall(c_task, &mut call) } == 0);
    };
    compare("Empty wake through `kfutex_linux_syscall`", &from_c, &|| {
        let call = Call::new(Syscall::Futex, *black_box(&registers));
        assert!(linux::syscall(black_box(futexes), black_box(task), call) == Outcome::Value(0));
    });

    let from_c = || {
        let (mut waiter, mut is_woken) = (std::mem::MaybeUninit::<kfutex_waiter>::uninit(), false);
        let (waiter, flag) = (waiter.as_mut_ptr(), (&raw mut is_woken).cast());
        // SAFETY: as above, and the wake ends the wait before the waiter goes.
        let started =
            unsafe { abi::kfutex_wait_start(waiter, c_task, address, 0, 0, Some(set_flag), flag) };
        assert!(started == 0 && wake() == 1 && is_woken);
    };
    compare("Queue, wake, call back from C", &from_c, &|| round_trip(futexes, task, cell));
}
