//! What the library needs from a kernel's scheduler, and what it keeps for each task.

use core::alloc::Layout;
use core::future::poll_fn;
use core::mem::MaybeUninit;
use core::task::{Poll, Waker};

use super::mm::{Mm, NodeId};
use super::sync::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed};
use super::time::{Clock, Deadline, Nanos};
use super::word::{UserAddr, Width};

/// Names a task: Linux's thread id, or Zircon's koid.
///
/// No two live tasks have the same [`Task::id`], and none has zero. Robust and priority-inheriting
/// lock words hold a [`Task::local_id`], and have room for those below 2<sup>30</sup>.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(pub u64);

/// How urgent a task is. Higher is woken first, and equals are woken in order of arrival.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Priority(pub u16);

impl Priority {
    /// The lowest priority, for every task that is not real-time.
    pub const NORMAL: Self = Self(0);

    pub(crate) const TOP: Self = Self(u16::MAX);
}

/// What a kernel wants to hear about lock owners. See [`Task::INHERITANCE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Inheritance {
    /// Nothing. Linux's PI calls and all Zircon calls are unsupported, and cost no code or memory.
    Off,
    /// Calls to [`Task::set_effective_priority`].
    Priorities,
    /// Calls to [`Task::set_blocked_on`] as well. A change of owner, or a requeue to an owned
    /// futex, then costs one call for each of its waiters.
    PrioritiesAndOwners,
}

/// A handle to one of the kernel's threads, such as a newtype around an `Arc`.
///
/// Cloning and dropping are cheap and do not sleep. The kernel keeps a handle of its own until
/// [`Futexes::exit`](crate::Futexes::exit) or [`withdraw`](crate::Futexes::withdraw) has returned, so
/// the library never drops the last one under a lock.
///
/// A hook that is called "under a lock" may do whatever the kernel's chosen
/// [`RawMutex`](lock_api::RawMutex) allows, and must not call into this library. The accessors
/// [`mm`](Self::mm), [`id`](Self::id), [`local_id`](Self::local_id), [`state`](Self::state) and
/// [`priority`](Self::priority) are among those.
///
/// If a hook unwinds, the call leaves nothing queued, locked or boosted once its future, if it has
/// one, is dropped. An `exit` must then be made again, and a `prepare_park` may be left standing. A
/// panic in `id`, `local_id`, `state` or `clone` is memory-safe, but can leave a futex without its
/// owner. A hook that panics again during the clean-up aborts.
///
/// # Parking
///
/// A blocking wait runs this loop with no lock held:
///
/// ```text
/// until the deadline has passed:
///     prepare_park()
///     if woken or signal_pending(): cancel_park(), and stop
///     park(deadline)
/// ```
///
/// An [`unpark`](Self::unpark) or a signal that comes after `prepare_park` must end the `park` that
/// follows, even if it comes before `park` starts. A token that `unpark` sets and `park` consumes
/// does that. So does marking the task blocked in `prepare_park`, and switching away in `park` only
/// if the mark is still there. `park` clears the mark however it returns. No lock is taken while the
/// mark is set, so a sleeping lock may use the same one.
///
/// If what parks a thread cannot be reached from its handle, pass a [`Parker`](crate::Parker) with
/// each call instead.
pub trait Task: Clone + Send + Sync {
    /// The kernel's address space.
    type Mm: Mm;

    /// Turns on priority inheritance, for Linux's PI futexes and Zircon's owners.
    const INHERITANCE: Inheritance = Inheritance::Off;

    /// Turns on [`Futexes::withdraw`](crate::Futexes::withdraw), for a kernel that kills a task by
    /// never running it again. Each wait then takes two more locks, to be listed under its task.
    const WITHDRAWS: bool = false;

    /// The address space that the task runs in.
    fn mm(&self) -> &Self::Mm;

    /// The task's id, which is unique in the whole kernel.
    fn id(&self) -> TaskId;

    /// What `gettid` returns to the task, and so the number that it puts in lock words.
    ///
    /// The default is [`id`](Self::id). With PID namespaces, it is the task's number in its own.
    fn local_id(&self) -> TaskId {
        self.id()
    }

    /// The one [`TaskState`] that the kernel keeps for this task.
    fn state(&self) -> &TaskState;

    /// Reads `clock`. Called with no lock held.
    fn now(&self, clock: Clock) -> Nanos;

    /// Sleeps until [`unpark`](Self::unpark), a signal or `deadline`, which may have passed already.
    ///
    /// It may return early for no reason. Called by the task itself, with no lock held. A kernel
    /// that makes only async calls, or passes a [`Parker`](crate::Parker), leaves it empty.
    fn park(&self, deadline: Option<Deadline>);

    /// Ends the task's current or coming [`park`](Self::park).
    ///
    /// Called by any task, with no lock held. It can come late, when the task is running, asleep
    /// for another reason, or has exited. What the caller wrote before must be visible to the task
    /// once its `park` returns.
    fn unpark(&self);

