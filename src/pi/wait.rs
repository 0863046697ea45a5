//! The wait protocol for a waiter that is in the ownership graph.

use core::borrow::Borrow;
use core::marker::PhantomData;
use core::pin::{Pin, pin};
use core::task::Waker;

use lock_api::RawMutex;
use pin_project_lite::pin_project;

use crate::error::{Error, Result};
use crate::futexes::Futexes;
use crate::graph::{Blocker, Change};
use crate::node::{Handle, Kind};
use crate::sleep::{Cancel, Sleep, Sleeping, block};
use crate::task::Task;
use crate::time::Deadline;
use crate::user::{Attempt, UserWord, retry};
use crate::word::lock_bits::{OWNER_DIED, WAITERS};
use crate::word::{Size, UserAddr};

/// How a wait starts. The rest is the same for all.
pub(crate) trait Goal<T: Task, L: RawMutex> {
    /// What a signal means once the waiter is in line for a PI lock.
    const INTERRUPTED_IN_LINE: Error = Error::Interrupted;

    /// Queues `blocker`, which is armed. Returns `false` if there is no need to wait.
    ///
    /// `change` comes unlocked. It is the caller's, so that its walk starts from a shallow stack.
    fn try_queue<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        blocker: Pin<&Blocker<'a, T, L>>,
        change: &mut Change<'a, T, L>,
    ) -> Attempt<bool>;

    /// The PI word that the task may inherit.
    fn lock_word(&self) -> Option<UserAddr>;
}

impl<T: Task, L: RawMutex> Futexes<T, L> {
    #[inline(never)]
    pub(crate) fn block_for<G: Goal<T, L>>(
        &self,
        task: &T,
        goal: &G,
        deadline: &Option<Deadline>,
    ) -> Result<()> {
        self.graph()?;
        block(task, pin!(OwnedWait::<T, L, G, &G>::new(self, task, goal)).into_ref(), deadline)
    }

    pub(crate) fn wait_for<'a, G: Goal<T, L> + 'a>(
        &'a self,
        task: &'a T,
        goal: G,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<()>> + 'a {
        Sleeping::new(task, OwnedWait::<T, L, G, G>::new(self, task, goal), deadline)
    }
}

pin_project! {
    /// A future holds its goal, and a blocking call borrows it.
    struct OwnedWait<'a, T: Task, L: RawMutex, G, B> {
        futexes: &'a Futexes<T, L>,
        goal: B,
        #[pin]
        blocker: Blocker<'a, T, L>,
        _goal: PhantomData<G>,
    }
}

impl<'a, T: Task, L: RawMutex, G, B> OwnedWait<'a, T, L, G, B> {
    #[inline(always)] // So that it is built in place: it is a quarter of the stack budget.
    fn new(futexes: &'a Futexes<T, L>, task: &T, goal: B) -> Self {
        Self {
            futexes,
            goal,
            blocker: Blocker::new(&futexes.system().graph, task),
            _goal: PhantomData,
        }
    }

    /// Writes the heir's id in the word of the lock that it has inherited.
    #[inline(never)]
    fn try_claim(&self, addr: UserAddr, change: &mut Change<'a, T, L>) -> Attempt<()> {
        let task = self.blocker.task();
        let (mm, mine) = (task.mm(), task.id().0 | WAITERS | OWNER_DIED);
        let word = UserWord::new(mm, addr, Size::U32)?;
        self.blocker.claim(change, || word.replace(mm, word.load(mm)?, mine))
    }

    /// Retries `attempt`, with a fresh change each time.
    #[inline(always)]
    fn retry<V>(&self, attempt: impl Fn(&mut Change<'a, T, L>) -> Attempt<V>) -> Result<V> {
        let graph = self.futexes.graph()?;
        retry(self.blocker.task(), || attempt(&mut Change::new(graph)))
    }
}

impl<T: Task, L: RawMutex, G: Goal<T, L>, B: Borrow<G>> Sleep<T> for OwnedWait<'_, T, L, G, B> {
    type Output = ();

    #[inline(always)]
    fn begin(self: Pin<&Self>, handle: impl Fn() -> Handle<T>) -> Result<Option<()>> {
        let blocker = self.project_ref().blocker;
        blocker.waiter().arm(handle());
        match self.retry(|change| self.goal.borrow().try_queue(self.futexes, blocker, change)) {
            Ok(true) => Ok(None),
            ended => {
                blocker.withdraw();
                ended.map(|_| Some(()))
            }
        }
    }

    fn is_woken(&self) -> bool {
        self.blocker.waiter().is_woken() || self.blocker.is_heir()
    }

    fn rearm(&self, waker: &Waker) {
        self.blocker.waiter().rearm(waker);
    }

    #[inline(always)]
    fn end(&self, otherwise: Error) -> Result<()> {
        let inherited = self.goal.borrow().lock_word().filter(|_| self.blocker.is_heir());
        let claimed = inherited.map(|addr| self.retry(|change| self.try_claim(addr, change)));
        // An heir that could not write the word is still queued, and this passes the lock on.
        let woken = self.blocker.withdraw();
        claimed.unwrap_or_else(|| match otherwise {
            _ if woken => Ok(()),
            Error::Interrupted if self.blocker.kind() == Kind::Lock => Err(G::INTERRUPTED_IN_LINE),
            error => Err(error),
        })
    }
}
