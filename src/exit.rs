//! What a task gives up when it exits, replaces its program, or is killed where it waits.

use lock_api::RawMutex;

use crate::contract::{Size, Task, UserAddr, Width};
use crate::futexes::Futexes;
use crate::user::{self, Awaiting, Blocking, Mode, always, at_once, retry_in};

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
        at_once(self.depart::<Blocking>(task, false));
    }

    /// The async form of [`exit`](Self::exit). Poll it to its end.
    pub async fn exit_async(&self, task: &T) {
        self.depart::<Awaiting>(task, false).await;
    }

    /// As [`exit`](Self::exit), for a task that is about to lose its address space to `exec`.
    ///
    /// The task goes on with no robust list and no child-TID word. If `exec` changes its id, call
    /// `exit` first, then change the id, and then call this: nobody can name the old id as an
    /// owner in between.
    pub fn exec(&self, task: &T) {
        at_once(self.depart::<Blocking>(task, true));
    }

    /// The async form of [`exec`](Self::exec). Poll it to its end.
    pub async fn exec_async(&self, task: &T) {
        self.depart::<Awaiting>(task, true).await;
    }

    /// Takes a task that will never run again out of every queue, and passes on its PI locks and
    /// Zircon futexes as [`exit`](Self::exit) does. It needs [`Task::WITHDRAWS`].
    ///
    /// Any task may call it. It touches no user memory and does not sleep. So it walks no robust
    /// list and wakes no joiner: for those, a task of the same address space can call
    /// `exit` for `dead` too, before or afterwards.
    ///
    /// The dead task's futures can be dropped at any time later. A wait that is polled after all, or
    /// that begins after all, ends with [`Error::Interrupted`](crate::Error::Interrupted).
    /// A wake that had counted the task stays spent.
    pub fn withdraw(&self, dead: &T) {
        const { assert!(T::WITHDRAWS, "`Futexes::withdraw` needs `Task::WITHDRAWS`") };
        self.system().graph.withdraw(dead);
    }

    async fn depart<M: Mode>(&self, task: &T, lives_on: bool) {
        for width in [Width::Bits64, Width::Bits32] {
            let head = task.state().robust_list(width);
            task.state().set_robust_list(width, UserAddr(0));
            if head.0 != 0 {
                let _ = self.walk_robust_list::<M>(task, head, width).await;
            }
        }
        // This comes after the walk, so a locker that finds the owner gone also finds the word marked.
        if let Ok(graph) = self.graph() {
            graph.disown_all(task, lives_on);
        }
        let child_tid = task.state().take_clear_child_tid();
        if child_tid.0 != 0 {
            let _ =
                retry_in::<M, _>(task, always, |_| user::write(task.mm(), child_tid, Size::U32, 0))
                    .await;
            self.wake_one_shared::<M>(task, child_tid).await;
        }
    }
}
