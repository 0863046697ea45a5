//! Waiting on words. A single wait is a wait on one.

use core::pin::{Pin, pin};
use core::task::Waker;

use lock_api::RawMutex;
use pin_project_lite::pin_project;

use crate::error::{Error, Result, valid};
use crate::futexes::Futexes;
use crate::node::Handle;
use crate::sleep::{Cancel, Sleep, Sleeping, block};
use crate::slots::{Slot, SlotVec, Slots};
use crate::task::Task;
use crate::time::Deadline;
use crate::user::{Attempt, Setback, UserWord, retry};
use crate::word::Watch;

/// The most words that one [`Futexes::waitv`] takes.
pub const WAITV_MAX: usize = 128;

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
        self.block_on_one(task, &watch, &deadline)
    }

    /// The async form of [`wait`](Self::wait).
    #[inline]
    pub fn wait_async<'a>(
        &'a self,
        task: &'a T,
        watch: Watch,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<()>> + 'a {
        Sleeping::new(task, self.wait_on(task, Slot::new(watch), drop), deadline)
    }

    /// Sleeps until any of the words is woken, if each holds its value, and returns the index of
    /// that word. If several were woken, it is the highest.
    ///
    /// The words may differ in size, scope and node. More than two cost one allocation.
    ///
    /// # Errors
    ///
    /// As [`wait`](Self::wait); [`Error::Invalid`] unless there are 1 to [`WAITV_MAX`] words;
    /// [`Error::NoMemory`]. A wake that arrives while the words are being checked wins over a
    /// mismatch, and [`Error::Fault`] wins over both.
    #[inline(never)]
    pub fn waitv(&self, task: &T, watches: &[Watch], deadline: Option<Deadline>) -> Result<usize> {
        self.block_on_many(task, watches.len(), nth(watches), &deadline)
    }

    /// The async form of [`waitv`](Self::waitv).
    pub fn waitv_async<'a>(
        &'a self,
        task: &'a T,
        watches: &[Watch],
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<usize>> + use<'a, T, L> {
        self.wait_on_many(task, watches.len(), &nth(watches), deadline)
    }

    #[inline]
    pub(crate) fn block_on_one(
        &self,
        task: &T,
        watch: &Watch,
        deadline: &Option<Deadline>,
    ) -> Result<()> {
        if differs(task, watch) {
            return Err(Error::Mismatch);
        }
        self.queue_on_one(task, watch, deadline)
    }

    #[inline(never)]
    fn queue_on_one(&self, task: &T, watch: &Watch, deadline: &Option<Deadline>) -> Result<()> {
        block(task, pin!(self.wait_on(task, Slot::new(*watch), drop)).into_ref(), deadline)
    }

    /// As `waitv`, for `count` words that `watch` yields one at a time.
    #[inline(always)]
    pub(crate) fn block_on_many(
        &self,
        task: &T,
        count: usize,
        watch: impl Fn(usize) -> Result<Watch>,
        deadline: &Option<Deadline>,
    ) -> Result<usize> {
        valid((1..=WAITV_MAX).contains(&count))?;
        let mut wait = pin!(self.wait_on(task, SlotVec::new(), core::convert::identity));
        wait.as_mut().project().slots.fill_pinned(count, watch)?;
        block(task, wait.into_ref(), deadline)
    }

    pub(crate) fn wait_on_many<'a>(
        &'a self,
        task: &'a T,
        count: usize,
        watch: &dyn Fn(usize) -> Result<Watch>,
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<usize>> + use<'a, T, L> {
        let mut slots = SlotVec::new();
        let setup = valid((1..=WAITV_MAX).contains(&count)).and_then(|()| slots.fill(count, watch));
        Sleeping::new(task, self.wait_on(task, slots, core::convert::identity), deadline)
            .unless(setup)
    }

    #[inline]
    fn wait_on<'a, S, F>(&'a self, task: &'a T, slots: S, output: F) -> Wait<'a, T, L, S, F> {
        Wait { futexes: self, task, slots, output }
    }
}

