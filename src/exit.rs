//! What a task gives up when it exits or replaces its program.

use lock_api::RawMutex;

use crate::futexes::Futexes;
use crate::task::Task;
use crate::user;
use crate::word::{Size, UserAddr, Width, Word};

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
    /// wait has ended or been dropped. It may sleep. It cannot fail: a bad list ends its own walk.
    pub fn exit(&self, task: &T) {
        self.depart(task, false);
    }

    /// As [`exit`](Self::exit), for a task that is about to lose its address space to `exec`.
    ///
    /// The task goes on with no robust list and no child-TID word. If `exec` changes its id, call
    /// `exit` first, then change the id, and then call this: nobody can name the old id as an
    /// owner in between.
    pub fn exec(&self, task: &T) {
        self.depart(task, true);
    }

    fn depart(&self, task: &T, lives_on: bool) {
        let state = task.state();
        for width in [Width::Bits64, Width::Bits32] {
            let head = state.robust_list(width);
            state.set_robust_list(width, UserAddr(0));
            if head.0 != 0 {
                let _ = self.walk_robust_list(task, head, width);
            }
        }
        // This comes after the walk, so a locker that finds the owner gone also finds the word marked.
        if let Ok(graph) = self.graph() {
            graph.disown_all(task, lives_on);
        }
        let child_tid = state.take_clear_child_tid();
        if child_tid.0 != 0 {
            let _ = user::write(task, child_tid, Size::U32, 0);
            let _ = self.wake(task, Word::shared(child_tid), 1);
        }
    }
}
