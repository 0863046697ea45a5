//! Calls on a word that has many waiters.

use std::pin::Pin;

use kfutex::linux::Syscall;
use kfutex::{Bitset, Condition, Error, Requeue, Task, Update, UserAddr, WakeOp, Word};

use crate::meter::*;
use crate::stage::*;
use crate::support::Job;
use crate::support::abi::{PRIVATE, SIZE_U32};

const ALL: usize = usize::MAX;

/// `count` plain waiters of five priorities. Each call waits on the word ten times over.
fn plain(
    s: &Stage,
    addr: UserAddr,
    count: usize,
) -> Vec<Job<Pin<Box<dyn Future<Output = ()> + '_>>>> {
    let watches = [Word::private(addr).holds(s.get(addr).into()); 10];
    let start = |index| {
        let task = s.task_at(index as u16 % 5);
        Job::asleep(
            Box::pin(async move { _ = s.futexes.waitv_async(&task, &watches, None).await }) as _
        )
    };
    (0..count / 10).map(start).collect()
}

#[test]
fn a_wake_of_any_count_is_made_in_short_holds() {
    assert_bounded([FEW, MANY], |count, meter| {
        let s = &Stage::new();
        let addr = s.page();
        let (word, [other]) = (Word::private(addr), s.words());
        let crowd = plain(s, addr, count);
        let last = meter.measure("wait", || s.sleeper(word.holds(0)));
        assert_eq!(meter.measure("leaving a wait", || last.interrupt()), Err(Error::Interrupted));
        assert_eq!(meter.measure("wake of one", || s.wake(word, 1)), 1);
        assert_eq!(meter.measure("wake of a part", || s.wake(word, count / 2 - 1)), count / 2 - 1);
        drop(crowd);

        let wake_op = WakeOp::new(other, word, Update::Or(0)).wake_second_if(Condition::Eq(0), ALL);
        let futex2 =
            call(Syscall::FutexWake, [addr.0, u32::MAX as usize, count, SIZE_U32 | PRIVATE]);
        let wakes: [(_, &dyn Fn() -> usize); 3] = [
            ("wake of all", &|| s.wake(word, ALL)),
            ("futex2 wake with a full mask", &|| s.sys(futex2) as usize),
            ("wake-op", &|| s.futexes.wake_op(&s.main, wake_op).unwrap()),
        ];
        for (name, wake) in wakes {
            let _crowd = plain(s, addr, count);
            assert_eq!(meter.measure(name, wake), count);
        }
    });
}

#[test]
fn a_call_that_meets_a_wake_under_way_helps_it_in_short_holds() {
    assert_bounded([FEW, MANY], |count, meter| {
        let s = &Stage::new();
        let addr = s.page();
        let (word, _crowd, mut late) = (Word::private(addr), plain(s, addr, count), None);
        let arrive = |hook| {
            if hook == Hook::Unlocked && late.is_none() && s.futexes.waiters() < count {
                late =
                    Some(meter.measure("wait behind a wake of all", || s.sleeper(word.holds(0))));
            }
        };
        assert_eq!(observe(arrive, || s.wake(word, ALL)), count);
        assert!(late.unwrap().is_asleep());
    });
}

#[test]
fn no_pi_call_walks_plain_waiters_and_no_call_walks_another_words() {
    assert_bounded([FEW, MANY], |count, meter| {
        let s = &Stage::with(Stage::builder().buckets(1));
        let (addr, [from, to]) = (s.held_by(&s.main), s.words());
        let (lock, task) = (Word::private(addr), s.task());
        let [urgent, lesser] = [9, 0].map(|priority| s.locker(addr, priority));
        let _crowd = plain(s, addr, count);
        meter.measure("leaving a PI lock beside plain waiters", || drop(urgent));
        meter.measure("exit beside plain waiters", || s.futexes.exec(&s.main));
        drop(lesser);
        let refused = meter.measure("refused lock_pi", || s.futexes.lock_pi(&task, lock, None));
        assert_eq!(refused, Err(Error::Invalid));
        assert_eq!(
            meter.measure("refused unlock_pi", || s.unlock_pi(&s.main, addr)),
            Err(Error::Invalid)
        );

        let _few = s.sleepers(from, 3);
        let requeue = || s.futexes.requeue(&s.main, Requeue::new(from, to).move_up_to(ALL));
        assert_eq!(meter.measure("requeue beside a crowd", requeue).unwrap().moved, 3);
        let skip = || s.futexes.wake_bitset(&s.main, to, ALL, Bitset(1));
        assert_eq!(meter.measure("bitset wake beside a crowd", skip), Ok(3));
    });
}

