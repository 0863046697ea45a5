//! Waiting on several words at once.

use core::cell::Cell;
use core::pin::{Pin, pin};

use lock_api::RawMutex;
use pin_project_lite::pin_project;

use crate::bucket::{Handle, Slots, Waiter};
use crate::contract::{
    Access, Deadline, Error, Parker, Result, Task, TaskParker, UserAddr, Watch, Word, valid,
};
use crate::futexes::{Futexes, Site};
use crate::sleep::{self, Cancel, Sleep};
use crate::user::{Attempt, Keys, Stop};

/// The most words that one [`Futexes::waitv`] takes.
pub const WAITV_MAX: usize = 128;

impl<T: Task, L: RawMutex> Futexes<T, L> {
    /// Sleeps until any of the words is woken, if each holds its value, and returns the index of
    /// that word. If several were woken, it is the highest.
    ///
    /// The words may differ in size, scope and node. More than two cost one allocation, unless the
    /// task [lends the memory](Task::lend_memory).
    ///
    /// # Errors
    ///
    /// As [`wait`](Self::wait); [`Error::Invalid`] unless there are 1 to [`WAITV_MAX`] words;
    /// [`Error::NoMemory`]. A wake that arrives while the words are being checked wins over a
    /// mismatch, and [`Error::Fault`] wins over both.
    pub fn waitv(&self, task: &T, watches: &[Watch], deadline: Option<Deadline>) -> Result<usize> {
        self.waitv_with(task, &TaskParker(task), watches, deadline)
    }

    /// As [`waitv`](Self::waitv), but it sleeps through `parker`.
    pub fn waitv_with(
        &self,
        task: &T,
        parker: &(impl Parker + ?Sized),
        watches: &[Watch],
        deadline: Option<Deadline>,
    ) -> Result<usize> {
        let watch = |index: usize| Ok(*watches.get(index).ok_or(Error::Invalid)?);
        sleep::block(
            task,
            parker,
            pin!(Waitv::new(self, task, watches.len(), watch)).into_ref(),
            &deadline,
        )
    }

    /// The async form of [`waitv`](Self::waitv).
    pub fn waitv_async<'a>(
        &'a self,
        task: &'a T,
        watches: &[Watch],
        deadline: Option<Deadline>,
    ) -> impl Cancel<Output = Result<usize>> + use<'a, T, L> {
        // The future does not borrow the watches, so it has them all read beforehand.
        let waitv = Waitv::new(self, task, watches.len(), |_| Err(Error::Invalid.into()));
        waitv.slots.as_slice().iter().zip(watches).for_each(|(slot, watch)| slot.watch.set(*watch));
        waitv.read.set(watches.len());
        sleep::future(task, waitv, deadline)
    }
}

pin_project! {
    /// One word of a wait.
    struct Slot<'a, T: Task, L: RawMutex> {
        watch: Cell<Watch>,
        site: Cell<Option<Site<'a, T, L>>>,
        #[pin]
        waiter: Waiter<'a, T, L>,
    }
}

impl<T: Task, L: RawMutex> Default for Slot<'_, T, L> {
    fn default() -> Self {
        let watch = Word::private(UserAddr(0)).holds(0);
        Self { watch: watch.into(), site: None.into(), waiter: Waiter::new() }
    }
}

pin_project! {
    pub(crate) struct Waitv<'a, T: Task, L: RawMutex, W> {
        futexes: &'a Futexes<T, L>,
        task: &'a T,
        count: usize,
        // Gives the watch that has an index.
        watch: W,
        #[pin]
        slots: Slots<'a, T, Slot<'a, T, L>>,
        // How many slots have their watch, and how many their site. An attempt goes on from there.
        read: Cell<usize>,
        located: Cell<usize>,
    }
}

impl<'a, T: Task, L: RawMutex, W: Fn(usize) -> Attempt<Watch>> Waitv<'a, T, L, W> {
    #[inline]
    pub(crate) fn new(futexes: &'a Futexes<T, L>, task: &'a T, count: usize, watch: W) -> Self {
        let slots = Slots::new(task, if count <= WAITV_MAX { count } else { 0 });
        Self { futexes, task, count, watch, slots, read: 0.into(), located: 0.into() }
    }

    /// Reads every watch, and then finds every word.
    fn locate(&self, keys: &Keys) -> Attempt<()> {
        let slots = self.slots.as_slice();
        valid((1..=WAITV_MAX).contains(&self.count))?;
        if slots.is_empty() {
            return Err(Error::NoMemory.into());
        }
        while let Some(slot) = slots.get(self.read.get()) {
            slot.watch.set((self.watch)(self.read.get())?);
            self.read.set(self.read.get() + 1);
        }
        while let Some(slot) = slots.get(self.located.get()) {
            let watch = slot.watch.get();
            valid(watch.is_valid())?;
            slot.site.set(Some(self.futexes.locate(self.task, keys, &watch.word, Access::Read)?));
            self.located.set(self.located.get() + 1);
        }
        Ok(())
    }

    /// Compares the words once without a lock. Then it queues on each in turn, and stops at the
    /// first that differs or is not at hand.
    fn queue(self: Pin<&Self>, handle: impl Fn() -> Handle<T>) -> Attempt<()> {
        let (mm, slots) = (self.task.mm(), self.project_ref().slots);
        for slot in slots.as_slice() {
            slot.site.get().ok_or(Stop::Raced)?.word.compare(mm, slot.watch.get().value)?;
        }
        let priority = self.task.priority();
        for slot in slots.pinned() {
            let (site, watch) = (slot.site.get().ok_or(Stop::Raced)?, slot.watch.get());
            let waiter = slot.project_ref().waiter;
            waiter.set_handle(handle());
            let mut bucket = site.bucket.lock_word(&site.key);
            bucket.announce();
            site.word.compare(mm, watch.value)?;
            waiter.join(&mut bucket, &site.key, priority, watch.bitset);
            drop(bucket);
            waiter.list(&self.futexes.system().graph.wait_lists, self.task)?;
        }
        Ok(())
    }

    /// Leaves every queue, and returns the highest index that a wake had counted.
    fn leave(&self) -> Option<usize> {
        let slots = self.slots.as_slice().iter().enumerate();
        slots.fold(
            None,
            |woken, (index, slot)| if slot.waiter.leave() { Some(index) } else { woken },
        )
    }
}

impl<T: Task, L: RawMutex, W: Fn(usize) -> Attempt<Watch>> Sleep<T> for Waitv<'_, T, L, W> {
    type Output = usize;

    fn begin(self: Pin<&Self>, keys: &Keys, handle: impl Fn() -> Handle<T>) -> Attempt<()> {
        // A wake may have reached an earlier attempt, before that met a page fault.
        if self.located.get() == 0 && self.is_woken() {
            return Ok(());
        }
        let attempt = self.locate(keys).and_then(|()| self.queue(handle));
        if let Err(Stop::PageFault(..) | Stop::Raced) = attempt {
            // Nothing stays queued through a fault, which may sleep for long and change the keys.
            self.leave();
            self.located.set(0);
        }
        attempt
    }

    fn is_woken(&self) -> bool {
        self.slots.as_slice().iter().any(|slot| slot.waiter.is_over())
    }

    fn rearm(&self, handle: impl Fn() -> Handle<T>) {
        self.slots.as_slice().iter().for_each(|slot| slot.waiter.set_handle(handle()));
    }

    fn end(&self, otherwise: Error) -> Result<usize> {
        self.leave().filter(|_| otherwise != Error::Fault).ok_or(otherwise)
    }
}
