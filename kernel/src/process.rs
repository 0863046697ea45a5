//! Processes: groups of threads that end together and are waited for.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::errno::{ECHILD, ENOMEM};
use linux_raw_sys::general::{CLD_EXITED, SIGCHLD};
use spin::Once;

use crate::arch::trap::Registers;
use crate::lock::SpinLock;
use crate::signal::{Actions, Cause, Pending};
use crate::task::{self, Task};
use crate::{Errno, devices, sched};

pub struct Process {
    pub pid: u32,
    /// `None` for the first process, with which the machine stops.
    pub parent: Option<Weak<Process>>,
    /// Set once all threads must end. It is in the form that `wait` reports.
    pub status: Once<u32>,
    pub pending: Pending,
    pub actions: SpinLock<Actions>,
    /// The memory that `brk` governs.
    pub heap: SpinLock<Range<usize>>,
    threads: SpinLock<Vec<Arc<Task>>>,
    children: SpinLock<Vec<Arc<Process>>>,
}

impl Process {
    /// A process with no threads yet.
    pub fn new(pid: u32, parent: Option<&Arc<Self>>) -> Arc<Self> {
        let actions = parent.map(|parent| parent.actions.lock().clone());
        let heap = parent.map(|parent| parent.heap.lock().clone());
        Arc::new(Self {
            pid,
            parent: parent.map(Arc::downgrade),
            status: Once::new(),
            pending: Pending::default(),
            actions: SpinLock::new(actions.unwrap_or_default()),
            heap: SpinLock::new(heap.unwrap_or_default()),
            threads: SpinLock::default(),
            children: SpinLock::default(),
        })
    }

    /// Starts `task` as one of its threads. `prepare` runs first, in the new thread, and returns
    /// the registers that the user code starts with.
    pub fn start_thread(
        &self,
        task: Arc<Task>,
        prepare: impl FnOnce(&Arc<Task>) -> Registers + Send + 'static,
    ) -> Result<(), Errno> {
        let mut threads = self.threads.lock();
        sched::spawn(task.clone(), |task| {
            task::run_user(task, &mut prepare(task));
        })?;
        threads.push(task);
        Ok(())
    }

    pub fn remove_thread(&self, task: &Task) {
        let mut threads = self.threads.lock();
        threads.retain(|thread| thread.tid != task.tid);
        if !threads.is_empty() {
            return;
        }
        // Now, so that the memory is free by the time that `reap` sees the end.
        task.space.discard(0..usize::MAX);
        let code = task.exiting.get().copied().unwrap_or(0);
        let status = *self.status.call_once(|| u32::from(code) << 8);
        drop(threads);
        self.children.lock().clear();
        match (&self.parent, status.to_le_bytes()) {
            (None, [0, code, ..]) => devices::power_off(code),
            (None, [signal, ..]) => devices::power_off(128 + signal),
            (Some(parent), _) => {
                if let Some(parent) = parent.upgrade() {
                    parent.signal(SIGCHLD, Cause(CLD_EXITED as i32, self.pid as usize));
                }
            }
        }
    }

    /// Ends every thread. `status` is a signal, or an exit code times 256. The first one stands.
    pub fn end(&self, status: u32) {
        let threads = self.threads.lock();
        self.status.call_once(|| status);
        threads.iter().for_each(|thread| thread.interrupt());
    }

    /// Sends `signal` to whichever thread takes it first.
    pub fn signal(&self, signal: u32, cause: Cause) {
        self.pending.add(signal, cause);
        let threads = self.threads.lock();
        threads.iter().for_each(|thread| thread.interrupt());
    }

    /// Calls `start` to give `child` its first thread, and adopts the child if that works.
    pub fn adopt(
        &self,
        child: &Arc<Self>,
        start: impl FnOnce() -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let mut children = self.children.lock();
        children.try_reserve(1).map_err(|_| Errno(ENOMEM))?;
        start().map(|()| children.push(child.clone()))
    }

    /// The child with this id, whether it has ended or not.
    pub fn child(&self, pid: u32) -> Option<Arc<Self>> {
        let children = self.children.lock();
        children.iter().find(|child| child.pid == pid).cloned()
    }

    /// Forgets a child that has ended, `pid` or any, and returns its id and status.
    pub fn reap(&self, pid: Option<u32>) -> Result<Option<(u32, u32)>, Errno> {
        let wanted = |child: &Arc<Self>| pid.is_none_or(|pid| pid == child.pid);
        let mut children = self.children.lock();
        if !children.iter().any(wanted) {
            return Err(Errno(ECHILD));
        }
        let ended = |child: &mut Arc<Self>| wanted(child) && child.threads.lock().is_empty();
        let child = children.extract_if(.., ended).next();
        Ok(child.and_then(|child| Some((child.pid, *child.status.get()?))))
    }
}
