//! What a task gives up when it exits, replaces its program, or is killed where it waits.

use core::ops::ControlFlow;

use lock_api::RawMutex;

use crate::contract::{Bitset, Error, Size, Task, UserAddr, Width, Word};
use crate::futexes::Futexes;
use crate::robust::RobustWalk;
use crate::user::{self, Attempt, Keys, Steps, on_signal, run_steps, run_steps_async};

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Releases what an exiting task holds. In this order, it:
    ///
    /// 1. marks each lock on its robust lists as `OWNER_DIED`, and wakes one waiter;
    /// 2. hands each PI lock that has waiters to the first of them, and leaves its Zircon futexes
    ///    without an owner;
    /// 3. clears its [child-TID word](crate::TaskState::set_clear_child_tid) and wakes one joiner.
    ///    Linux skips this for the last task of an address space; to match it, unset the word first.
    ///
    /// Call it for every task, however it ends, while its memory is still mapped and after its last
    /// wait has ended or been dropped. It may sleep. It cannot fail: a bad list ends its own walk,
    /// and a word that a rival keeps rewriting is left as it is.
    pub fn exit(&self, task: &T) {
        run_steps(task, on_signal(task), Exit::new(self, task, false));
    }

    /// The async form of [`exit`](Self::exit). Poll it to its end.
    pub async fn exit_async(&self, task: &T) {
        run_steps_async(task, on_signal(task), Exit::new(self, task, false)).await;
    }

    /// As [`exit`](Self::exit), for a task that is about to lose its address space to `exec`.
    ///
    /// The task goes on with no robust list and no child-TID word. If `exec` changes its id, call
    /// `exit` first, then change the id, and then call this: nobody can name the old id as an
    /// owner in between.
    pub fn exec(&self, task: &T) {
        run_steps(task, on_signal(task), Exit::new(self, task, true));
    }

    /// The async form of [`exec`](Self::exec). Poll it to its end.
    pub async fn exec_async(&self, task: &T) {
        run_steps_async(task, on_signal(task), Exit::new(self, task, true)).await;
    }

    /// Takes a task that will never run again out of every queue, and passes on its PI locks and
    /// Zircon futexes as [`exit`](Self::exit) does. It needs [`Task::WITHDRAWS`].
    ///
    /// Any task may call it. It touches no user memory and does not sleep. So it walks no robust
    /// list and wakes no joiner: for those, a task of the same address space can call `exit`
    /// for `dead` afterwards.
    ///
    /// The dead task's futures can be dropped at any time later. A wait that is polled after all, or
    /// that begins after all, ends with [`Error::Interrupted`], unless a wake or a lock reaches it
    /// first. Such a lock is passed on, and such a wake stays spent.
    pub fn withdraw(&self, dead: &T) {
        const { assert!(T::WITHDRAWS, "`Futexes::withdraw` needs `Task::WITHDRAWS`") };
        self.system().graph.withdraw(dead);
    }
}

struct Exit<'a, T: Task, L: RawMutex> {
    futexes: &'a Futexes<T, L>,
    task: &'a T,
    lives_on: bool,
    step: Step,
}

/// What an exit does next.
enum Step {
    FindList(Width),
    WalkList(Width, RobustWalk),
    /// This comes after the walks, so a locker that finds the owner gone also finds the word marked.
    PassOnLocks,
    ClearChildTid(UserAddr),
    WakeJoiner(UserAddr),
}

impl<'a, T: Task, L: RawMutex> Exit<'a, T, L> {
    fn new(futexes: &'a Futexes<T, L>, task: &'a T, lives_on: bool) -> Self {
        Self { futexes, task, lives_on, step: Step::FindList(Width::Bits64) }
    }

    /// Goes on from a step that is done, or has failed.
    fn advance(&mut self) -> ControlFlow<()> {
        // The task forgets an address only now, so an exit that is made again finds what is left.
        let state = self.task.state();
        match self.step {
            Step::WalkList(width, _) => state.set_robust_list(width, UserAddr(0)),
            Step::WakeJoiner(_) => state.set_clear_child_tid(UserAddr(0)),
            _ => {}
        }
        self.step = match self.step {
            Step::FindList(Width::Bits64) | Step::WalkList(Width::Bits64, _) => {
                Step::FindList(Width::Bits32)
            }
            Step::FindList(_) | Step::WalkList(..) => Step::PassOnLocks,
            Step::PassOnLocks => match state.clear_child_tid() {
                UserAddr(0) => return ControlFlow::Break(()),
                addr => Step::ClearChildTid(addr),
            },
            Step::ClearChildTid(addr) => Step::WakeJoiner(addr),
            Step::WakeJoiner(_) => return ControlFlow::Break(()),
        };
        ControlFlow::Continue(())
    }
}

impl<T: Task, L: RawMutex> Steps for Exit<'_, T, L> {
    type Output = ();

    fn attempt(&mut self, keys: &Keys) -> Attempt<ControlFlow<()>> {
        let (futexes, task) = (self.futexes, self.task);
        match &mut self.step {
            &mut Step::FindList(width) => {
                if let Some(walk) = RobustWalk::of(task, width) {
                    self.step = Step::WalkList(width, walk);
                    return Ok(ControlFlow::Continue(()));
                }
            }
            Step::WalkList(_, walk) => {
                if walk.attempt(futexes, task, keys)? {
                    return Ok(ControlFlow::Continue(()));
                }
            }
            Step::PassOnLocks => {
                futexes.graph().into_iter().for_each(|graph| graph.disown_all(task, self.lives_on))
            }
            Step::ClearChildTid(addr) => user::write(task.mm(), *addr, Size::U32, 0)?,
            Step::WakeJoiner(addr) => {
                futexes.attempt_wake(task, keys, Word::shared(*addr), 1, Bitset::ANY)?;
            }
        }
        Ok(self.advance())
    }

    fn fail(&mut self, error: Error) -> ControlFlow<()> {
        let goes_on = match &mut self.step {
            Step::WalkList(_, walk) => walk.skip(self.futexes, self.task, error),
            _ => false,
        };
        if goes_on { ControlFlow::Continue(()) } else { self.advance() }
    }

    fn can_restart(&self) -> bool {
        false
    }
}
