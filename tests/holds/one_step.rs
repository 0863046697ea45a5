//! A wake of many lets go of its lock between batches, and is one step to every observer.
//!
//! A rival runs at each point where the waker holds no lock. All that anyone can see afterwards must
//! be as if it ran before the wake or after it; and after it, once any waiter has been woken.

use std::fmt::Debug;

use kfutex::{Bitset, Condition, Error, Requeue, Update, UserAddr, WakeOp, Word};

use crate::stage::*;

/// Three batches and a part, and the number of them that a wake of a part takes.
const CROWD: usize = 56;
const PART: usize = 40;
const ALL: usize = usize::MAX;

/// A crowd on the first of two words, and three waiters on the second.
struct Scene<O> {
    waiters: Vec<Sleeper<O>>,
    late: std::sync::Mutex<Vec<Sleeper<O>>>,
    addrs: [UserAddr; 2],
    s: Stage,
}

/// A call, and the number that it returns.
type Act<O> = fn(&Scene<O>) -> usize;

/// How the waiters of one ABI go to sleep, and how all those of a word are woken, one at a time.
struct Abi<O> {
    sleep: fn(&Stage, UserAddr, u16) -> Sleeper<O>,
    wake_one: fn(&Stage, UserAddr),
}

impl<O: Copy + Debug + PartialEq> Abi<O> {
    fn scene(&self) -> Scene<O> {
        let s = Stage::new();
        let addrs = s.pages();
        let sleep =
            |at| (self.sleep)(&s, addrs[usize::from(at >= CROWD)], if at < 20 { 5 } else { 3 });
        Scene { waiters: (0..CROWD + 3).map(sleep).collect(), late: Vec::new().into(), addrs, s }
    }

    /// How each wait has ended, and the order of those that are left on each word.
    fn aftermath(&self, mut scene: Scene<O>) -> (Vec<Option<O>>, Vec<Vec<usize>>) {
        scene.waiters.append(scene.late.get_mut().unwrap());
        let Scene { waiters, addrs, s, .. } = &scene;
        let results = waiters.iter().map(Sleeper::result).collect();
        let drain = |addr: &UserAddr| {
            let mut asleep: Vec<_> =
                (0..waiters.len()).filter(|at| waiters[*at].is_asleep()).collect();
            std::iter::from_fn(move || {
                (self.wake_one)(s, *addr);
                Some(asleep.remove(asleep.iter().position(|at| !waiters[*at].is_asleep())?))
            })
            .collect()
        };
        (results, addrs.iter().map(drain).collect())
    }

    #[track_caller]
    fn assert_one_step(&self, wake: Act<O>, rival: Act<O>) {
        let [before, after] = [true, false].map(|rival_leads| {
            let scene = self.scene();
            let early = rival_leads.then(|| rival(&scene));
            ((wake(&scene), early.unwrap_or_else(|| rival(&scene))), self.aftermath(scene))
        });
        let midway = at_every_step(|step| {
            let (scene, mut woken) = (self.scene(), 0);
            let results = step.preempt(
                || wake(&scene),
                || {
                    woken = CROWD + 3 - scene.s.futexes.waiters();
                    rival(&scene)
                },
            );
            let found = (results, self.aftermath(scene));
            assert!(found == after || (woken == 0 && found == before), "after {woken}: {found:?}");
            (1..PART).contains(&woken)
        });
        assert!(midway.contains(&true), "the wake was made in one hold");
    }
}

const PLAIN: Abi<kfutex::Result<()>> = Abi {
    sleep: |s, addr, priority| {
        s.wait(&s.task_at(priority), Word::private(addr).holds(0), None).asleep()
    },
    wake_one: |s, addr| _ = s.wake(Word::private(addr), 1),
};

type Plain = Scene<kfutex::Result<()>>;

impl Plain {
    fn wake(&self, count: usize) -> usize {
        self.s.wake(Word::private(self.addrs[0]), count)
    }

