//! Waiting on one word.

use core::pin::{Pin, pin};

use lock_api::RawMutex;
use pin_project_lite::pin_project;

use crate::bucket::{Handle, Waiter};
use crate::contract::{Access, Deadline, Error, Parker, Result, Task, TaskParker, Watch, valid};
use crate::futexes::Futexes;
use crate::sleep::{self, Cancel, Sleep};
use crate::user::{Attempt, Keys, UserWord};

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Sleeps until the word is woken, if it holds the value that `watch` expects.
    ///
    /// The check and the sleep are one step to every waker. Success always means that a wake
    /// counted this waiter.
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`], which wins over a deadline in the past; [`Error::TimedOut`];
    /// [`Error::Interrupted`]; [`Error::Invalid`] for an empty bitset or a value wider than the word.
    #[inline]
    pub fn wait(&self, task: &T, watch: Watch, deadline: Option<Deadline>) -> Result<()> {
        self.wait_with(task, &TaskParker(task), watch, deadline)
    }

    /// As [`wait`](Self::wait), but it sleeps through `parker`.
    #[inline]
    pub fn wait_with(
        &self,
        task: &T,
        parker: &(impl Parker + ?Sized),
        watch: Watch,
        deadline: Option<Deadline>,
    ) -> Result<()> {
        if differs(task, &watch) {
            return Err(Error::Mismatch);
        }
        self.block_on_word(task, parker, &watch, &deadline)
    }

    #[inline(always)] // It shares the frame that holds its arguments.
    pub(crate) fn block_on_word(
        &self,
        task: &T,
        parker: &(impl Parker + ?Sized),
        watch: &Watch,
        deadline: &Option<Deadline>,
    ) -> Result<()> {
        sleep::block(task, parker, pin!(Wait::new(self, task, *watch)).into_ref(), deadline)
    }

    /// The async form of [`wait`](Self::wait).
    #[inline]
    pub fn wait_async<'a>(
        &'a self,
        task: &'a T,
        watch: Watch,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<()>> + 'a {
        sleep::future(task, Wait::new(self, task, watch), deadline)
    }
}

/// Whether a wait is sure to end in a mismatch, going by one load. That spares it making a waiter.
#[inline]
fn differs(task: &impl Task, watch: &Watch) -> bool {
    watch.is_valid()
        && watch.word.is_plain_private()
        && UserWord::new(task.mm(), watch.word.addr, watch.word.size)
            .is_ok_and(|word| word.load(task.mm()).is_ok_and(|found| found != watch.value))
}

pin_project! {
    struct Wait<'a, T: Task, L: RawMutex> {
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        watch: Watch,
        #[pin]
        waiter: Waiter<'a, T, L>,
    }
}

impl<'a, T: Task, L: RawMutex> Wait<'a, T, L> {
    #[inline]
    fn new(futexes: &'a Futexes<T, L>, task: &'a T, watch: Watch) -> Self {
        Self { futexes, task, watch, waiter: Waiter::new() }
    }
}

impl<T: Task, L: RawMutex> Sleep<T> for Wait<'_, T, L> {
    type Output = ();

    #[inline]
    fn begin(self: Pin<&Self>, keys: &Keys, handle: impl Fn() -> Handle<T>) -> Attempt<()> {
        let (task, watch, waiter) = (self.task, &self.watch, self.project_ref().waiter);
        valid(watch.is_valid())?;
        let site = self.futexes.locate(task, keys, &watch.word, Access::Read)?;
        // Most mismatches and page faults show here, where they cost no lock.
        site.word.compare(task.mm(), watch.value)?;
        waiter.set_handle(handle());
        let priority = task.priority();

        let mut bucket = site.bucket.lock_word(&site.key);
        bucket.announce();
        site.word.compare(task.mm(), watch.value)?;
        waiter.join(&mut bucket, &site.key, priority, watch.bitset);
        drop(bucket);

        Ok(waiter.list(&self.futexes.system().graph.wait_lists, task)?)
    }

    #[inline]
    fn is_woken(&self) -> bool {
        self.waiter.is_over()
    }

    fn rearm(&self, handle: impl Fn() -> Handle<T>) {
        self.waiter.set_handle(handle());
    }

    #[inline]
    fn end(&self, otherwise: Error) -> Result<()> {
        if self.waiter.leave() { Ok(()) } else { Err(otherwise) }
    }
}
