//! The test kit, on a `kfutex_harness`.

use alloc::boxed::Box;
use alloc::ffi::CString;
use alloc::format;
use core::ffi::{c_int, c_void};
use core::fmt::Display;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use kfutex::testkit::{self, Harness, Memory};
use kfutex::{Nanos, Priority, Result, TaskId, UserAddr};

use crate::abi::{self, kfutex_harness, kfutex_task, kfutex_test_body};
use crate::hooks::{self, Global, SETTINGS, Settings};
use crate::lock::Lock;
use crate::status::{checked, count, valid};
use crate::thread::Thread;

static HARNESS: Global<Option<kfutex_harness>> = Global::new(None);
static HAS_RUN: AtomicBool = AtomicBool::new(false);

/// Calls a function of the harness, and gives `None` if it is null.
macro_rules! ask {
    ($function:ident($($argument:expr),*)) => {
        // SAFETY: the kit calls each method of `Harness` as the header allows its function.
        HARNESS.get().as_ref().and_then(|it| it.$function).map(|it| unsafe { it($($argument),*) })
    };
}

fn address(addr: Option<usize>) -> Option<UserAddr> {
    addr.filter(|&addr| addr != 0).map(UserAddr)
}

/// Has the harness's `function` start a thread that runs `body`. Returns whether it did.
fn start<const PI: bool, F: FnOnce(&Thread<PI>)>(
    body: F,
    function: impl FnOnce(kfutex_test_body, *mut c_void) -> Option<bool>,
) -> bool {
    unsafe extern "C" fn run<const PI: bool, F: FnOnce(&Thread<PI>)>(
        body: *mut c_void,
        task: *mut kfutex_task,
    ) {
        // SAFETY: the kernel passes the box back once, with the task of the running thread.
        let (body, thread) = unsafe { (Box::from_raw(body.cast::<F>()), Thread::lent(task)) };
        body(&thread.expect("the harness gave a thread's body a task that is not initialised"));
    }
    let body = Box::into_raw(Box::new(body));
    let has_started = function(Some(run::<PI, F>), body.cast()).unwrap_or(false);
    if !has_started {
        // SAFETY: no thread took the box.
        drop(unsafe { Box::from_raw(body) });
    }
    has_started
}

struct Scratch<const PI: bool>(kfutex_harness);

impl<const PI: bool> Harness for Scratch<PI> {
    type Task = Thread<PI>;
    type Lock = Lock;

    fn spawn(&self, body: impl FnOnce(&Self::Task) + Send + 'static) {
        start(body, |run, body| ask!(spawn(run, body)).map(|()| true));
    }

    fn fork(&self, body: impl FnOnce(&Self::Task) + Send + 'static) -> bool {
        start(body, |run, body| ask!(fork(run, body)))
    }

    fn fork_in_namespace(&self, body: impl FnOnce(&Self::Task) + Send + 'static) -> bool {
        start(body, |run, body| ask!(fork_in_namespace(run, body)))
    }

    fn kernel_thread(&self) -> Option<TaskId> {
        Some(TaskId(self.0.kernel_thread)).filter(|tid| tid.0 != 0)
    }

    fn all_sizes(&self) -> bool {
        hooks::load_sized().is_some()
    }

    fn make_read_only(&self, addr: UserAddr, bytes: usize) -> bool {
        ask!(make_read_only(addr.0, bytes)).unwrap_or(false)
    }

    fn sleep(&self, duration: Duration) {
        ask!(sleep(duration.as_nanos() as u64));
    }

    fn map(&self, memory: Memory, bytes: usize) -> Option<UserAddr> {
        let kind = match memory {
            Memory::Private => abi::KFUTEX_MEMORY_PRIVATE,
            Memory::ReadOnly => abi::KFUTEX_MEMORY_READ_ONLY,
            Memory::Shared => abi::KFUTEX_MEMORY_SHARED,
            Memory::PrivateFile => abi::KFUTEX_MEMORY_PRIVATE_FILE,
            Memory::Inaccessible => abi::KFUTEX_MEMORY_INACCESSIBLE,
            _ => return None,
        };
        address(ask!(map(kind, bytes)))
    }

    fn alias(&self, addr: UserAddr, bytes: usize) -> Option<UserAddr> {
        address(ask!(alias(addr.0, bytes)))
    }