    /// Marks the task as about to sleep. It must keep running, through preemption too, until
    /// [`park`](Self::park) or [`cancel_park`](Self::cancel_park).
    ///
    /// Set the mark under a lock that `unpark` takes, or swap it with `AcqRel` in both.
    fn prepare_park(&self) {}

    /// Undoes [`prepare_park`](Self::prepare_park).
    fn cancel_park(&self) {}

    /// The async form of [`park`](Self::park): a future that is ready at `deadline`, which may have
    /// passed already, or when a signal arrives.
    ///
    /// It may be ready early for no reason, and is dropped when the wait ends. A signal must either
    /// wake it, or be seen by the [`signal_pending`](Self::signal_pending) that follows each poll.
    /// The default calls [`wake_on_interrupt`](Self::wake_on_interrupt) at each poll.
    fn park_async(&self, deadline: Option<Deadline>) -> impl Future<Output = ()> + Send {
        poll_fn(move |cx| {
            self.wake_on_interrupt(deadline, cx.waker());
            Poll::Pending
        })
    }

    /// In place of [`park_async`](Self::park_async), for timers that take a waker: arranges for `waker` to
    /// be woken at `deadline`, which may have passed already, and when a signal arrives.
    ///
    /// Called with no lock held, each time a wait is polled and is not over. It replaces the
    /// task's previous arrangement. A signal must either wake `waker`, or be seen by the
    /// [`signal_pending`](Self::signal_pending) that follows: one lock around both does it. The
    /// default polls a timed wait without pause.
    fn wake_on_interrupt(&self, deadline: Option<Deadline>, waker: &Waker) {
        if deadline.is_some() {
            waker.wake_by_ref();
        }
    }

    /// Whether a signal or a kill should end a wait, or a call that a rival keeps from finishing.
    /// Must not sleep.
    fn signal_pending(&self) -> bool {
        false
    }

    /// The task's own priority, without what it inherits. After changing it, call
    /// [`Futexes::priority_changed`](crate::Futexes::priority_changed).
    fn priority(&self) -> Priority {
        Priority::NORMAL
    }

    /// The NUMA node that the task runs on. Called with no lock held.
    fn node(&self) -> NodeId {
        NodeId(0)
    }

    /// A chance to run other tasks: between the entries of a robust list, and before another try
    /// at a word that the program has just changed. Called with no lock held; may sleep.
    fn reschedule(&self) {}

    /// Finds the task that has the number `id` in this task's PID namespace, for a PI lock word or
    /// `get_robust_list`.
    ///
    /// A task must be found until its [`Futexes::exit`](crate::Futexes::exit) has returned. Called
    /// with no lock held; may sleep. The default finds the caller alone.
    fn find(&self, id: TaskId) -> Option<Self> {
        (id == self.local_id()).then(|| self.clone())
    }

    /// Whether a PI lock word of this task may name `owner`, and so raise its priority. If not, the
    /// call fails with [`Error::Denied`](crate::Error::Denied).
    ///
    /// Refuse kernel threads, if [`find`](Self::find) finds them. Called with no lock held.
    fn may_boost(&self, owner: &Self) -> bool {
        let _ = owner;
        true
    }

    /// Whether this task may read the robust-list address of `other`. Called with no lock held.
    /// The default allows it within one address space.
    fn may_inspect(&self, other: &Self) -> bool {
        self.mm().id() == other.mm().id()
    }

    /// Schedule the task at `priority` from now on: the highest of its own and of everyone who
    /// waits for it.
    ///
    /// Called under a lock, by any task. That lock puts all such calls in one order, or, with
    /// several [`Builder::owner_locks`](crate::Builder::owner_locks), those for each task. A new
    /// task starts at its own [`priority`](Self::priority), whatever its parent has inherited.
    fn set_effective_priority(&self, priority: Priority) {
        let _ = priority;
    }

    /// Keeps the calling CPU from switching tasks until [`enable_preemption`](Self::enable_preemption).
    ///
    /// The library does this while it passes an owned futex on and unparks the new owner, and while
    /// it requeues waiters behind an owner and lends their priority along that owner's chain. A
    /// caller preempted in between would hold up those waiters, however urgent.
    /// Locks are taken in between, so a kernel whose lock sleeps leaves both hooks empty, as does
    /// one that is never preempted in kernel mode. In a `withdraw`, `self` is the dead task.
    fn disable_preemption(&self) {}

    /// Undoes [`disable_preemption`](Self::disable_preemption). Called with no lock held.
    fn enable_preemption(&self) {}

