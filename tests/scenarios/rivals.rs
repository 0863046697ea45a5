//! A rival that keeps changing a call's word, or evicting its page, for as long as the call lasts.

use kfutex::linux::{Call, Outcome, Restart, Syscall};
use kfutex::zircon::{self, Owner, Status};
use kfutex::{Error, Task, Update, UserAddr, WakeOp, Width, Word};

use crate::stage::*;
use crate::support::Job;
use crate::support::abi::*;

/// A call that loses this often is taken never to end.
const ENDLESS: usize = 1200;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rival {
    /// Just before each exchange, it changes a bit of the word that means nothing to the call.
    Writes,
    /// Just before each access, it evicts the page.
    Evicts,
    /// The same, but only before each exchange.
    EvictsLate,
}

use Rival::*;

impl Rival {
    /// Runs `call` against the rival of the page `target`, and leaves that page as it found it.
    fn against<R>(self, s: &Stage, target: UserAddr, call: impl FnOnce() -> R) -> R {
        let (mut wins, mut changed) = (0, None);
        let flip = |addr| s.set(addr, s.get(addr) ^ OWNER_DIED);
        let strike = |hook| {
            changed.take().into_iter().for_each(flip);
            match (self, hook) {
                (Writes, Hook::Exchange(addr, _)) if addr.0 >> 12 == target.0 >> 12 => {
                    flip(addr);
                    changed = Some(addr);
                }
                (Evicts, Hook::Load(addr, _)) | (Evicts | EvictsLate, Hook::Exchange(addr, _))
                    if addr.0 >> 12 == target.0 >> 12 =>
                {
                    s.space.evict(addr)
                }
                _ => return,
            }
            wins += 1;
            assert!(wins < ENDLESS, "the call does not end");
        };
        let result = observe(strike, call);
        assert!(wins > 8, "the call gave up after {wins} tries");
        result
    }
}

/// Makes a system call on this thread. It must not sleep.
fn run(s: &Stage, call: Call) -> Outcome {
    s.sys_as(&s.main, call)
}

/// A call, the page that its rival is on, and what it returns when it is left in peace.
type Case = (Call, UserAddr, isize);

/// Sets a call up, with any waiters that it needs.
type Arrange = fn(&Stage, &mut Vec<Sleeper<Outcome>>) -> Case;

fn private(addr: UserAddr, op: usize, [val, val2, other, val3]: [usize; 4]) -> Call {
    futex([addr.0, op | PRIVATE, val, val2, other, val3])
}

/// Calls that write to user memory.
const WRITERS: &[(&str, Arrange)] = &[
    ("lock", |s, _| on(s.page(), LOCK_PI, 0)),
    ("trylock", |s, _| on(s.page(), TRYLOCK_PI, 0)),
    ("trylock of a held word", |s, waiters| {
        waiters.push(s.asleep_in(private(s.page(), WAIT, [0; 4])));
        on(s.held_by(&waiters[0].task), TRYLOCK_PI, -EAGAIN)
    }),
    ("unlock", |s, _| on(s.held_by(&s.main), UNLOCK_PI, 0)),
    ("unlock to a waiter", |s, waiters| {
        let lock = s.held_by(&s.main);
        waiters.push(s.asleep_in(private(lock, LOCK_PI, [0; 4])));
        on(lock, UNLOCK_PI, 0)
    }),
    ("wake-op", |s, waiters| {
        let [first, second] = s.pages();
        waiters.extend([first, second].map(|word| s.asleep_in(private(word, WAIT, [0; 4]))));
        (private(first, WAKE_OP, [1, 1, second.0, packed_op(1, 1, 0, 0)]), second, 2)
    }),
    ("requeue to a PI lock", |s, waiters| {
        let [condition, lock] = s.pages();
        waiters.push(s.asleep_in(private(condition, WAIT_REQUEUE_PI, [0, 0, lock.0, 0])));
        (private(condition, CMP_REQUEUE_PI, [1, 1, lock.0, 0]), lock, 1)
    }),
    ("robust unlock", |s, waiters| {
        let (lock, op) = (s.held_by(&s.main), WAKE | ROBUST_UNLOCK | ROBUST_LIST32);
        waiters.push(s.asleep_in(private(lock, WAIT, [s.main.tid() as usize, 0, 0, 0])));
        (private(lock, op, [1, 0, s.page().0, 0]), lock, 1)
    }),
    ("robust PI unlock", |s, _| {
        let (lock, op) = (s.held_by(&s.main), UNLOCK_PI | ROBUST_UNLOCK | ROBUST_LIST32);
        (private(lock, op, [0, 0, s.page().0, 0]), lock, 0)
    }),
    ("get_robust_list", |s, _| {
        let out = s.page();
        (call(Syscall::GetRobustList, [0, out.0, out.0 + 8]), out, 0)
    }),
];

