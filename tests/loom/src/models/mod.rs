//! The models, and the steps that several of them share.

mod chain;
mod crowd;
mod cycle;
mod exit;
mod pi;
mod pi_exit;
mod requeue;
mod requeue_pi;
mod steal;
mod wait;
mod waitv;
mod wake_op;
mod weakness;
#[cfg(feature = "withdraws")]
mod withdraw;
mod zircon;

use kfutex::zircon::{Owner, Status, TIME_INFINITE, wait_async};
use kfutex::{Cancel, Deadline, Requeue, Result, Task, UserAddr, Width, Word};
use loom::sync::atomic::Ordering::{Acquire, Release};

use crate::job::Job;
use crate::kernel::{A, B, Kernel, Thread};

const X: Word = Word::private(A);
const Y: Word = Word::private(B);

const WAITERS: u32 = 1 << 31;
const OWNER_DIED: u32 = 1 << 30;
const OWNER: u32 = OWNER_DIED - 1;

/// What the models' programs do.
impl Kernel {
    /// Queues `task` on `word`, which holds zero.
    fn sleeper<'a>(
        &'a self,
        task: &'a Thread,
        word: Word,
    ) -> Job<'a, impl Cancel<Output = Result<()>> + Send> {
        Job::asleep(task, self.wait_async(task, word.holds(0), None))
    }

    /// Sets the private word at `addr` to one, and wakes one waiter.
    fn post(&self, task: &Thread, addr: UserAddr) -> usize {
        self.memory().store(addr, 1);
        self.wake(task, Word::private(addr), 1).unwrap()
    }

    /// Moves every waiter of `from` to `to`, and returns how many.
    fn move_all(&self, task: &Thread, from: Word, to: Word) -> usize {
        self.requeue(task, Requeue::new(from, to).move_up_to(usize::MAX)).unwrap().moved
    }

    /// Makes `task` the owner of the free lock at `addr`.
    fn hold(&self, task: &Thread, addr: UserAddr) {
        assert_eq!(self.memory().store(addr, task.tid()), 0);
    }

    /// Queues `task` for the PI lock at `addr`.
    fn locker<'a>(
        &'a self,
        task: &'a Thread,
        addr: UserAddr,
    ) -> Job<'a, impl Cancel<Output = Result<()>> + Send> {
        Job::asleep(task, self.lock_pi_async(task, Word::private(addr), None))
    }

    /// Makes `task` the pending owner of the free PI lock at `A`.
    fn pending_owner<'a>(
        &'a self,
        task: &'a Thread,
    ) -> Job<'a, impl Cancel<Output = Result<()>> + Send> {
        let [owner] = &self.tasks([1]);
        self.hold(owner, A);
        let wait = self.locker(task, A);
        self.unlock(owner, A);
        wait
    }

    /// Queues `task` on the condition variable at `A`, for a requeue to the PI lock at `B`.
    fn condvar_sleeper<'a>(
        &'a self,
        task: &'a Thread,
    ) -> Job<'a, impl Cancel<Output = Result<()>> + Send> {
        Job::asleep(task, self.wait_requeue_pi_async(task, X.holds(0), Y, None))
    }

    /// Requeues the waiters at `A` to the PI lock at `B`. Returns how many it woke, and moved.
    fn requeue_all_pi(&self, task: &Thread, value: u64) -> Result<(usize, usize)> {
        self.requeue_pi(task, X.holds(value), Y, usize::MAX).map(|done| (done.woken, done.moved))
    }

    /// Takes a PI lock as a C library does: in user space if it is free.
    fn lock(&self, task: &Thread, addr: UserAddr, deadline: Option<Deadline>) -> Result<()> {
        if self.memory().replace(addr, 0, task.tid(), Acquire) {
            return Ok(());
        }
        self.lock_pi(task, Word::private(addr), deadline)
    }

    /// Releases a PI lock as a C library does: in user space if no flag is set.
    fn unlock(&self, task: &Thread, addr: UserAddr) {
        if !self.memory().replace(addr, task.tid(), 0, Release) {
            self.unlock_pi(task, Word::private(addr)).unwrap();
        }
    }

    /// Checks that `task` owns the PI lock if and only if its call `ended` well, and releases it.
    /// On success it returns whether the lock came with `OWNER_DIED`.
    fn pass_on(&self, task: &Thread, addr: UserAddr, ended: Result<()>) -> Result<bool> {
        assert_eq!(task.blocked_on(), None, "the wait is over");
        let word = self.memory().load(addr);
        assert_eq!(word & OWNER == task.tid(), ended.is_ok(), "{ended:?}, and the word {word:#x}");
        ended.map(|()| {
            self.unlock(task, addr);
            word & OWNER_DIED != 0
        })
    }

    /// Queues `task` on the Zircon futex at `addr`, which holds zero.
    fn zircon_sleeper<'a>(
        &'a self,
        task: &'a Thread,
        addr: UserAddr,
        owner: Option<&'a Thread>,
    ) -> Job<'a, impl Future<Output = Status> + Send> {
        let owner = owner.map_or(Owner::None, Owner::Thread);
        Job::asleep(task, wait_async(self, task, addr, 0, owner, TIME_INFINITE))
    }

    /// Moves every waiter of the Zircon futex at `A` to that at `B`, and gives that to `owner`.
    fn zircon_move_all(&self, task: &Thread, owner: &Thread) {
        let status =
            kfutex::zircon::requeue(self, task, A, 0, 0, B, u32::MAX, Owner::Thread(owner));
        assert_eq!(status, Status::OK);
    }

    /// The id of the owner of the Zircon futex at `A`, or zero. It overwrites the word at `B`.
    fn zircon_owner_of_a(&self, task: &Thread) -> u32 {
        assert_eq!(kfutex::zircon::get_owner(self, task, A, B), Status::OK);
        self.memory().load(B) | self.memory().load(B.offset(4))
    }

    /// Gives `task` a robust list that names the lock at `A`.
    fn register(&self, task: &Thread, entry: Robust) {
        const HEAD: u32 = 0x100;
        const ENTRY: u32 = 0x200;
        let (first, pending) = match entry {
            Robust::Listed => (ENTRY, 0),
            Robust::ListedPi => (ENTRY | 1, 0),
            Robust::Pending => (HEAD, ENTRY),
        };
        let head = UserAddr(HEAD as usize);
        self.memory().map_constants(head, &[first, A.0 as u32 - ENTRY, pending]);
        self.memory().map_constants(UserAddr(ENTRY as usize), &[HEAD]);
        task.state().set_robust_list(Width::Bits32, head);
    }
}

/// How a robust list names a lock.
#[derive(Clone, Copy)]
enum Robust {
    Listed,
    ListedPi,
    Pending,
}
