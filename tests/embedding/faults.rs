//! Page faults and key lookups that are futures. The kernel fails the test on one that blocks.

use kfutex::hosted::{Object, Protection};
use kfutex::linux::{self, Call, Syscall};
use kfutex::lock_api::RawMutex;
use kfutex::zircon::{self, Owner, Status};
use kfutex::{Futexes, Task, UserAddr, Width, Word};

use crate::kernel::*;
use crate::stage::{Hook, call, futex, packed_op};
use crate::support::Job;
use crate::support::abi::*;

fn evict(rig: &Rig, it: Prepared) {
    [it.word, it.lock, it.timeout, it.array].into_iter().for_each(|page| rig.space.evict(page));
    MUST_AWAIT.set(true);
}

/// Whether a fault has been awaited since the last call, and whether a lookup has.
fn awaited() -> [bool; 2] {
    let awaited = AWAITED.take();
    [Hook::FaultIn, Hook::Backing].map(|hook| awaited.contains(&hook))
}

#[test]
fn every_wait_awaits_its_faults_and_lookups() {
    for wait in WAITS {
        let rig = Rig::new();
        let (it, task) = (rig.prepare(wait), rig.task_at(5));
        evict(&rig, it);
        let mut job = rig.asleep(&task, it);
        assert_eq!(awaited(), [true, wait != Wait::Zircon], "{wait:?}");
        rig.satisfy(it);
        assert_eq!(job.finish(), 0, "{wait:?}");
    }
}

#[test]
fn a_wait_has_nothing_queued_while_it_awaits_and_can_be_dropped_there() {
    for wait in WAITS {
        let polls = (1..).take_while(|polls| {
            let rig = Rig::new();
            let (it, task) = (rig.prepare(wait), rig.task_at(5));
            evict(&rig, it);
            let mut job = rig.start(&task, it);
            // The second word of a waitv goes again just as the first is queued.
            let mut evictions = 0..1;
            let evict_late = |hook| {
                if hook == Hook::Unlocked && evictions.next().is_some() {
                    rig.space.evict(it.lock);
                }
            };
            crate::stage::observe(evict_late, || {
                (0..*polls).for_each(|_| assert_eq!(job.poll(), None))
            });
            assert_eq!(rig.futexes.waiters() == 0, job.is_woken(), "{wait:?} after {polls} polls");
            job.is_woken()
        });
        assert!(polls.count() > 0);
    }
}

#[test]
fn an_awaited_fault_or_lookup_that_fails_is_a_fault() {
    for wait in WAITS {
        let rig = Rig::new();
        let (it, task) = (rig.prepare(wait), rig.task_at(5));
        rig.space.protect(it.word, Protection::None);
        MUST_AWAIT.set(true);
        let expected =
            if wait == Wait::Zircon { Status::ACCESS_DENIED.0 as isize } else { -EFAULT };
        assert_eq!(rig.start(&task, it).finish(), expected, "{wait:?}");
    }
}

#[test]
fn a_word_that_is_remapped_while_its_fault_is_awaited_is_looked_up_again() {
    for wait in [Wait::Plain, Wait::Two, Wait::Five, Wait::Requeue] {
        let rig = Rig::new();
        let (it, task) = (rig.prepare(wait), rig.task_at(5));
        rig.space.evict(it.word);
        MUST_AWAIT.set(true);
        let mut job = rig.start(&task, it);
        let remap = |hook| {
            if hook == Hook::FaultIn {
                rig.space.map_object_at(it.word, &Object::new(1));
            }
        };
        while job.is_woken() {
            assert_eq!(crate::stage::observe(remap, || job.poll()), None);
        }
        rig.satisfy(it);
        assert_eq!((job.finish(), rig.space.faults()), (0, 1), "{wait:?}");
    }
}

#[test]
fn every_call_that_does_not_sleep_awaits_them_too() {
    let rig = Rig::new();
    let [a, b, out] = [(); 3].map(|()| rig.space.map_object(&Object::new(1)).0);
    let entries = rig.entries(&[(0, a, SIZE_U32), (0, b, SIZE_U32)]);
    let (both, lookup, fault) = ([true; 2], [false, true], [true, false]);
    MUST_AWAIT.set(true);
    for (call, expected) in [
        (futex([a, WAKE, 1]), lookup),
        (futex([a, WAKE_BITSET, 1, 0, 0, 1]), lookup),
        (futex([a, REQUEUE, 1, 1, b]), lookup),
        (futex([a, CMP_REQUEUE, 1, 1, b, 0]), both),
        (futex([a, WAKE_OP, 1, 1, b, packed_op(0, 0, 0, 0)]), both),
        (futex([a, CMP_REQUEUE_PI, 1, 1, b, 0]), both),
        (futex([a, TRYLOCK_PI]), both),
        (futex([a, UNLOCK_PI]), both),
        (futex([a, LOCK_PI]), both),
        (futex([a, UNLOCK_PI | ROBUST_UNLOCK | ROBUST_LIST32, 0, 0, out]), both),
        (futex([a, WAKE | ROBUST_UNLOCK | ROBUST_LIST32, 1, 0, out]), both),
        (call(Syscall::FutexWake, [a, 1, 1, SIZE_U32 | NUMA]), both),
        (call(Syscall::FutexRequeue, [entries, 0, 1, 1]), both),
        (call(Syscall::GetRobustList, [0, out, out + 8]), fault),
    ] {
        [a, b, out, entries].into_iter().for_each(|page| rig.space.evict(UserAddr(page)));
        let outcome = Job::new(linux::syscall_async(&rig.futexes, &rig.main, call)).finish();
        assert_eq!((outcome.raw(), awaited()), (0, expected), "{call:?}");
    }
}

