//! Checks of PID namespaces, in which a task's number is not its identity.

use alloc::sync::Arc;
use core::ptr;

use super::harness::{Harness, Memory};
use super::locking::{new_futexes, wait};
use super::memory::value_of;
use super::probe::{Check, Counter, Probe, Step, ensure, need};
use crate::{Size, Task, TaskId, UserAddr, Width, Word};

/// The number of a namespace's first task.
const FIRST: TaskId = TaskId(1);
const WAITERS: u64 = 1 << 31;
const OWNER_DIED: u64 = 1 << 30;

pub(super) const fn checks<H: Harness>() -> [Check<H>; 3] {
    [
        Check {
            name: "namespace-ids",
            rule: "Task::local_id is a task's number in its own namespace, and Task::id is its alone.",
            fix: "Return from tid what the task's own gettid does, and from id a global number.",
            body: ids,
        },
        Check {
            name: "namespace-find",
            rule: "Task::find looks a number up in the caller's namespace.",
            fix: "Search the namespace of `self`, as a system call that takes a thread id does.",
            body: find,
        },
        Check {
            name: "namespace-lock",
            rule: "A robust lock passes from a dead owner to a waiter in another namespace.",
            fix: "Mend the failures above: the word holds the owner's tid, and is shared memory.",
            body: robust_lock,
        },
    ]
}

/// Runs `body` on the first task of a new namespace, and returns a way to join it.
fn in_namespace<H: Harness, V: Send + 'static>(
    probe: &Probe<H>,
    body: impl FnOnce(&Probe<H>) -> Step<V> + Send + 'static,
) -> Step<impl FnOnce() -> Step<V>> {
    let (job, peer) = probe.job(body);
    need(probe.harness().fork_in_namespace(job), "Harness::fork_in_namespace")?;
    Ok(|| probe.join(peer))
}

fn ids<H: Harness>(probe: &Probe<H>) -> Step {
    let (parent, parent_tid, arrivals) =
        (probe.task.clone(), probe.task.local_id(), Counter::default());
    let body = move |child: &Probe<H>| {
        let names = (child.task.id(), child.task.local_id(), parent.local_id());
        // Neither leaves before the other has come, so that they are alive together.
        arrivals.bump();
        child.until(|| arrivals.get() == 2).map(|()| names)
    };
    let (first, second) = (in_namespace(probe, body.clone())?, in_namespace(probe, body)?);
    let children = [first()?, second()?];
    for (id, tid, seen) in children {
        ensure!(tid == FIRST, "the first task of a namespace has the tid {}", tid.0);
        ensure!(seen == parent_tid, "the tid {} is {} to a task elsewhere", parent_tid.0, seen.0);
        ensure!(id != probe.task.id(), "a task and its parent are both {id:?}");
    }
    ensure!(children[0].0 != children[1].0, "two namesakes are both {:?}", children[0].0);
    Ok(())
}

fn find<H: Harness>(probe: &Probe<H>) -> Step {
    let outsider = probe.task.local_id();
    in_namespace(probe, move |child| {
        let found = child.task.find(FIRST);
        let is_itself = found.is_some_and(|found| ptr::eq(found.state(), child.task.state()));
        ensure!(is_itself, "the first task of a namespace does not find itself as number 1");
        let is_hidden = outsider == FIRST || child.task.find(outsider).is_none();
        ensure!(is_hidden, "a task finds number {}, which is outside its namespace", outsider.0);
        Ok(())
    })?()
}

fn robust_lock<H: Harness>(probe: &Probe<H>) -> Step {
    let (futexes, lock) = (new_futexes::<H>()?, probe.map(Memory::Shared)?);
    probe.store(lock, FIRST.0 | WAITERS)?;
    let owner = in_namespace(probe, {
        let futexes = Arc::clone(&futexes);
        move |child| {
            list_as_held(child, lock)?;
            child.until(|| futexes.waiters() == 1)?;
            // The harness makes the task's real exit, with the kernel's own futexes.
            if child.harness().is_async() {
                child.block_on(futexes.exec_async(&child.task))?;
            } else {
                futexes.exec(&child.task);
            }
            child.load(lock, Size::U32)
        }
    })?;
    let waiter =
        probe.spawn(move |peer| wait(peer, &futexes, Word::shared(lock), FIRST.0 | WAITERS));
    let left = owner()?;
    ensure!(left == OWNER_DIED | WAITERS, "the dead owner left its lock as {left:#x}");
    probe.join(waiter)
}

/// Gives the task a robust list whose one entry is `lock`, and which lies just after it.
fn list_as_held<H: Harness>(probe: &Probe<H>, lock: UserAddr) -> Step {
    let (head, entry) = (lock.offset(64), lock.offset(8));
    let width = size_of::<usize>();
    // The list is a ring, and the head's second field leads from an entry to its lock.
    for (field, value) in
        [(head, entry.0), (head.offset(width), 8usize.wrapping_neg()), (entry, head.0)]
    {
        for (index, half) in value.to_ne_bytes().chunks(4).enumerate() {
            probe.store(field.offset(4 * index), value_of(half))?;
        }
    }
    probe.task.state().set_robust_list(Width::NATIVE, head);
    Ok(())
}
