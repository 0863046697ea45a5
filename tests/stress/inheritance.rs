//! PI locks and Zircon's owners, while priorities change.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::Poll;

use kfutex::zircon::{self, Owner, Status};
use kfutex::{Error, Task, TaskId, UserAddr, Word};

use crate::rig::{Guarded, Player, ROUNDS, Rig, THREADS};
use crate::support::abi::WAITERS;

const LOCKS: [UserAddr; 3] = [UserAddr(4), UserAddr(8), UserAddr(12)];
const CONDVAR: UserAddr = UserAddr(16);

#[test]
fn nested_pi_locks_exclude_and_leave_no_boost() {
    for rig in Rig::both() {
        let counts = LOCKS.map(|_| Guarded::default());
        let taken = rig.run(|me| {
            let mut taken = 0;
            for _ in 0..ROUNDS {
                // Any subset in one order, so that chains form and cycles do not.
                let held: Vec<_> = (0..LOCKS.len()).filter(|_| me.roll(3) > 0).collect();
                for &lock in &held {
                    me.lock_pi(LOCKS[lock]);
                    // SAFETY: its lock is held.
                    unsafe { counts[lock].add(me, 1) };
                }
                me.change_priority();
                held.iter().for_each(|lock| me.unlock_pi(LOCKS[*lock]));
                taken += held.len();
            }
            taken
        });
        assert_eq!(counts.map(Guarded::total).iter().sum::<usize>(), taken.iter().sum());
    }
}

#[test]
fn a_broadcast_to_a_pi_lock_releases_everyone() {
    let (lock, condvar) = (Word::shared(LOCKS[0]), Word::shared(CONDVAR));
    for rig in Rig::both() {
        let arrivals = Guarded::default();
        rig.run(|me| {
            for round in 0..ROUNDS as u32 / 2 {
                me.lock_pi(LOCKS[0]);
                // SAFETY: the lock is held.
                if unsafe { arrivals.add(me, 1) } % THREADS == 0 {
                    me.word(CONDVAR).store(round + 1, Relaxed);
                    let all = condvar.holds((round + 1).into());
                    me.futexes().requeue_pi(&me.task, all, lock, THREADS).unwrap();
                }
                while me.word(CONDVAR).load(Relaxed) == round {
                    me.unlock_pi(LOCKS[0]);
                    me.change_priority();
                    let (watch, deadline) =
                        (condvar.holds(round.into()), (me.roll(3) == 0).then(|| me.soon()));
                    let result = me.futexes().wait_requeue_pi(&me.task, watch, lock, deadline);
                    assert_eq!(me.owns(LOCKS[0]), result.is_ok(), "{result:?}");
                    if let Err(error) = result {
                        assert!(matches!(error, Error::Mismatch | Error::TimedOut), "{error:?}");
                        me.lock_pi(LOCKS[0]);
                    }
                }
                me.unlock_pi(LOCKS[0]);
            }
        });
        assert_eq!(arrivals.total(), THREADS * (ROUNDS / 2));
    }
}

/// Takes a mutex whose word names its owner to Zircon.
fn lock_named(me: &Player<'_>, mutex: UserAddr) {
    let (word, mut mine) = (me.word(mutex), me.tid());
    while let Err(found) = word.compare_exchange(0, mine, Acquire, Relaxed) {
        if word.compare_exchange(found, found | WAITERS, Relaxed, Relaxed).is_ok() {
            let owner = me.task.find(TaskId((found & !WAITERS).into())).unwrap();
            let (current, owner) = ((found | WAITERS).cast_signed(), Owner::Thread(&owner));
            let status =
                zircon::wait(me.futexes(), &me.task, mutex, current, owner, zircon::TIME_INFINITE);
            assert!(matches!(status, Status::OK | Status::BAD_STATE), "{status:?}");
            mine |= WAITERS;
        }
    }
}

#[test]
fn a_zircon_mutex_inside_a_pi_lock_excludes() {
    let [outer, mutex, _] = LOCKS;
    for rig in Rig::both() {
        let count = Guarded::default();
        rig.run(|me| {
            for _ in 0..ROUNDS {
                let nests = me.roll(2) == 0;
                nests.then(|| me.lock_pi(outer));
                lock_named(me, mutex);
                // SAFETY: the mutex is held.
                unsafe { count.add(me, 1) };
                if me.word(mutex).swap(0, Release) & WAITERS != 0 {
                    assert_eq!(
                        zircon::wake_single_owner(me.futexes(), &me.task, mutex),
                        Status::OK
                    );
                }
                nests.then(|| me.unlock_pi(outer));
                me.change_priority();
            }
        });
        assert_eq!(count.total(), THREADS * ROUNDS);
    }
}

#[test]
fn owners_named_at_random_form_cycles_and_leave_no_boost() {
    for rig in Rig::both() {
        rig.run(|me| {
            let (futexes, task) = (me.futexes(), &me.task);
            for _ in 0..ROUNDS * 2 {
                let (from, to, count) = (me.pick(&LOCKS), me.pick(&LOCKS), me.roll(THREADS) as u32);
                let owner =
                    rig.workers.get(me.roll(THREADS + 2)).map_or(Owner::None, Owner::Thread);
                let deadline = me.soon().time().0.cast_signed();
                let status = match me.roll(12) {
                    0 => zircon::wake(futexes, task, from, count),
                    1 => zircon::wake_single_owner(futexes, task, from),
                    2 => zircon::requeue(futexes, task, from, 0, 0, to, count, owner),
                    3 => zircon::requeue_single_owner(futexes, task, from, 0, to, count, owner),
                    4..8 => zircon::wait(futexes, task, from, 0, owner, deadline),
                    _ => {
                        let wait = zircon::wait_async(futexes, task, from, 0, owner, i64::MAX);
                        match me.poll_briefly(Box::pin(wait).as_mut()) {
                            Poll::Ready(status) => status,
                            Poll::Pending => Status::TIMED_OUT,
                        }
                    }
                };
                assert!(matches!(status, Status::OK | Status::TIMED_OUT | Status::INVALID_ARGS));
                assert_eq!(task.blocked_on(), None, "a task that runs waits for nobody");
                me.change_priority();
                if me.roll(16) == 0 {
                    futexes.exec(task);
                }
            }
        });
    }
}
