//! A kernel like Maestro, linked with `core` alone. `cargo xtask cross` builds it and runs it.
//!
//! It is a host program only so that it can run: the C library starts it, and prints its verdict.
//! It has one CPU and two tasks, and the second runs while the first is parked.
#![no_std]
#![no_main]

use core::alloc::Layout;
use core::ffi::{c_char, c_int};
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use kfutex::linux::{self, Call, Syscall};
use kfutex::{
    Builder, Clock, Deadline, Fault, Futexes, Inheritance, Mm, Nanos, Parker, Size, SpaceId, Task,
    TaskId, TaskState, UserAddr, WAITV_MAX, Width,
};

#[link(name = "c")]
unsafe extern "C" {
    fn printf(format: *const c_char, ...) -> c_int;
    safe fn exit(status: c_int) -> !;
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    // SAFETY: the format is a C string, and takes one `unsigned int`.
    unsafe { printf(c"panicked at line %u\n".as_ptr(), info.location().map_or(0, |at| at.line())) };
    exit(1)
}

/// Memory that the kernel has set aside, and hands to one user at a time.
struct Reserve(AtomicBool, core::cell::UnsafeCell<[MaybeUninit<u8>; 1 << 16]>);

// SAFETY: only the caller that turns the flag from false to true reaches the memory.
unsafe impl Sync for Reserve {}

impl Reserve {
    const fn new() -> Self {
        Self(AtomicBool::new(false), core::cell::UnsafeCell::new([MaybeUninit::uninit(); 1 << 16]))
    }

    #[expect(clippy::mut_from_ref, reason = "the flag makes the borrow the only one")]
    fn take(&'static self) -> Option<&'static mut [MaybeUninit<u8>]> {
        // SAFETY: the flag was false, so no other reference to the memory is alive.
        (!self.0.swap(true, SeqCst)).then(|| unsafe { (*self.1.get()).as_mut_slice() })
    }

    fn give_back(&self, memory: &'static mut [MaybeUninit<u8>]) {
        assert!(core::ptr::eq(memory, self.1.get()));
        self.0.store(false, SeqCst);
    }
}

static TABLES: Reserve = Reserve::new();
static LOANS: Reserve = Reserve::new();
static STATES: [TaskState; 2] = [const { TaskState::new() }; 2];
static USER_MEMORY: [AtomicU32; 2048] = [const { AtomicU32::new(0) }; 2048];

fn word(addr: usize) -> &'static AtomicU32 {
    &USER_MEMORY[addr / 4]
}

/// A thread id: 1 or 2.
#[derive(Clone)]
struct Thread(u32);

impl Mm for Thread {
    fn id(&self) -> SpaceId {
        SpaceId(1)
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        addr.0 < size_of_val(&USER_MEMORY)
    }

    fn try_load(&self, addr: UserAddr, _: Size) -> Result<u64, Fault> {
        Ok(word(addr.0).load(SeqCst).into())
    }

    fn try_compare_exchange(&self, a: UserAddr, _: Size, old: u64, new: u64) -> Result<u64, Fault> {
        let (Ok(found) | Err(found)) =
            word(a.0).compare_exchange(old as u32, new as u32, SeqCst, SeqCst);
        Ok(found.into())
    }
}

impl Task for Thread {
    type Mm = Self;

    const INHERITANCE: Inheritance = Inheritance::Priorities;

    fn mm(&self) -> &Self {
        self
    }

    fn id(&self) -> TaskId {
        TaskId(self.0.into())
    }

    fn state(&self) -> &TaskState {
        &STATES[self.0 as usize - 1]
    }

    fn now(&self, _: Clock) -> Nanos {
        Nanos(0)
    }

    fn park(&self, _: Option<Deadline>) {}

    fn unpark(&self) {}

    fn find(&self, id: TaskId) -> Option<Self> {
        (1..=2).contains(&id.0).then_some(Self(id.0 as u32))
    }

    fn lend_memory(&self, _: Layout) -> Option<&'static mut [MaybeUninit<u8>]> {
        LOANS.take()
    }

    fn return_memory(&self, memory: &'static mut [MaybeUninit<u8>]) {
        LOANS.give_back(memory);
    }
}

/// Switches to the other task, which runs this closure.
struct SwitchTo<F>(F);

impl<F: Fn()> Parker for SwitchTo<F> {
    fn park(&self, _: Option<Deadline>) {
        self.0();
    }
}

/// Makes an i386 system call. If it sleeps, `meanwhile` runs.
fn call(
    futexes: &Futexes<Thread>,
    tid: u32,
    number: usize,
    args: [usize; 6],
    meanwhile: &dyn Fn(),
) -> isize {
    let Some(syscall) = Syscall::from_i386(number) else { return -38 };
    let call = Call::new(syscall, args).with_width(Width::Bits32);
    linux::syscall_with(futexes, &Thread(tid), &SwitchTo(meanwhile), call).raw()
}

#[unsafe(no_mangle)]
extern "C" fn main() -> c_int {
    const FUTEX: usize = 240;
    const FUTEX_WAITV: usize = 449;
    const WAKE_PRIVATE: usize = 129;
    const LOCK_PI_PRIVATE: usize = 134;
    const SIZE_U32_PRIVATE: u32 = 130;
    const OWNER_DIED: u32 = 1 << 30;

    let builder = Builder::new(1).buckets(16).owner_locks(4);
    let futexes = &builder.build_without_heap(|_, _| TABLES.take()).unwrap();
    let never = &|| panic!();

    // The first task waits on as many words as it may, and the second wakes the last of them.
    let (array, words) = (4096, 1024);
    for index in 0..WAITV_MAX {
        word(array + 24 * index + 8).store((words + 4 * index) as u32, SeqCst);
        word(array + 24 * index + 16).store(SIZE_U32_PRIVATE, SeqCst);
    }
    let (waitv, last) = ([array, WAITV_MAX, 0, 0, 0, 0], WAITV_MAX - 1);
    let woken = call(futexes, 1, FUTEX_WAITV, waitv, &|| {
        // The memory is out on loan, and there is no heap to fall back on.
        assert_eq!(call(futexes, 2, FUTEX_WAITV, waitv, never), -12);
        assert_eq!(call(futexes, 2, FUTEX, [words + 4 * last, WAKE_PRIVATE, 1, 0, 0, 0], never), 1);
    });
    assert!(woken == last as isize && !LOANS.0.load(SeqCst));

    // The second task exits with a PI lock that the first is waiting for.
    let lock = 64;
    word(lock).store(2, SeqCst);
    let exit = &|| futexes.exit(&Thread(2));
    assert_eq!(call(futexes, 1, FUTEX, [lock, LOCK_PI_PRIVATE, 0, 0, 0, 0], exit), 0);
    assert_eq!(word(lock).load(SeqCst) & !(1 << 31), OWNER_DIED | 1);
    assert!(futexes.is_idle());

    // SAFETY: the format is a C string, and takes nothing.
    unsafe { printf(c"a kernel with no allocator served futex_waitv and a PI lock\n".as_ptr()) };
    0
}
