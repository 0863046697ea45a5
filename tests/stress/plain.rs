//! Mutexes, condition variables and mailboxes. No wait has a timeout to cover for a lost wake.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use kfutex::{Error, Requeue, UserAddr, Word};

use crate::rig::{Guarded, ROUNDS, Rig, THREADS};

const MUTEX: UserAddr = UserAddr(4);
const CONDVAR: UserAddr = UserAddr(8);

#[test]
fn a_mutex_excludes() {
    for rig in Rig::both() {
        let count = Guarded::default();
        rig.run(|me| {
            for _ in 0..ROUNDS {
                me.lock(MUTEX);
                // SAFETY: the mutex is held.
                unsafe { count.add(me, 1) };
                me.unlock(MUTEX);
            }
        });
        assert_eq!(count.total(), THREADS * ROUNDS);
    }
}

#[test]
fn a_broadcast_by_requeue_releases_everyone() {
    let (mutex, condvar) = (Word::private(MUTEX), Word::private(CONDVAR));
    for rig in Rig::both() {
        let arrivals = Guarded::default();
        rig.run(|me| {
            for round in 0..ROUNDS as u32 {
                me.lock(MUTEX);
                // SAFETY: the mutex is held.
                if unsafe { arrivals.add(me, 1) } % THREADS == 0 {
                    me.word(CONDVAR).store(round + 1, Relaxed);
                    let all = Requeue::new(condvar, mutex).wake(1 + me.roll(THREADS));
                    let all = all.move_up_to(usize::MAX).if_holds((round + 1).into());
                    let served = me.futexes().requeue(&me.task, all).unwrap();
                    assert!(served.woken + served.moved < THREADS);
                } else {
                    me.unlock(MUTEX);
                    me.sleep_on(condvar, round);
                    me.lock_contended(MUTEX);
                    assert_eq!(me.word(CONDVAR).load(Relaxed), round + 1, "woken for nothing");
                }
                me.unlock(MUTEX);
            }
        });
        assert_eq!(arrivals.total(), THREADS * ROUNDS);
    }
}

#[test]
fn waitv_hears_every_mailbox() {
    let mailbox = |sender: usize| UserAddr(4 * sender);
    for rig in Rig::both() {
        let sums = rig.run(|me| {
            if me.index != 0 {
                let (slot, word) = (me.word(mailbox(me.index)), Word::private(mailbox(me.index)));
                for letter in 1..=ROUNDS as u32 {
                    slot.store(letter, Release);
                    me.futexes().wake(&me.task, word, 1).unwrap();
                    me.dawdle();
                    while slot.load(Acquire) == letter {
                        me.sleep_on(Word::shared(mailbox(me.index)), letter);
                    }
                }
                return 0;
            }
            let empty: Vec<_> =
                (1..THREADS).map(|it| Word::private(mailbox(it)).holds(0)).collect();
            let (mut letters, mut sum) = (0, 0);
            while letters < (THREADS - 1) * ROUNDS {
                match me.futexes().waitv(&me.task, &empty, None) {
                    Ok(index) => assert!(index < empty.len()),
                    Err(error) => assert_eq!(error, Error::Mismatch),
                }
                for addr in (1..THREADS).map(mailbox) {
                    if let letter @ 1.. = me.word(addr).swap(0, Acquire) {
                        (letters, sum) = (letters + 1, sum + letter as usize);
                        me.futexes().wake(&me.task, Word::shared(addr), 1).unwrap();
                    }
                }
            }
            sum
        });
        assert_eq!(sums[0], (THREADS - 1) * ROUNDS * (ROUNDS + 1) / 2);
    }
}