/// Calls that only read it. Those that would sleep find another value once they can read.
const READERS: &[(&str, Arrange)] = &[
    ("wait", |s, _| on(s.held_by(&s.main), WAIT, -EAGAIN)),
    ("wait for its timeout", |s, _| {
        let timeout = s.timespec(9, 0);
        (private(s.page(), WAIT, [1, timeout, 0, 0]), UserAddr(timeout), -EAGAIN)
    }),
    ("wait for a requeue", |s, _| {
        let [condition, lock] = s.pages();
        (private(condition, WAIT_REQUEUE_PI, [1, 0, lock.0, 0]), condition, -EAGAIN)
    }),
    ("waitv", |s, _| {
        let word = s.page();
        (call(Syscall::FutexWaitv, [s.entries(&[(1, word.0, SIZE_U32)]), 1]), word, -EAGAIN)
    }),
    ("waitv for its array", |s, _| {
        let array = s.entries(&[(1, s.page().0, SIZE_U32)]);
        (call(Syscall::FutexWaitv, [array, 1]), UserAddr(array), -EAGAIN)
    }),
    ("compared requeue", |s, waiters| {
        let [from, to] = s.pages();
        waiters.push(s.asleep_in(private(from, WAIT, [0; 4])));
        (private(from, CMP_REQUEUE, [1, 0, to.0, 0]), from, 1)
    }),
    ("wake with a node hint", |s, _| {
        let word = s.page();
        (call(Syscall::FutexWake, [word.0, 1, 1, SIZE_U32 | NUMA]), word, 0)
    }),
];

fn on(word: UserAddr, op: usize, result: isize) -> Case {
    (private(word, op, [0; 4]), word, result)
}

fn each_case() -> impl Iterator<Item = (Rival, &'static str, Arrange)> {
    let writers =
        WRITERS.iter().flat_map(|case| [Writes, Evicts, EvictsLate].map(|rival| (rival, case)));
    writers
        .chain(READERS.iter().map(|case| (Evicts, case)))
        .map(|(rival, case)| (rival, case.0, case.1))
}

#[test]
fn a_signalled_task_leaves_every_call_unchanged_and_can_make_it_again() {
    for (rival, name, arrange) in each_case() {
        for s in Stage::each() {
            let mut waiters = Vec::new();
            let (call, target, result) = arrange(&s, &mut waiters);
            let state = || ([0, 4, 8, 12].map(|at| s.get(target.offset(at))), s.futexes.waiters());
            let before = state();
            s.main.signal();
            let outcome = rival.against(&s, target, || run(&s, call));
            let restarts = match outcome {
                // A wait keeps the rule that it has when it sleeps.
                Outcome::Interrupted(Restart::IfRestartable) => {
                    ["wait", "waitv", "waitv for its array"].contains(&name)
                }
                _ => outcome == Outcome::Interrupted(Restart::Always),
            };
            assert!(restarts, "{name} against {rival:?}: {outcome:?}");
            assert_eq!((state(), ended(&waiters)), (before, vec![]), "{name} against {rival:?}");
            s.main.clear_signal();
            assert_eq!(run(&s, call).raw(), result, "{name} after {rival:?}");
        }
    }
}

