//! The start and the end of a `kfutex_task`.

use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::{Acquire, Relaxed};

use kfutex::{Clock, Deadline, Nanos, Task, TaskState};

use crate::abi::kfutex_task;
use crate::init::enter;
use crate::status::{checked, status, valid};
use crate::thread::{Name, Record};

/// How long a retiring thread parks before it looks again.
const PAUSE: Nanos = Nanos(1_000_000);

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_task_init(
    task: *mut kfutex_task,
    thread: *mut c_void,
    id: u64,
    space: u64,
) -> c_int {
    status(|| {
        let place = checked(task)?.cast::<Record>();
        valid(id != 0)?;
        let record = Record {
            thread,
            mark: Record::LIVE.into(),
            handles: 0.into(),
            id: Name::default(),
            space: Name::default(),
            state: TaskState::new(),
        };
        record.id.set(id);
        record.space.set(space);
        // SAFETY: a `kfutex_task` has room for a record, and no thread uses this one yet.
        unsafe { place.write(record) };
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_task_retire(task: *mut kfutex_task) -> c_int {
    status(|| {
        // SAFETY: the kernel lends the task.
        let (_, thread) = unsafe { enter(task) }?;
        // Pairs with the drop of a handle. That cannot unpark, since the thread may be gone by the
        // time it has counted, so this polls.
        while thread.handles.load(Acquire) != 0 {
            let soon = Nanos(thread.now(Clock::Monotonic).0.saturating_add(PAUSE.0));
            thread.prepare_park();
            thread.park(Some(Deadline::new(Clock::Monotonic, soon)));
        }
        // With the kernel's own counts, others can still find the task.
        if crate::hooks::retain().is_none() {
            thread.mark.store(0, Relaxed);
        }
        Ok(())
    })
}
