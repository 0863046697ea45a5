//! Which locks the calls take. The stage's lock checks, in every test, that there are at most four
//! and that they are released in reverse.

use std::collections::{BTreeMap, BTreeSet};

use kfutex::{TaskId, Word};

use crate::stage::*;

/// Every kind of change to the graph, among new tasks and on new words.
fn contend(s: &Stage) {
    let (owner, thief, words) = (s.task(), s.task_at(9), s.pages());
    let lock = s.held_by(&owner);
    let [top, next] = [5, 3].map(|priority| s.locker(lock, priority));
    let _named = [7, 6].map(|priority| s.zx_sleeper(priority, words[0], Some(&next.task)));
    s.zx_requeue(words, 0, 1, Some(&owner));
    s.reprioritise(&top.task, 8);
    s.unlock_pi(&owner, lock).unwrap();
    s.futexes.try_lock_pi(&thief, Word::private(lock)).unwrap();
    [&owner, &thief].into_iter().for_each(|task| s.futexes.exit(task));
    assert_eq!(top.end(), Ok(()));
}

fn locks_taken(body: impl FnOnce()) -> BTreeSet<usize> {
    let lock = |hook| if let Hook::Lock(lock) = hook { Some(lock) } else { None };
    trace(body).into_iter().filter_map(lock).collect()
}

/// For each task, the innermost locks under which its priority hooks run.
fn hook_locks(s: &Stage) -> BTreeMap<TaskId, BTreeSet<usize>> {
    let mut locks = BTreeMap::<_, BTreeSet<_>>::new();
    let note = |hook| {
        if let Hook::Priority(task, _) | Hook::BlockedOn(task, _) = hook {
            locks.entry(task).or_default().insert(innermost_lock().expect("no lock is held"));
        }
    };
    observe(note, || contend(s));
    assert!(locks.len() >= 5);
    locks
}

#[test]
fn the_deepest_call_holds_four_locks() {
    let s = Stage::with(Stage::builder().buckets(1024));
    let (mut held, mut most) = (0, 0);
    let count = |hook| {
        held += i32::from(matches!(hook, Hook::Lock(_))) - i32::from(hook == Hook::Unlocked);
        most = most.max(held);
    };
    observe(count, || contend(&s));
    assert_eq!(most, 4);
}

#[test]
fn with_one_owner_lock_every_priority_hook_runs_under_the_same_lock() {
    for builder in [Stage::builder(), Stage::builder().owner_locks(0)] {
        let locks: BTreeSet<_> =
            hook_locks(&Stage::with(builder)).into_values().flatten().collect();
        assert_eq!(locks.len(), 1);
    }
}

#[test]
fn with_many_the_priority_hooks_of_each_task_run_under_one_lock() {
    for count in [2, 3, 64] {
        let locks = hook_locks(&Stage::with(Stage::builder().owner_locks(count)));
        assert!(locks.values().all(|locks| locks.len() == 1));
        assert!((2..=count).contains(&BTreeSet::from_iter(locks.into_values()).len()));
    }
}

/// Locks are chosen by hash, so this holds for most tasks and words. The seed is fixed.
#[test]
fn with_many_owner_locks_unrelated_pi_futexes_and_exits_share_no_lock() {
    for (owner_locks, shared) in [(1, 1), (256, 0)] {
        let s = Stage::with(Stage::builder().buckets(1024).owner_locks(owner_locks));
        let processes = [(); 2].map(|()| s.process(s.machine.space()));
        let [first, second] = processes.each_ref().map(|s| locks_taken(|| contend(s)));
        assert_eq!(first.intersection(&second).count(), shared);
        let exit = locks_taken(|| s.futexes.exit(&s.task()));
        assert_eq!((exit.len(), exit.intersection(&first).count()), (1, shared));
    }
}
