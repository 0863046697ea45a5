//! What the waits for an owner have in common.

use core::pin::{Pin, pin};

use lock_api::RawMutex;
use pin_project_lite::pin_project;

use crate::bucket::Handle;
use crate::contract::lock_bits::{OWNER_DIED, WAITERS};
use crate::contract::{Deadline, Error, Parker, Result, Size, Task, UserAddr, is_withdrawn};
use crate::futexes::Futexes;
use crate::graph::{PiWaiter, Update};
use crate::sleep::{self, Cancel, Sleep};
use crate::user::{Attempt, Keys, UserWord};

/// A call that waits in the ownership graph. The calls differ only in how they begin.
pub(crate) trait PiCall<T: Task, L: RawMutex> {
    /// What a signal means once the waiter is in line for an owner.
    const INTERRUPTED_IN_LINE: Error = Error::Interrupted;

    /// Queues `waiter`, or makes it succeed if there is no need to wait.
    fn begin<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        keys: &Keys,
        waiter: Pin<&PiWaiter<'a, T, L>>,
        update: &Update<'a, T, L>,
    ) -> Attempt<()>;

    /// The word of the PI lock that the task may be handed.
    fn lock_word(&self) -> UserAddr;
}

/// A future holds its call, and a blocking wait borrows it.
impl<T: Task, L: RawMutex, C: PiCall<T, L>> PiCall<T, L> for &C {
    const INTERRUPTED_IN_LINE: Error = C::INTERRUPTED_IN_LINE;

    fn begin<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        keys: &Keys,
        waiter: Pin<&PiWaiter<'a, T, L>>,
        update: &Update<'a, T, L>,
    ) -> Attempt<()> {
        C::begin(self, futexes, task, keys, waiter, update)
    }

    fn lock_word(&self) -> UserAddr {
        C::lock_word(self)
    }
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    #[inline(always)] // It shares the frame that holds its arguments.
    pub(crate) fn block_in_graph(
        &self,
        task: &T,
        parker: &(impl Parker + ?Sized),
        call: &impl PiCall<T, L>,
        deadline: &Option<Deadline>,
    ) -> Result<()> {
        self.graph()?;
        sleep::block(task, parker, pin!(PiWait::new(self, task, call)).into_ref(), deadline)
    }

    pub(crate) fn wait_in_graph<'a>(
        &'a self,
        task: &'a T,
        call: impl PiCall<T, L> + 'a,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<()>> + 'a {
        sleep::future(task, PiWait::new(self, task, call), deadline)
    }
}

pin_project! {
    struct PiWait<'a, T: Task, L: RawMutex, C> {
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        call: C,
        #[pin]
        waiter: PiWaiter<'a, T, L>,
    }
}

impl<'a, T: Task, L: RawMutex, C> PiWait<'a, T, L, C> {
    #[inline]
    fn new(futexes: &'a Futexes<T, L>, task: &'a T, call: C) -> Self {
        Self { futexes, task, call, waiter: PiWaiter::new(&futexes.system().graph, task) }
    }
}

impl<T: Task, L: RawMutex, C: PiCall<T, L>> Sleep<T> for PiWait<'_, T, L, C> {
    type Output = ();

    const ENDS_WHEN_WOKEN: bool = false;

    fn begin(self: Pin<&Self>, keys: &Keys, handle: impl Fn() -> Handle<T>) -> Attempt<()> {
        self.futexes.graph()?;
        let waiter = self.project_ref().waiter;
        // The check at the end would come too late for a free lock, whose word is written at once.
        if is_withdrawn(self.task) {
            return Err(Error::Interrupted.into());
        }
        waiter.set_handle(handle());
        self.call.begin(self.futexes, self.task, keys, waiter, &waiter.updating())?;
        Ok(self.waiter.check_not_withdrawn()?)
    }

    fn is_woken(&self) -> bool {
        self.waiter.is_woken()
    }

    fn resume(&self) -> Attempt<bool> {
        // An owner that exits may have no mapping of the word, so its successor writes it.
        self.waiter.take_offer(|| {
            let word = UserWord::new(self.task.mm(), self.call.lock_word(), Size::U32)?;
            word.store(self.task.mm(), self.task.local_id().0 | WAITERS | OWNER_DIED, u64::MAX)
        })
    }

    fn rearm(&self, handle: impl Fn() -> Handle<T>) {
        self.waiter.set_handle(handle());
    }

    fn end(&self, otherwise: Error) -> Result<()> {
        self.waiter.leave(|is_in_line| match otherwise {
            Error::Interrupted if is_in_line => C::INTERRUPTED_IN_LINE,
            error => error,
        })
    }
}