fn nth(watches: &[Watch]) -> impl Fn(usize) -> Result<Watch> {
    |index| watches.get(index).copied().ok_or(Error::Invalid)
}

/// Whether a wait is sure to end in a mismatch and nothing else, going by one load.
#[inline]
fn differs(task: &impl Task, watch: &Watch) -> bool {
    watch.is_valid()
        && watch.word.is_plain_private()
        && UserWord::new(task.mm(), watch.word.addr, watch.word.size)
            .is_ok_and(|word| word.load(task.mm()).is_ok_and(|found| found != watch.value))
}

pin_project! {
    struct Wait<'a, T: Task, L: RawMutex, S, F> {
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        #[pin]
        slots: S,
        // Turns the index of the woken word into the result.
        output: F,
    }
}

impl<'a, T: Task, L: RawMutex, S: Slots<'a, T, L>, F> Wait<'a, T, L, S, F> {
    /// Finds every word, which may sleep, and then compares them once without a lock.
    #[inline(always)]
    fn locate(&self) -> Attempt<()> {
        for slot in self.slots.slots() {
            valid(slot.watch.is_valid())?;
            self.futexes.with_site(self.task, &slot.watch.word, |site| {
                slot.waiter.aim(site.key, slot.watch.bitset);
                slot.site.set(Some((site.word, site.bucket)));
                Ok(())
            })?;
        }
        for slot in self.slots.slots() {
            let (word, _) = slot.site.get().ok_or(Setback::Raced)?;
            word.compare(self.task.mm(), slot.watch.value)?;
        }
        Ok(())
    }

    /// Queues on each word in turn, and stops at the first that differs or is not at hand.
    #[inline]
    fn queue(self: Pin<&Self>, handle: impl Fn() -> Handle<T>) -> Attempt<()> {
        let (mm, priority) = (self.task.mm(), self.task.priority());
        for (slot, waiter) in self.project_ref().slots.pinned() {
            let (word, bucket) = slot.site.get().ok_or(Setback::Raced)?;
            waiter.arm(handle());
            let mut bucket = bucket.lock_to_add();
            word.compare(mm, slot.watch.value)?;
            waiter.join(&mut bucket, priority);
        }
        Ok(())
    }

    /// Leaves every queue, and returns the highest index that a wake had counted.
    #[inline]
    fn leave(&self) -> Option<usize> {
        let slots = self.slots.slots().iter().enumerate();
        slots.fold(
            None,
            |woken, (index, slot)| if slot.waiter.leave() { Some(index) } else { woken },
        )
    }
}

impl<'a, T: Task, L: RawMutex, S: Slots<'a, T, L>, O, F: Fn(usize) -> O> Sleep<T>
    for Wait<'a, T, L, S, F>
{
    type Output = O;

    #[inline]
    fn begin(self: Pin<&Self>, handle: impl Fn() -> Handle<T>) -> Result<Option<O>> {
        let mut woken = None;
        let queued = retry(self.task, || {
            if woken.is_some() {
                return Ok(());
            }
            self.locate()?;
            // Nothing stays queued through a fault, which may sleep for long and change the keys.
            self.queue(&handle).inspect_err(|_| woken = self.leave())
        });
        match (queued, woken) {
            (Ok(()) | Err(Error::Mismatch), Some(index)) => Ok(Some((self.output)(index))),
            (queued, _) => queued.map(|()| None),
        }
    }

    #[inline]
    fn is_woken(&self) -> bool {
        self.slots.slots().iter().any(|slot| slot.waiter.is_woken())
    }

    fn rearm(&self, waker: &Waker) {
        self.slots.slots().iter().for_each(|slot| slot.waiter.rearm(waker));
    }

    #[inline]
    fn end(&self, otherwise: Error) -> Result<O> {
        self.leave().map(&self.output).ok_or(otherwise)
    }
}
