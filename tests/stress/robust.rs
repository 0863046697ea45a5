//! Tasks that exit while they hold a robust lock. Each death is seen by one later owner.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use kfutex::{Task, UserAddr, Width, Word};

use crate::rig::{Guarded, Player, ROUNDS, Rig, THREADS, assert_at_rest};
use crate::support::abi::{OWNER_DIED, WAITERS};

const LOCK: UserAddr = UserAddr(4);

/// Gives the task a list with one entry, for `LOCK`.
fn list_the_lock(me: &Player<'_>, is_pi: bool) {
    let head = 64 + 16 * me.index as u32;
    let entry = head + 12;
    let fields = [entry | u32::from(is_pi), (LOCK.0 as u32).wrapping_sub(entry), 0, head];
    for (addr, field) in (head as usize..).step_by(4).zip(fields) {
        me.word(UserAddr(addr)).store(field, Relaxed);
    }
    me.task.state().set_robust_list(Width::Bits32, UserAddr(head as usize));
}

fn lock(me: &Player<'_>) {
    let (word, mut mine) = (me.word(LOCK), me.tid());
    loop {
        let found = word.load(Relaxed);
        let is_free = found & !(WAITERS | OWNER_DIED) == 0;
        let new = found | if is_free { mine } else { WAITERS };
        if word.compare_exchange(found, new, Acquire, Relaxed).is_ok() {
            if is_free {
                return;
            }
            me.sleep_on(Word::shared(LOCK), new);
            mine |= WAITERS;
        }
    }
}

fn unlock(me: &Player<'_>) {
    if me.word(LOCK).swap(0, Release) & WAITERS != 0 {
        me.futexes().wake(&me.task, Word::shared(LOCK), 1).unwrap();
    }
}

fn die_in_turn(is_pi: bool, lock: fn(&Player<'_>), unlock: fn(&Player<'_>)) {
    for rig in Rig::both() {
        let (turns, deaths, recoveries) = <(Guarded, Guarded, Guarded)>::default();
        rig.run(|thread| {
            for _ in 0..ROUNDS {
                let me = &thread.reborn();
                list_the_lock(me, is_pi);
                lock(me);
                let recovers = me.word(LOCK).fetch_and(!OWNER_DIED, Relaxed) & OWNER_DIED != 0;
                let dies = me.roll(2) == 0;
                // SAFETY: the lock is held.
                unsafe {
                    turns.add(me, 1);
                    assert_eq!(recoveries.add(me, recovers.into()), deaths.add(me, 0));
                    deaths.add(me, dies.into());
                }
                if !dies {
                    unlock(me);
                }
                me.futexes().exit(&me.task);
                assert_at_rest(&me.task);
            }
        });
        assert_eq!(turns.total(), THREADS * ROUNDS);
        assert!(deaths.total() > 0);
    }
}

#[test]
fn a_robust_mutex_outlives_its_owners() {
    die_in_turn(false, lock, unlock);
}

#[test]
fn a_robust_pi_lock_outlives_its_owners() {
    die_in_turn(true, |me| me.lock_pi(LOCK), |me| me.unlock_pi(LOCK));
}
