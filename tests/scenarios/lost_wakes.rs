//! A waiter must not sleep through the wake that was meant for it.

use kfutex::{Error, Requeue, Task, Word};

use crate::stage::*;

#[test]
fn a_store_and_a_wake_at_every_step_of_a_wait_end_it() {
    for form in FORMS {
        for scope in [Word::private, Word::shared] {
            let counts = at_every_step(|step| {
                let s = Stage::playing(form);
                let addr = s.page();
                let post = || {
                    s.set(addr, 1);
                    s.futexes.wake(&s.task(), scope(addr), 1).unwrap()
                };
                let (waiter, woken) = step.race(|| s.wait_here(scope(addr).holds(0), None), post);
                assert_eq!(waiter.end(), if woken == 1 { Ok(()) } else { Err(Error::Mismatch) });
                woken
            });
            assert!(counts.contains(&0) && counts.contains(&1));
        }
    }
}

#[test]
fn a_store_and_a_wake_at_every_step_of_a_waitv_end_it() {
    for index in 0..3 {
        at_every_step(|step| {
            let s = Stage::new();
            let addrs = s.pages::<3>();
            let post = || {
                s.set(addrs[index], 1);
                s.wake(Word::private(addrs[index]), 1)
            };
            let watches = addrs.map(|addr| Word::private(addr).holds(0));
            let (waiter, woken) = step.race(|| s.waitv(&watches, None), post);
            assert_eq!(waiter.end(), if woken == 1 { Ok(index) } else { Err(Error::Mismatch) });
        });
    }
}

#[test]
fn a_store_and_a_wake_at_every_step_of_a_requeue_find_the_waiter_on_one_word() {
    at_every_step(|step| {
        let s = Stage::new();
        let [from, to] = s.pages();
        let waiter = s.sleeper(Word::private(from).holds(0));
        let op = Requeue::new(Word::private(from), Word::private(to)).move_up_to(1).if_holds(0);
        let post = || {
            s.set(from, 1);
            s.wake(Word::private(to), 1)
        };
        let (requeued, woken) = step.race(|| s.futexes.requeue(&s.main, op), post);
        assert_eq!((requeued.is_ok(), !waiter.is_asleep()), (woken == 1, woken == 1));
    });
}

#[test]
fn a_wait_that_is_about_to_mismatch_never_absorbs_a_wake() {
    for form in FORMS {
        let results = at_every_step(|step| {
            let s = Stage::playing(form);
            let addr = s.page();
            let word = Word::private(addr);
            let sleeper = s.sleeper(word.holds(0));
            // The latecomer is the more urgent, and would get the wake if it were in the queue.
            s.reprioritise(&s.main, 9);
            let post = || {
                s.set(addr, 1);
                s.wake(word, 1)
            };
            let (late, woken) = step.race(|| s.wait_here(word.holds(0), None), post);
            assert_eq!((woken, sleeper.is_asleep()), (1, late.end().is_ok()));
            late.end()
        });
        assert!(results.contains(&Err(Error::Mismatch)));
    }
}

#[test]
fn a_wake_between_queueing_and_parking_ends_the_wait() {
    for moment in [Hook::Unlocked, Hook::PreparePark, Hook::Park(None)] {
        let s = Stage::playing(Form::Blocking);
        let [word] = s.words();
        let (mut woken, mut parks) = (0, 0);
        let wake = |hook| {
            woken += if hook == moment { s.wake(word, 1) } else { 0 };
            parks += usize::from(hook == Hook::Park(None));
        };
        assert_eq!(observe(wake, || s.wait_here(word.holds(0), None)).end(), Ok(()));
        assert_eq!((woken, parks), (1, usize::from(moment == Hook::Park(None))));
    }
}

#[test]
fn a_joiner_returns_at_every_step_of_an_exit_and_with_an_exit_at_every_step() {
    for (form, joiner_leads) in FORMS.into_iter().flat_map(|form| [(form, true), (form, false)]) {
        let results = at_every_step(|step| {
            let s = Stage::playing(form);
            let child = s.task();
            let tid = s.held_by(&child);
            child.state().set_clear_child_tid(tid);
            let join = || s.wait_here(Word::shared(tid).holds(child.tid().into()), None);
            let exit = || s.futexes.exit(&child);
            let joiner =
                if joiner_leads { step.race(join, exit).0 } else { step.race(exit, join).1 };
            assert!(matches!(joiner.end(), Ok(()) | Err(Error::Mismatch)));
            assert_eq!(s.get(tid), 0);
            joiner.end()
        });
        assert!(results.contains(&Ok(())) && results.contains(&Err(Error::Mismatch)));
    }
}