#[test]
fn a_task_that_inherits_a_dead_owners_lock_awaits_the_fault_on_its_word() {
    let rig = Rig::new();
    let (it, task) = (rig.prepare(Wait::Lock), rig.task_at(5));
    let mut job = rig.asleep(&task, it);
    rig.futexes.exit(&rig.main);
    evict(&rig, it);
    assert_eq!((job.finish(), awaited()), (0, [true, false]));
    assert_eq!(rig.get(it.word), task.tid() | WAITERS | OWNER_DIED);
}

#[test]
fn an_exit_and_an_exec_await_them_and_wake_everyone_that_they_owe() {
    for execs in [false, true] {
        let rig = Rig::new();
        let (futexes, task, other) = (&rig.futexes, &rig.main, rig.task_at(0));
        let (list, child_tid) =
            (rig.robust_list(&crate::stage::Actor::new(task.thread().clone()), 1), rig.page());
        task.state().set_clear_child_tid(child_tid);
        let words = [list.lock(0), child_tid];
        let mut waiters = words.map(|word| {
            rig.set(word, task.tid() | WAITERS);
            Job::asleep(futexes.wait_async(
                &other,
                Word::shared(word).holds(rig.get(word).into()),
                None,
            ))
        });
        words.into_iter().for_each(|word| rig.space.evict(word));
        MUST_AWAIT.set(true);
        match execs {
            false => Job::new(futexes.exit_async(task)).finish(),
            true => Job::new(futexes.exec_async(task)).finish(),
        }
        MUST_AWAIT.set(false);
        assert_eq!(
            (words.map(|word| rig.get(word)), awaited()),
            ([OWNER_DIED | WAITERS, 0], [true; 2])
        );
        assert_eq!(waiters.each_mut().map(Job::poll), [Some(Ok(())); 2]);
        assert_eq!(task.state().robust_list(Width::NATIVE), UserAddr(0));
    }
}

#[test]
fn an_async_exit_lets_other_tasks_run_during_a_long_list() {
    let rig = Rig::new();
    let list = rig.robust_list(&crate::stage::Actor::new(rig.main.thread().clone()), 3000);
    let mut exit = Job::new(rig.futexes.exit_async(&rig.main));
    assert_eq!(
        (exit.poll(), rig.get(list.lock(0)), rig.get(list.lock(2999))),
        (None, OWNER_DIED, rig.main.tid())
    );
    exit.finish();
    assert_eq!(rig.get(list.lock(2999)), OWNER_DIED);
}

/// An async kernel cannot switch tasks in `reschedule`, and its faults may be ready at once.
#[test]
fn no_rival_keeps_a_call_inside_one_poll() {
    let rig = Rig::new();
    let word = rig.page();
    for (op, writes) in [(WAIT, false), (LOCK_PI, true), (TRYLOCK_PI, false), (TRYLOCK_PI, true)] {
        let mut job =
            Job::new(linux::syscall_async(&rig.futexes, &rig.main, futex([word.0, op | PRIVATE])));
        for _ in 0..3 {
            let mut wins = 0..1000;
            let rival = |hook| {
                match hook {
                    Hook::Exchange(..) if writes => rig.set(word, rig.get(word) ^ OWNER_DIED),
                    Hook::Load(..) if !writes => rig.space.evict(word),
                    _ => return,
                }
                assert!(wins.next().is_some(), "the poll does not end");
            };
            assert!(crate::stage::observe(rival, || job.poll()).is_none() && job.is_woken());
        }
        rig.set(word, 0);
    }
}

/// It is enough that this compiles: nothing says that the kernel's `Mm` is `Sync`.
#[expect(dead_code)]
fn every_future_is_send_in_generic_code<T: Task, L: RawMutex + Send + Sync>(
    futexes: &Futexes<T, L>,
    task: &T,
    word: Word,
    call: Call,
) {
    fn is_send(_: impl Future + Send) {}
    is_send(futexes.wait_async(task, word.holds(0), None));
    is_send(futexes.waitv_async(task, &[word.holds(0)], None));
    is_send(futexes.lock_pi_async(task, word, None));
    is_send(futexes.wait_requeue_pi_async(task, word.holds(0), word, None));
    is_send(futexes.exit_async(task));
    is_send(futexes.exec_async(task));
    is_send(linux::syscall_async(futexes, task, call));
    is_send(zircon::wait_async(futexes, task, UserAddr(0), 0, Owner::Thread(task), 0));
}