#[test]
fn a_pending_signal_does_not_spoil_a_call_that_takes_a_few_faults() {
    for (name, arrange) in WRITERS.iter().chain(READERS) {
        for s in Stage::each() {
            let mut waiters = Vec::new();
            let (call, target, result) = arrange(&s, &mut waiters);
            s.main.signal();
            let mut evictions = 0..8;
            let evict = |hook| {
                if matches!(hook, Hook::Load(addr, _) if addr.0 >> 12 == target.0 >> 12)
                    && evictions.next().is_some()
                {
                    s.space.evict(target);
                }
            };
            assert_eq!(observe(evict, || run(&s, call)).raw(), result, "{name}");
            assert!(evictions.is_empty() && s.space.faults() > 0, "{name}");
        }
    }
}

#[test]
fn a_pending_signal_does_not_spoil_a_waitv_that_faults_on_each_of_its_words() {
    for s in Stage::each() {
        let words = s.pages::<128>();
        s.set(words[127], 1);
        words.iter().for_each(|word| s.space.evict(*word));
        let array = s.entries(&words.map(|word| (0, word.0, SIZE_U32 | PRIVATE)));
        s.main.signal();
        assert_eq!(run(&s, call(Syscall::FutexWaitv, [array, 128])).raw(), -EAGAIN);
    }
}

#[test]
fn a_task_with_no_signal_outlasts_its_rival() {
    for s in Stage::each() {
        let (lock, mut evictions) = (s.page(), 0..2000);
        let evict = |hook| {
            if matches!(hook, Hook::Load(..)) && evictions.next().is_some() {
                s.space.evict(lock);
            }
        };
        assert_eq!(observe(evict, || run(&s, private(lock, LOCK_PI, [0; 4]))).raw(), 0);
        assert_eq!((s.space.faults(), s.get(lock)), (2000, s.main.tid()));
    }
}

#[test]
fn a_deadline_that_has_passed_ends_every_wait_whatever_the_rival_does() {
    for s in Stage::each() {
        let ([word, lock], past) = (s.pages(), s.timespec(0, 0));
        let array = s.entries(&[(0, word.0, SIZE_U32)]);
        for (rival, call) in [
            (Evicts, private(word, WAIT, [0, past, 0, 0])),
            (Evicts, private(word, WAIT_REQUEUE_PI, [0, past, lock.0, 0])),
            (Evicts, call(Syscall::FutexWaitv, [array, 1, 0, past, 1])),
            (Evicts, private(word, LOCK_PI2, [0, past, 0, 0])),
            (EvictsLate, private(word, LOCK_PI2, [0, past, 0, 0])),
            (Writes, private(word, LOCK_PI2, [0, past, 0, 0])),
        ] {
            assert_eq!(
                (rival.against(&s, word, || run(&s, call)).raw(), s.get(word)),
                (-ETIMEDOUT, 0)
            );
        }
    }
}

#[test]
fn a_locker_gives_up_on_a_word_that_keeps_naming_another_owner() {
    for s in Stage::each() {
        let (owners, urgent) = ([s.task(), s.task()], s.task_at(9));
        let (lock, mut finds) = (s.held_by(&owners[0]), 0);
        let swap = |hook| {
            if hook == Hook::Find {
                finds += 1;
                assert!(finds < ENDLESS, "the call does not end");
                s.set(lock, owners[finds % 2].tid());
            }
        };
        urgent.signal();
        let outcome = observe(swap, || s.sys_as(&urgent, private(lock, LOCK_PI, [0; 4])));
        assert_eq!(
            (outcome, owners.each_ref().map(Actor::runs_at)),
            (Outcome::Interrupted(Restart::Always), [0; 2])
        );
        assert!(finds < 100, "{finds} tries");
    }
}

