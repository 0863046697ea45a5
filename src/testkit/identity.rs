//! Checks of what names a task or an address space, and of what a task keeps.

use core::ptr;

use super::harness::Harness;
use super::probe::{Check, Probe, Step, Stop, ensure, need};
use crate::{Inheritance, Mm, Priority, Task, TaskId, UserAddr, Width};

/// The highest number that a lock word has room for.
const MAX_TID: u64 = (1 << 30) - 1;

pub(super) const fn checks<H: Harness>() -> [Check<H>; 10] {
    [
        Check {
            name: "task-id",
            rule: "A task's id is not zero, is the same through every handle, and is its alone.",
            fix: "Return a global id of the handle's thread: not the process id, nor the caller's.",
            body: task_id,
        },
        Check {
            name: "task-id-fits",
            rule: "A task's tid fits the 30 bits of a robust or PI lock word.",
            fix: "Return from tid what gettid does. With Zircon's calls alone, deselect this check.",
            body: task_id_fits,
        },
        Check {
            name: "task-state",
            rule: "Each task has one TaskState of its own, and starts with a fresh one.",
            fix: "Keep a new TaskState in each task's structure, and not in the handle.",
            body: task_state,
        },
        Check {
            name: "find",
            rule: "Task::find returns the live task with that tid, and no other.",
            fix: "Look the id up among all the kernel's threads.",
            body: find,
        },
        Check {
            name: "may-boost",
            rule: "A task may wait for a PI lock that another thread of its process holds.",
            fix: "Refuse in may_boost only kernel threads and the tasks of other users.",
            body: may_boost,
        },
        Check {
            name: "kernel-thread",
            rule: "No program can boost a kernel thread.",
            fix: "Return false for it from may_boost, or do not return it from find.",
            body: kernel_thread,
        },
        Check {
            name: "space-id",
            rule: "The tasks of one address space have one SpaceId.",
            fix: "Take Mm::id from the address space, and not from the task or the handle.",
            body: space_id,
        },
        Check {
            name: "space-id-after-fork",
            rule: "A forked address space has a SpaceId of its own.",
            fix: "Give each new address space an id from Futexes::new_space_id.",
            body: space_id_after_fork,
        },
        Check {
            name: "own-priority",
            rule: "Task::priority leaves out what the task inherits.",
            fix: "Keep the effective priority in a field of its own, or a boost never ends.",
            body: own_priority,
        },
        Check {
            name: "effective-priority",
            rule: "The scheduler follows set_effective_priority, up and down.",
            fix: "Store the priority as given, and requeue the task in the scheduler.",
            body: effective_priority,
        },
    ]
}

fn inherits<H: Harness>() -> bool {
    H::Task::INHERITANCE != Inheritance::Off
}

/// Runs `compare` on a second task, with a handle to this one, while both are alive.
fn from_another<H: Harness>(probe: &Probe<H>, compare: fn(&H::Task, &H::Task) -> Step) -> Step {
    let first = probe.task.clone();
    probe.join(probe.spawn(move |second| compare(&second.task, &first)))
}

fn task_id<H: Harness>(probe: &Probe<H>) -> Step {
    let (id, handle) = (probe.task.id(), probe.task.clone());
    let (seen, other) = probe.join(probe.spawn(move |peer| Ok((handle.id(), peer.task.id()))))?;
    ensure!(id.0 != 0 && other.0 != 0, "a task has id zero");
    ensure!(seen == id, "{id:?} is {seen:?} to another task");
    ensure!(other != id, "two live tasks are both {id:?}");
    Ok(())
}

fn task_id_fits<H: Harness>(probe: &Probe<H>) -> Step {
    let TaskId(id) = probe.task.local_id();
    ensure!((1..=MAX_TID).contains(&id), "a task has the tid {id:#x}");
    Ok(())
}