#[test]
fn a_crowded_pi_lock_changes_hands_in_short_holds() {
    assert_bounded([FEW, MANY], |count, meter| {
        let s = &Stage::new();
        let (addr, thief) = (s.held_by(&s.main), s.task_at(9));
        let crowd: Vec<_> = (0..count).map(|_| s.locker(addr, 1)).collect();
        let waits_for = |owner: &Actor| {
            crowd[1..].iter().all(|it| it.task.blocked_on() == Some(owner.thread().id()))
        };

        let last = meter.measure("lock_pi", || s.locker(addr, 2));
        meter.measure("priority change of a waiter", || s.reprioritise(&last.task, 3));
        assert_eq!(
            meter.measure("leaving a lock_pi", || last.interrupt()),
            Err(Error::Interrupted)
        );
        meter.measure("unlock_pi", || s.unlock_pi(&s.main, addr)).unwrap();
        assert!(waits_for(&crowd[0].task));
        meter.measure("steal", || s.futexes.try_lock_pi(&thief, Word::private(addr))).unwrap();
        assert!(waits_for(&thief));
        meter.measure("exit of an owner", || s.futexes.exit(&thief));
        assert_eq!(meter.measure("a pending owner's claim", || crowd[0].end()), Ok(()));
        assert!(waits_for(&crowd[0].task));
    });
}

#[test]
fn a_crowded_zircon_futex_changes_owner_and_is_woken_in_short_holds() {
    assert_bounded([FEW, MANY], |count, meter| {
        let s = &Stage::new();
        let ([word, other], owner, looped) = (s.pages(), s.task(), s.task());
        let crowd: Vec<_> = (0..count).map(|_| s.zx_sleeper(1, word, None)).collect();
        let waits_for = |owner: Option<&Actor>| {
            crowd[1..]
                .iter()
                .all(|it| it.task.blocked_on() == owner.map(|owner| owner.thread().id()))
        };

        let _last = meter
            .measure("Zircon wait that changes the owner", || s.zx_sleeper(1, word, Some(&owner)));
        assert!(waits_for(Some(&owner)));
        let _link = s.zx_block(&looped, other, Some(&crowd[count / 2].task));
        meter.measure("Zircon cycle through a crowd", || {
            s.zx_requeue([s.page(), word], 0, 0, Some(&looped))
        });
        assert!(waits_for(None) && s.zx_owner(word) == looped.tid());
        meter.measure("Zircon wake of a single owner", || s.zx_wake_single_owner(word));
        assert!(waits_for(Some(&crowd[0].task)));
        meter.measure("Zircon wake of a part", || s.zx_wake(word, count as u32 / 2));
        assert!(waits_for(None));
        meter.measure("Zircon wake of all", || s.zx_wake(word, u32::MAX));
        assert_eq!(ended(&crowd).len(), count);
    });
}

/// The exceptions that the docs list. They show too that the meter sees a walk that calls no hook.
#[test]
fn a_requeue_and_a_wake_that_passes_over_waiters_visit_each_of_their_word_in_one_hold() {
    assert_linear(|count, meter| {
        let s = &Stage::new();
        let addrs @ [from, to] = s.pages();
        let words = addrs.map(Word::private);
        let crowd = plain(s, from, count);
        let requeue =
            || s.futexes.requeue(&s.main, Requeue::new(words[0], words[1]).move_up_to(ALL));
        assert_eq!(meter.measure("requeue", requeue).unwrap().moved, count);
        drop(crowd);

        let crowd: Vec<_> =
            (0..count).map(|_| s.sleeper(words[0].holds(0).with_bitset(Bitset(1)))).collect();
        let skip = || s.futexes.wake_bitset(&s.main, words[0], 1, Bitset(2));
        assert_eq!(meter.measure("bitset wake that passes over all", skip), Ok(0));
        drop(crowd);

        let wait = |_| s.wait_requeue_pi(&s.task(), words[0].holds(0), words[1], None).asleep();
        let crowd: Vec<_> = (0..count).map(wait).collect();
        meter
            .measure("requeue_pi", || {
                s.futexes.requeue_pi(&s.main, words[0].holds(0), words[1], ALL)
            })
            .unwrap();
        drop(crowd);

        let _crowd: Vec<_> = (0..count).map(|_| s.zx_sleeper(0, from, None)).collect();
        meter.measure("Zircon requeue", || s.zx_requeue([from, to], 0, u32::MAX, None));
    });
}