    fn unmap(&self, addr: UserAddr, bytes: usize) -> bool {
        ask!(unmap(addr.0, bytes)).unwrap_or(false)
    }

    fn evict(&self, addr: UserAddr) -> bool {
        ask!(evict(addr.0)).unwrap_or(false)
    }

    fn increment(&self, addr: UserAddr) -> bool {
        ask!(increment(addr.0)).unwrap_or(false)
    }

    fn kernel_address(&self) -> Option<UserAddr> {
        address(Some(self.0.kernel_address))
    }

    fn signal(&self, task: &Self::Task) -> bool {
        ask!(signal(task.thread)).unwrap_or(false)
    }

    fn set_realtime(&self, time: Nanos) -> bool {
        ask!(set_realtime(time.0)).unwrap_or(false)
    }

    fn scheduled_priority(&self, task: &Self::Task) -> Option<Priority> {
        ask!(scheduled_priority(task.thread))?.try_into().ok().map(Priority)
    }

    fn lock_allows_faults(&self) -> bool {
        self.0.lock_allows_faults
    }

    fn patience(&self) -> Duration {
        match self.0.patience {
            0 => Duration::from_secs(10),
            nanos => Duration::from_nanos(nanos),
        }
    }
}

fn print(text: impl Display) {
    for line in format!("{text}").lines().filter_map(|line| CString::new(line).ok()) {
        ask!(print(line.as_ptr()));
    }
}

fn is_selected(name: &str) -> bool {
    CString::new(name).is_ok_and(|name| ask!(select(name.as_ptr())).unwrap_or(true))
}

/// The settings of the library that the kernel linked, with a way to write to user memory.
fn settings(harness: &kfutex_harness) -> Result<Settings> {
    unsafe extern "C" {
        safe fn kfutex_private_settings(settings: &mut Settings) -> bool;
    }
    let mut settings = Settings::NONE;
    valid(kfutex_private_settings(&mut settings))?;
    let hook = &mut settings.hooks.compare_exchange;
    *hook = hook.or(harness.compare_exchange);
    valid(hook.is_some()).map(|()| settings)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_testkit_run(harness: *const kfutex_harness) -> c_int {
    count(|| {
        // SAFETY: the kernel lends the harness.
        let harness = unsafe { checked(harness)?.read() };
        valid(harness.spawn.is_some() && harness.sleep.is_some() && harness.map.is_some())?;
        valid(harness.alloc.is_some() && harness.free.is_some() && harness.print.is_some())?;
        let settings = settings(&harness)?;
        valid(!HAS_RUN.swap(true, Relaxed))?;
        // SAFETY: this is the only run, and it has started no thread. The settings are written only
        // in the kit's own archive, where nothing but the checks reads them.
        unsafe {
            HARNESS.set(Some(harness));
            if !cfg!(feature = "linux") {
                SETTINGS.set(settings);
            }
        }
        let summary = if hooks::set_effective_priority().is_some() {
            testkit::run_selected(Scratch::<true>(harness), is_selected, |report| print(report))
        } else {
            testkit::run_selected(Scratch::<false>(harness), is_selected, |report| print(report))
        };
        print(summary);
        Ok(summary.failed)
    })
}

/// The harness's heap. It has any alignment, so each block is preceded by its start.
#[cfg(panic = "abort")]
mod heap {
    use core::alloc::{GlobalAlloc, Layout};
    use core::ffi::c_void;

    use super::HARNESS;
    use crate::thread::room_for;

    const PREFIX: usize = size_of::<*mut c_void>();

    #[global_allocator]
    static HEAP: Heap = Heap;
    struct Heap;

    // SAFETY: each block is aligned within bytes that the harness lent for it alone.
    unsafe impl GlobalAlloc for Heap {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            let start = ask!(alloc(PREFIX + room_for(layout))).filter(|start| !start.is_null());
            // SAFETY: there is room for the prefix, the padding and the block.
            start.map_or(core::ptr::null_mut(), |start| unsafe {
                let block = start.cast::<u8>().add(PREFIX);
                let block = block.add(block.addr().wrapping_neg() % layout.align());
                block.sub(PREFIX).cast::<*mut c_void>().write_unaligned(start);
                block
            })
        }

        unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
            // SAFETY: `alloc` wrote the prefix.
            let start = unsafe { block.sub(PREFIX).cast::<*mut c_void>().read_unaligned() };
            ask!(free(start, PREFIX + room_for(layout)));
        }
    }
}