    /// The task now waits for `owner`, or for nobody. A fact may be reported more than once, and
    /// the reports never form a cycle.
    ///
    /// Called under a lock, by any task, in one order with
    /// [`set_effective_priority`](Self::set_effective_priority), and only with
    /// [`Inheritance::PrioritiesAndOwners`].
    fn set_blocked_on(&self, owner: Option<&Self>) {
        let _ = owner;
    }

    /// Lends memory that fits `layout`, for a `waitv` of more than two words.
    ///
    /// With `None`, the default, the wait allocates, or fails with
    /// [`Error::NoMemory`](crate::Error::NoMemory) in a build without `alloc`. Called with no lock
    /// held.
    fn lend_memory(&self, layout: Layout) -> Option<&'static mut [MaybeUninit<u8>]> {
        let _ = layout;
        None
    }

    /// Takes back what [`lend_memory`](Self::lend_memory) returned. Called with no lock held.
    fn return_memory(&self, memory: &'static mut [MaybeUninit<u8>]) {
        let _ = memory;
    }
}

/// What the library keeps for one task. Every new task, forked ones too, starts with a fresh one.
#[derive(Debug, Default)]
pub struct TaskState {
    // The task alone writes these addresses, and they publish nothing in kernel memory.
    robust_lists: [AtomicUsize; 2],
    clear_child_tid: AtomicUsize,
    // These two are written under the task's owner lock. `Edge::is_stale` orders a read of
    // `inherited` without that lock.
    inherited: AtomicU16,
    exited: AtomicBool,
    // Set before the task's wait list is swept, and read under that list's lock when it matters.
    withdrawn: AtomicBool,
    // Written under the lock of the task's wait list. `graph/cycle.rs` says what orders its reads.
    waits_for_owner: AtomicBool,
}

impl TaskState {
    /// The state of a new task.
    #[cfg(not(kfutex_loom))]
    pub const fn new() -> Self {
        Self {
            robust_lists: [const { AtomicUsize::new(0) }; 2],
            clear_child_tid: AtomicUsize::new(0),
            inherited: AtomicU16::new(0),
            exited: AtomicBool::new(false),
            withdrawn: AtomicBool::new(false),
            waits_for_owner: AtomicBool::new(false),
        }
    }

    /// Sets the word to clear and wake when the task exits, as `CLONE_CHILD_CLEARTID` asks.
    /// Address zero means none.
    pub fn set_clear_child_tid(&self, addr: UserAddr) {
        self.clear_child_tid.store(addr.0, Relaxed);
    }

    /// Sets the head of the task's robust list for pointers of `width`. Address zero means none.
    pub fn set_robust_list(&self, width: Width, head: UserAddr) {
        self.robust_lists[width as usize].store(head.0, Relaxed);
    }

    /// The head that [`set_robust_list`](Self::set_robust_list) set.
    pub fn robust_list(&self, width: Width) -> UserAddr {
        UserAddr(self.robust_lists[width as usize].load(Relaxed))
    }

    pub(crate) fn clear_child_tid(&self) -> UserAddr {
        UserAddr(self.clear_child_tid.load(Relaxed))
    }

    /// The highest priority among those who wait for this task.
    pub(crate) fn inherited(&self) -> Priority {
        Priority(self.inherited.load(Relaxed))
    }

    pub(crate) fn set_inherited(&self, priority: Priority) {
        self.inherited.store(priority.0, Relaxed);
    }

    /// Whether the task has given up its locks, and so cannot be named as an owner.
    pub(crate) fn has_exited(&self) -> bool {
        self.exited.load(Relaxed)
    }

    pub(crate) fn set_exited(&self, exited: bool) {
        self.exited.store(exited, Relaxed);
    }

    pub(crate) fn mark_withdrawn(&self) {
        self.withdrawn.store(true, Relaxed);
    }

    /// Whether the task is in a PI or Zircon wait, and so may be a link in a chain of owners.
    pub(crate) fn may_wait_for_owner(&self) -> bool {
        self.waits_for_owner.load(Relaxed)
    }

    pub(crate) fn set_may_wait_for_owner(&self, may_wait: bool) {
        self.waits_for_owner.store(may_wait, Relaxed);
    }
}

/// Whether `T`'s kernel has priority inheritance. A constant, so that the code can be left out.
pub(crate) const fn inherits<T: Task>() -> bool {
    !matches!(T::INHERITANCE, Inheritance::Off)
}

/// Whether `task` has been withdrawn.
pub(crate) fn is_withdrawn<T: Task>(task: &T) -> bool {
    T::WITHDRAWS && task.state().withdrawn.load(Relaxed)
}

/// Whether `T`'s kernel wants [`Task::set_blocked_on`].
pub(crate) const fn reports_owners<T: Task>() -> bool {
    matches!(T::INHERITANCE, Inheritance::PrioritiesAndOwners)
}

/// The higher of the task's own priority and what it inherits.
pub(crate) fn effective_priority<T: Task>(task: &T) -> Priority {
    task.priority().max(task.state().inherited())
}
