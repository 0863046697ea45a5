//! The stack that each call uses, found by painting the stack and seeing how much is overwritten.
//!
//! The figures include the hooks, which here use next to none, and leave the allocator out.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fmt::Debug;
use std::hint::black_box;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;

use kfutex::linux::{self, Call, Outcome, Syscall};
use kfutex::zircon::{self, Owner, Status};
use kfutex::{Task, Width};

use crate::kernel::{self, Futexes, Thread, addr, asleep, poll, word};
use crate::load::{robust_list, sleepers};
use crate::report::Report;

const BUDGET: usize = 1536;
const PAINT: u64 = 0xa5a5_5a5a_c3c3_3c3c;
const EINTR: isize = -4;
const EAGAIN: isize = -11;

thread_local! {
    /// A block that the next allocation takes and whose release does nothing, so that the system
    /// allocator's stack is not counted. The flag says that it has been taken.
    static SPARE: Cell<(*mut u8, bool)> = const { Cell::new((std::ptr::null_mut(), true)) };
}

const SPARE_LAYOUT: Layout = Layout::new::<[u128; 4096]>();

struct Allocator;

// SAFETY: the spare block is handed out once, and only for a layout that fits in it. Everything
// else goes to the system allocator.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match SPARE.get() {
            (block, false)
                if layout.size() <= SPARE_LAYOUT.size()
                    && layout.align() <= SPARE_LAYOUT.align() =>
            {
                SPARE.set((block, true));
                block
            }
            // SAFETY: the caller's promise.
            _ => unsafe { System.alloc(layout) },
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if block != SPARE.get().0 {
            // SAFETY: the block is the system allocator's.
            unsafe { System.dealloc(block, layout) }
        }
    }
}

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// The bytes of stack that `call` writes to.
#[cfg(target_arch = "x86_64")]
#[inline(never)]
fn depth(call: &mut dyn FnMut()) -> Option<usize> {
    use std::arch::asm;
    const WORDS: usize = 2048;
    let untouched_end: usize;
    // SAFETY: without `nostack` the compiler keeps nothing below the stack pointer, and this
    // thread has far more than 16 KiB there.
    unsafe {
        asm!("lea rdi, [rsp - {bytes}]", "rep stosq", bytes = const 8 * WORDS, in("rax") PAINT, inout("rcx") WORDS => _, out("rdi") _);
    }
    black_box(call)();
    // SAFETY: as above.
    unsafe {
        asm!("lea rdi, [rsp - {bytes}]", "repe scasq", bytes = const 8 * WORDS, in("rax") PAINT, inout("rcx") WORDS => untouched_end, out("rdi") _);
    }
    Some(8 * (untouched_end + 1))
}

#[cfg(not(target_arch = "x86_64"))]
fn depth(call: &mut dyn FnMut()) -> Option<usize> {
    call();
    println!("stack use is measured on x86-64 only: skipped");
    None
}

struct Bench<'r> {
    report: &'r mut Report,
    futexes: &'r Futexes,
    /// It gets a signal when it parks, so each wait queues, parks, leaves and returns.
    task: Thread,
}

impl Bench<'_> {
    fn measure<R: PartialEq + Debug>(
        &mut self,
        name: &str,
        expected: R,
        call: impl Fn(&Futexes, &Thread) -> R,
    ) {
        self.measure_beyond(0, name, expected, call);
    }

    fn measure_beyond<R: PartialEq + Debug>(
        &mut self,
        callers_own: usize,
        name: &str,
        expected: R,
        call: impl Fn(&Futexes, &Thread) -> R,
    ) {
        // SAFETY: the layout is not empty. The block is leaked.
        SPARE.set((unsafe { System.alloc(SPARE_LAYOUT) }, false));
        self.task.control().has_signal.store(false, Relaxed);
        let mut result = None;
        let bytes = depth(&mut || result = Some(call(self.futexes, &self.task)));
        SPARE.set((std::ptr::null_mut(), true));
        assert_eq!(result, Some(expected), "{name}");
        if let Some(bytes) = bytes {
            self.report.bytes(&format!("Stack: {name}"), bytes - callers_own, Some(BUDGET));
        }
    }

    /// The `Call` and its `Outcome` are the kernel's: what it takes to pass them to a function
    /// that does nothing is not counted.
    fn linux(&mut self, name: &str, expected: isize, number: Syscall, args: [usize; 6]) {
        let entry: Cell<fn(&Futexes, &Thread, Call) -> Outcome> =
            Cell::new(|_, _, _| Outcome::Value(0));
        let call = |futexes: &Futexes, task: &Thread| {
            black_box(&entry).get()(futexes, task, Call::new(number, args)).raw()
        };
        let callers_own = depth(&mut || _ = black_box(call(self.futexes, &self.task))).unwrap_or(0);
        entry.set(linux::syscall);
        self.measure_beyond(callers_own, name, expected, call);
    }

    /// `futex` on shared words, whose keys take the longer way.
    fn futex(
        &mut self,
        name: &str,
        expected: isize,
        op: usize,
        cells: [&'static AtomicU32; 2],
        [val, val2]: [usize; 2],
    ) {
        self.linux(
            name,
            expected,
            Syscall::Futex,
            [addr(cells[0]).0, op, val, val2, addr(cells[1]).0, 0],
        );
    }
}