#[test]
fn the_typed_calls_and_zircons_give_up_too() {
    let s = Stage::new();
    let (futexes, task, [addr, other]) = (&*s.futexes, &s.main, s.pages());
    let (word, held) = (Word::private(addr), s.held_by(task));
    task.signal();
    let typed: [(UserAddr, &dyn Fn() -> Option<Error>); 6] = [
        (addr, &|| futexes.try_lock_pi(task, word).err()),
        (held, &|| futexes.unlock_pi(task, Word::private(held)).err()),
        (addr, &|| futexes.wake_op(task, WakeOp::new(word, word, Update::Add(1))).err()),
        (addr, &|| futexes.wake(task, word.with_node_hint(), 1).err()),
        (addr, &|| futexes.requeue(task, kfutex::Requeue::new(word, word).if_holds(0)).err()),
        (addr, &|| futexes.requeue_pi(task, word.holds(0), Word::private(other), 0).err()),
    ];
    for (target, call) in typed {
        assert_eq!(Evicts.against(&s, target, call), Some(Error::Interrupted));
    }
    let wait = || zircon::wait_async(futexes, task, addr, 0, Owner::None, i64::MAX);
    let zircons: [&dyn Fn() -> Status; 4] = [
        &|| zircon::wait(futexes, task, addr, 0, Owner::None, i64::MAX),
        &|| Job::new(wait()).finish(),
        &|| zircon::requeue(futexes, task, addr, 1, 0, other, 1, Owner::None),
        &|| zircon::get_owner(futexes, task, other, addr),
    ];
    for call in zircons {
        assert_eq!(Evicts.against(&s, addr, call), Status::INTERNAL_INTR_RETRY);
    }
}

#[test]
fn a_task_that_cannot_write_the_word_of_a_dead_owners_lock_gives_up_and_the_next_gets_it() {
    for rival in [Writes, Evicts] {
        let s = Stage::new();
        let lock = s.held_by(&s.main);
        let [top, next] = [5, 3].map(|priority| s.locker(lock, priority));
        s.futexes.exit(&s.main);
        assert_eq!(rival.against(&s, lock, || top.interrupt()), Err(Error::Interrupted));
        assert_eq!((next.end(), s.get(lock)), (Ok(()), next.task.tid() | WAITERS | OWNER_DIED));
    }
}

fn exit(s: &Stage) {
    match s.form {
        Form::Async => Job::new(s.futexes.exit_async(&s.main)).finish(),
        Form::Blocking => s.futexes.exit(&s.main),
    }
}

#[test]
fn an_exit_ends_and_does_the_rest_whichever_word_the_rival_is_on() {
    for (rival, victim) in
        [Writes, Evicts, EvictsLate].into_iter().flat_map(|rival| [0, 1, 2].map(|at| (rival, at)))
    {
        for s in Stage::each() {
            // Two listed locks, each on a page of its own, and the child-TID word.
            let (list, words) = (s.robust_list(&s.main, 0), [(); 3].map(|()| s.page().offset(16)));
            let [first, second, _] = words.map(|word| UserAddr(word.0 - 16));
            [(list.head, first), (first, second), (second, list.head)]
                .into_iter()
                .for_each(|(link, next)| list.point(link, next));
            words.iter().for_each(|word| s.set(*word, s.main.tid()));
            s.main.state().set_clear_child_tid(words[2]);
            let locker = s.locker(s.held_by(&s.main), 5);

            rival.against(&s, words[victim], || exit(&s));
            let mut expected = [OWNER_DIED, OWNER_DIED, 0];
            expected[victim] = s.main.tid();
            if (rival, victim) == (Evicts, 0) {
                // The pointer to the second entry could not be read.
                expected[1] = s.main.tid();
            }
            assert_eq!(words.map(|word| s.get(word)), expected, "{rival:?} on word {victim}");
            assert_eq!(locker.end(), Ok(()));
        }
    }
}

#[test]
fn a_robust_unlock_that_cannot_clear_its_slot_ends_as_a_fault_and_loses_the_list() {
    for rival in [Writes, Evicts] {
        for s in Stage::each() {
            let (list, lock) = (s.robust_list_of(&s.main, 0, Width::Bits32, 8), s.held_by(&s.main));
            let call =
                private(lock, WAKE | ROBUST_UNLOCK | ROBUST_LIST32, [1, 0, list.head.0 + 8, 0]);
            assert_eq!(
                (rival.against(&s, list.head, || run(&s, call)).raw(), s.get(lock)),
                (-EFAULT, 0)
            );
            assert_eq!(s.main.state().robust_list(Width::Bits32), UserAddr(0));
        }
    }
}