    fn wake_op(&self, count: usize) -> usize {
        let [word, other] = self.addrs.map(Word::private);
        let op = WakeOp::new(other, word, Update::Or(0)).wake_first(1);
        self.s.futexes.wake_op(&self.s.main, op.wake_second_if(Condition::Eq(0), count)).unwrap()
    }

    fn requeue(&self, from: usize, wake: usize, moves: usize) -> usize {
        let [from, to] = [from, 1 - from].map(|at| Word::private(self.addrs[at]));
        let done = self
            .s
            .futexes
            .requeue(&self.s.main, Requeue::new(from, to).wake(wake).move_up_to(moves));
        done.map(|done| done.woken + done.moved).unwrap()
    }

    fn leave(&self, waiter: usize) -> usize {
        usize::from(self.waiters[waiter].interrupt() == Err(Error::Interrupted))
    }
}

impl<O: Copy + Debug> Scene<O> {
    fn arrive(&self, abi: &Abi<O>, priority: u16) -> usize {
        self.late.lock().unwrap().push((abi.sleep)(&self.s, self.addrs[0], priority));
        0
    }
}

fn against_each_wake(rivals: &[Act<kfutex::Result<()>>]) {
    let wakes: [Act<_>; 3] = [|it: &Plain| it.wake(PART), |it| it.wake(ALL), |it| it.wake_op(PART)];
    for wake in wakes {
        rivals.iter().for_each(|rival| PLAIN.assert_one_step(wake, *rival));
    }
}

#[test]
fn a_later_arrival_of_any_priority_is_not_woken() {
    against_each_wake(&[
        |it| it.arrive(&PLAIN, 0),
        |it| it.arrive(&PLAIN, 3),
        |it| it.arrive(&PLAIN, 9),
        |it| it.requeue(1, 0, ALL),
    ]);
}

#[test]
fn a_second_wake_never_spends_itself_on_a_chosen_waiter() {
    against_each_wake(&[
        |it| it.wake(1),
        |it| it.wake(ALL),
        |it| it.wake_op(10),
        |it| {
            it.s.futexes.wake_bitset(&it.s.main, Word::private(it.addrs[0]), 2, Bitset(1)).unwrap()
        },
    ]);
}

#[test]
fn a_leaver_gets_the_result_that_the_count_implies() {
    against_each_wake(&[|it| it.leave(20), |it| it.leave(PART - 1), |it| it.leave(PART)]);
}

#[test]
fn a_requeue_moves_only_those_that_were_not_chosen() {
    against_each_wake(&[|it| it.requeue(0, 0, ALL), |it| it.requeue(0, 2, 3)]);
}

#[test]
fn a_zircon_wake_is_one_step_too() {
    const ZIRCON: Abi<kfutex::zircon::Status> = Abi {
        sleep: |s, addr, priority| s.zx_sleeper(priority, addr, Some(&s.main)),
        wake_one: |s, addr| s.zx_wake(addr, 1),
    };
    /// What the calls return says nothing, so each gives the futex's owner after it.
    fn owner_after<O>(it: &Scene<O>, call: fn(&Stage, [UserAddr; 2])) -> usize {
        call(&it.s, it.addrs);
        it.s.zx_owner(it.addrs[0]) as usize
    }
    let rivals: [Act<_>; 7] = [
        |it| it.arrive(&ZIRCON, 9),
        |it| owner_after(it, |s, [word, _]| s.zx_wake(word, 3)),
        |it| owner_after(it, |s, [word, _]| s.zx_wake_single_owner(word)),
        |it| owner_after(it, |s, words| s.zx_requeue(words, 1, 5, None)),
        |it| owner_after(it, |s, [to, from]| s.zx_requeue([from, to], 0, 3, Some(&s.main))),
        |it| it.waiters[PART - 1].interrupt().0.unsigned_abs() as usize,
        |it| it.waiters[PART].interrupt().0.unsigned_abs() as usize,
    ];
    let wake: Act<_> = |it| {
        it.s.zx_wake(it.addrs[0], PART as u32);
        0
    };
    rivals.into_iter().for_each(|rival| ZIRCON.assert_one_step(wake, rival));
}