fn task_state<H: Harness>(probe: &Probe<H>) -> Step {
    let state = probe.task.state();
    ensure!(ptr::eq(state, probe.task.clone().state()), "a cloned handle has another state");
    state.set_robust_list(Width::NATIVE, UserAddr(8));
    let result = from_another(probe, |second, first| {
        let head = |task: &H::Task| task.state().robust_list(Width::NATIVE).0;
        ensure!(head(first) == 8, "a task's state is another one to a second task");
        ensure!(head(second) == 0, "a new task has a robust list");
        Ok(())
    });
    state.set_robust_list(Width::NATIVE, UserAddr(0));
    result
}

fn find<H: Harness>(probe: &Probe<H>) -> Step {
    from_another(probe, |second, first| {
        for id in [second.local_id(), first.local_id(), TaskId(MAX_TID)] {
            let found = second.find(id).map_or(id, |task| task.local_id());
            ensure!(found == id, "a search for {id:?} gave {found:?}");
        }
        ensure!(second.find(second.local_id()).is_some(), "a task cannot find itself");
        let found = second.find(first.local_id());
        need(found.is_some() || inherits::<H>(), "Task::find")?;
        let is_same = found.is_some_and(|found| ptr::eq(found.state(), first.state()));
        ensure!(is_same, "another live task, with its state, was not found");
        Ok(())
    })
}

fn may_boost<H: Harness>(probe: &Probe<H>) -> Step {
    need(inherits::<H>(), "Task::INHERITANCE")?;
    from_another(probe, |second, first| {
        ensure!(second.may_boost(first), "a thread may not boost another of its process");
        Ok(())
    })
}

fn kernel_thread<H: Harness>(probe: &Probe<H>) -> Step {
    need(inherits::<H>(), "Task::INHERITANCE")?;
    let tid = probe.harness().kernel_thread().ok_or(Stop::Needs("Harness::kernel_thread"))?;
    let is_boosted = probe.task.find(tid).is_some_and(|owner| probe.task.may_boost(&owner));
    ensure!(!is_boosted, "a program can name thread {} as a lock's owner", tid.0);
    Ok(())
}

fn space_id<H: Harness>(probe: &Probe<H>) -> Step {
    from_another(probe, |second, first| {
        let (one, other) = (first.mm().id(), second.mm().id());
        ensure!(one == other, "two threads of a process have {one:?} and {other:?}");
        Ok(())
    })
}

fn space_id_after_fork<H: Harness>(probe: &Probe<H>) -> Step {
    let before = probe.mm().id();
    let child = probe.join(probe.fork(|child| Ok(child.mm().id()))?)?;
    ensure!(child != before, "parent and child are both {child:?}");
    ensure!(probe.mm().id() == before, "the parent's id changed");
    Ok(())
}

/// Raises the task by one step and lowers it again. Returns each priority that it was given, with
/// what `observe` then saw.
fn boost<H: Harness, V>(probe: &Probe<H>, observe: impl Fn() -> V) -> Step<[(Priority, V); 2]> {
    need(inherits::<H>(), "Task::INHERITANCE")?;
    let own = probe.task.priority();
    Ok([Priority(own.0.saturating_add(1)), own].map(|priority| {
        probe.locked(|| probe.task.set_effective_priority(priority));
        (priority, observe())
    }))
}

fn own_priority<H: Harness>(probe: &Probe<H>) -> Step {
    let [(_, boosted), (own, _)] = boost(probe, || probe.task.priority())?;
    ensure!(boosted == own, "a boost changed it from {own:?} to {boosted:?}");
    Ok(())
}

fn effective_priority<H: Harness>(probe: &Probe<H>) -> Step {
    for (given, seen) in boost(probe, || probe.harness().scheduled_priority(&probe.task))? {
        let seen = seen.ok_or(Stop::Needs("Harness::scheduled_priority"))?;
        ensure!(seen == given, "given {given:?}, the task runs at {seen:?}");
    }
    Ok(())
}