pub fn run(report: &mut Report) {
    let (futexes, task) = (&kernel::builder().buckets(1).build().unwrap(), kernel::thread_at(9));
    let wait = futexes.wait_async(&task, word(kernel::words::<1>()[0]).holds(0), None);
    report.bytes("A whole async wait, arguments included", size_of_val(&wait), None);
    // Other words in the bucket, so that its tree has to rebalance.
    let bystander = &kernel::thread();
    let _others = sleepers(futexes, bystander, kernel::memory(100));
    let mut bench = Bench { report, futexes, task };
    plain(&mut bench);
    owned(&mut bench);
}

fn shared(cell: &'static AtomicU32) -> kfutex::Word {
    kfutex::Word::shared(addr(cell))
}

fn plain(bench: &mut Bench<'_>) {
    let (futexes, other, [a, b]) = (bench.futexes, &kernel::thread(), kernel::words());
    let _crowd: Vec<_> =
        (0..100).map(|_| asleep(futexes.wait_async(other, shared(a).holds(0), None))).collect();
    let second = kernel::memory(4);
    second[0].store(1, Relaxed);
    bench.futex("`WAIT`", EINTR, 0, [a, a], [0, addr(&second[0]).0]);
    bench.futex("`WAKE`", 10, 1, [a, a], [10, 0]);
    bench.futex("`CMP_REQUEUE`", 30, 4, [a, b], [10, 20]);
    bench.futex("`WAKE_OP`", 20, 5, [a, b], [10, 10]);

    let array = kernel::memory(6 * 128);
    for (entry, cell) in array.chunks(6).zip(kernel::memory(128)) {
        let addr = addr(cell).0 as u64;
        entry[2..]
            .iter()
            .zip([addr as u32, (addr >> 32) as u32, 2])
            .for_each(|(field, value)| field.store(value, Relaxed));
    }
    bench.linux(
        "`futex_waitv` of 128",
        EINTR,
        Syscall::FutexWaitv,
        [addr(&array[0]).0, 128, 0, 0, 0, 0],
    );
    let any = u32::MAX as usize;
    bench.linux("`futex_wait`", EINTR, Syscall::FutexWait, [addr(a).0, 0, any, 2, 0, 0]);
    bench.linux("`futex_wake`", 20, Syscall::FutexWake, [addr(a).0, any, 20, 2, 0, 0]);
    bench.linux("`futex_requeue`", 0, Syscall::FutexRequeue, [addr(&array[0]).0, 0, 1, 1, 0, 0]);
}

fn owned(bench: &mut Bench<'_>) {
    let (futexes, task, [lock, far, condvar, x, y]) = (bench.futexes, bench.task, kernel::words());
    let others = [0, 0, 3, 4, 5, 6, 7].map(kernel::thread_at);
    let [owner, last, first, second, third, fourth, fifth] = &others;
    // Once, so that the lookup of a task has nothing left to allocate.
    task.find(fifth.id());
    lock.store(owner.as_owner(), Relaxed);
    far.store(last.as_owner(), Relaxed);
    let _chain = asleep(futexes.lock_pi_async(owner, shared(far), None));
    bench.futex("`LOCK_PI`", EINTR, 6, [lock, lock], [0, 0]);
    bench.futex("`TRYLOCK_PI`", EAGAIN, 8, [lock, lock], [0, 0]);
    owner.control().priority.store(1, Relaxed);
    bench.measure("`priority_changed`", 1, |futexes, _| {
        futexes.priority_changed(owner);
        last.control().effective.load(Relaxed)
    });
    bench.futex("`WAIT_REQUEUE_PI`", EINTR, 11, [condvar, lock], [0, 0]);

    lock.store(task.as_owner(), Relaxed);
    let [_behind, mut top] = [first, second].map(|task| {
        asleep(futexes.wait_requeue_pi_async(task, shared(condvar).holds(0), shared(lock), None))
    });
    bench.futex("`CMP_REQUEUE_PI`", 2, 12, [condvar, lock], [1, 9]);
    bench.futex("`UNLOCK_PI`", 0, 7, [lock, lock], [0, 0]);
    assert_eq!(poll(top.as_mut()), Poll::Ready(Ok(())));

    let forever = zircon::TIME_INFINITE;
    let _waiters = [third, fourth, fifth].map(|task| {
        asleep(zircon::wait_async(futexes, task, addr(x), 0, Owner::Thread(owner), forever))
    });
    bench.measure("`zx_futex_wait`", Status::INTERNAL_INTR_RETRY, |futexes, task| {
        zircon::wait(futexes, task, addr(x), 0, Owner::Thread(first), forever)
    });
    bench.measure("`zx_futex_requeue_single_owner`", Status::OK, |futexes, task| {
        zircon::requeue_single_owner(futexes, task, addr(x), 0, addr(y), 1, Owner::Thread(owner))
    });
    bench.measure("`zx_futex_wake_single_owner`", Status::OK, |futexes, task| {
        zircon::wake_single_owner(futexes, task, addr(x))
    });

    let list = robust_list(1);
    list[8].store(last.as_owner() | 1 << 31, Relaxed);
    last.state().set_robust_list(Width::Bits64, addr(&list[0]));
    bench.measure("`exit`", 1 << 30 | 1 << 31, |futexes, _| {
        futexes.exit(last);
        list[8].load(Relaxed)
    });
}
