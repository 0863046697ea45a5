//! The wait protocol for a waiter that is in the ownership graph.

use core::pin::Pin;
use core::task::Waker;

use lock_api::RawMutex;
use pin_project_lite::pin_project;

use crate::error::{Error, Result};
use crate::futexes::Futexes;
use crate::graph::Blocker;
use crate::node::{Handle, Kind};
use crate::sleep::Sleep;
use crate::task::{Task, inherits};
use crate::user::{Attempt, UserWord, retry};
use crate::word::lock_bits::{OWNER_DIED, WAITERS};
use crate::word::{Size, UserAddr};

/// How a wait starts. The rest is the same for all.
pub(super) trait Goal<T: Task, L: RawMutex> {
    /// Queues `blocker`, which is armed. Returns `false` if there is no need to wait.
    fn try_queue<'a>(
        &self,
        futexes: &'a Futexes<T, L>,
        task: &T,
        blocker: Pin<&Blocker<'a, T, L>>,
    ) -> Attempt<bool>;

    /// The PI word that the task may inherit.
    fn lock_word(&self) -> Option<UserAddr>;

    /// What a signal means once the waiter is in line for the PI word.
    fn interrupted_in_line(&self) -> Error {
        Error::Interrupted
    }
}

pin_project! {
    pub(super) struct OwnedWait<'a, T: Task, L: RawMutex, G> {
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        goal: G,
        #[pin]
        blocker: Blocker<'a, T, L>,
    }
}

impl<'a, T: Task, L: RawMutex, G: Goal<T, L>> OwnedWait<'a, T, L, G> {
    #[inline(always)] // So that it is built in place: it is a third of the stack budget.
    pub(super) fn new(futexes: &'a Futexes<T, L>, task: &'a T, goal: G) -> Self {
        Self { futexes, task, goal, blocker: Blocker::new(&futexes.system().graph, task) }
    }

    /// Writes the heir's id in the word of the lock that it has inherited.
    #[inline(never)]
    fn claim(&self, addr: UserAddr) -> Result<()> {
        let (mm, mine) = (self.task.mm(), self.task.id().0 | WAITERS | OWNER_DIED);
        let word = UserWord::new(mm, addr, Size::U32)?;
        retry(self.task, || self.blocker.claim(|| word.replace(mm, word.load(mm)?, mine)))
    }
}

impl<T: Task, L: RawMutex, G: Goal<T, L>> Sleep<T> for OwnedWait<'_, T, L, G> {
    type Output = ();

    #[inline(never)]
    fn begin(self: Pin<&Self>, handle: impl Fn() -> Handle<T>) -> Result<Option<()>> {
        if !inherits::<T>() {
            return Err(Error::Unsupported);
        }
        let blocker = self.project_ref().blocker;
        blocker.waiter().arm(handle());
        match retry(self.task, || self.goal.try_queue(self.futexes, self.task, blocker)) {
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

    fn end(&self, otherwise: Error) -> Result<()> {
        let inherited = self.goal.lock_word().filter(|_| self.blocker.is_heir());
        let claimed = inherited.map(|addr| self.claim(addr));
        // An heir that could not write the word is still queued, and this passes the lock on.
        let woken = self.blocker.withdraw();
        claimed.unwrap_or_else(|| match otherwise {
            _ if woken => Ok(()),
            Error::Interrupted if self.blocker.kind() == Kind::Lock => {
                Err(self.goal.interrupted_in_line())
            }
            error => Err(error),
        })
    }
}
