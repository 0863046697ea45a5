//! What the library needs from a kernel's scheduler, and what it keeps for each task.

use core::task::Waker;

use crate::mm::{Mm, NodeId};
use crate::sync::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed};
use crate::time::{Clock, Deadline, Nanos};
use crate::word::{UserAddr, Width};

/// Names a task: Linux's thread id, or Zircon's koid.
///
/// No two live tasks have the same id, and none has zero. Robust and priority-inheriting lock
/// words have room for ids below 2<sup>30</sup>.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(pub u64);

impl TaskId {
    /// Which of `shards`, a power of two, the task belongs to.
    #[inline]
    pub(crate) fn shard(self, shards: usize) -> usize {
        // Ids may be pointers or otherwise strided, so the high bits are folded in.
        (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize & shards.wrapping_sub(1)
    }
}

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
/// [`Futexes::exit`](crate::Futexes::exit) has returned, so the library never drops the last one
/// under a lock.
///
/// A hook that is called "under a lock" may do whatever the kernel's chosen
/// [`RawMutex`](lock_api::RawMutex) allows, and must not call into this library. The accessors
/// [`mm`](Self::mm), [`id`](Self::id), [`state`](Self::state) and [`priority`](Self::priority) are
/// among those.
///
/// If a hook unwinds, the call leaves nothing queued, locked or boosted once its future, if it has
/// one, is dropped. An `exit` must then be made again, and a `prepare_park` may be left standing. A
/// panic in `id`, `state` or `clone` is memory-safe, but can leave a futex without its owner. A
/// hook that panics again during the clean-up aborts.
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
pub trait Task: Clone + Send + Sync {
    /// The kernel's address space.
    type Mm: Mm;

    /// Turns on priority inheritance, for Linux's PI futexes and Zircon's owners.
    const INHERITANCE: Inheritance = Inheritance::Off;

    /// The address space that the task runs in.
    fn mm(&self) -> &Self::Mm;

    /// The task's id.
    fn id(&self) -> TaskId;

    /// The one [`TaskState`] that the kernel keeps for this task.
    fn state(&self) -> &TaskState;

    /// Reads `clock`. Called with no lock held.
    fn now(&self, clock: Clock) -> Nanos;

    /// Sleeps until [`unpark`](Self::unpark), a signal or `deadline`, which may have passed already.
    ///
    /// It may return early for no reason. Called by the task itself, with no lock held. A kernel
    /// that makes only async calls leaves it empty.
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

    /// The async form of [`park`](Self::park): arranges for `waker` to be woken at `deadline`,
    /// which may have passed already, and when a signal arrives.
    ///
    /// Called with no lock held, each time a wait is polled and is not over. It replaces the
    /// task's previous arrangement. A signal must either wake `waker`, or be seen by the
    /// [`signal_pending`](Self::signal_pending) that follows: one lock around both does it. The default polls a timed wait without pause.
    fn wake_on_interrupt(&self, deadline: Option<Deadline>, waker: &Waker) {
        if deadline.is_some() {
            waker.wake_by_ref();
        }
    }

    /// Whether a signal or a kill should end a wait. Must not sleep.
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

    /// Finds the task named `id`, for a PI lock word or `get_robust_list`.
    ///
    /// A task must be found until its [`Futexes::exit`](crate::Futexes::exit) has returned. Never
    /// find a kernel thread: a program could boost it. Called with no lock held; may sleep. The
    /// default finds the caller alone.
    fn find(&self, id: TaskId) -> Option<Self> {
        (id == self.id()).then(|| self.clone())
    }

    /// Whether this task may read the robust-list address of `other`. Called with no lock held.
    /// The default allows it within one address space.
    fn may_inspect(&self, other: &Self) -> bool {
        self.mm().id() == other.mm().id()
    }

    /// Schedule the task at `priority` from now on: the highest of its own and of everyone who
    /// waits for it.
    ///
    /// Called under a lock, by any task. That lock puts all such calls in one order. A new task
    /// starts at its own [`priority`](Self::priority), whatever its parent has inherited.
    fn set_effective_priority(&self, priority: Priority) {
        let _ = priority;
    }

    /// Keeps the calling CPU from switching tasks until [`enable_preemption`](Self::enable_preemption).
    ///
    /// The library does this while it passes an owned futex on and unparks the new owner. A caller
    /// preempted in between would hold up whoever comes to wait for that owner, however urgent.
    /// Locks are taken in between, so a kernel whose lock sleeps leaves both hooks empty, as does
    /// one that is never preempted in kernel mode.
    fn disable_preemption(&self) {}

    /// Undoes [`disable_preemption`](Self::disable_preemption). Called with no lock held.
    fn enable_preemption(&self) {}

    /// The task now waits for `owner`, or for nobody. A fact may be reported more than once.
    ///
    /// Called under a lock, by any task, in one order with
    /// [`set_effective_priority`](Self::set_effective_priority), and only with
    /// [`Inheritance::PrioritiesAndOwners`].
    fn set_blocked_on(&self, owner: Option<&Self>) {
        let _ = owner;
    }
}

/// What the library keeps for one task. Every new task, forked ones too, starts with a fresh one.
#[derive(Debug, Default)]
pub struct TaskState {
    // The task alone writes these addresses, and they publish nothing in kernel memory.
    robust_lists: [AtomicUsize; 2],
    clear_child_tid: AtomicUsize,
    // These two are written under the graph lock. A wait that reads `inherited` without that lock
    // holds its shard of the roster, which the writer takes next.
    inherited: AtomicU16,
    departed: AtomicBool,
}

impl TaskState {
    /// The state of a new task.
    #[cfg(not(kfutex_loom))]
    pub const fn new() -> Self {
        Self {
            robust_lists: [const { AtomicUsize::new(0) }; 2],
            clear_child_tid: AtomicUsize::new(0),
            inherited: AtomicU16::new(0),
            departed: AtomicBool::new(false),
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

    pub(crate) fn take_clear_child_tid(&self) -> UserAddr {
        UserAddr(self.clear_child_tid.swap(0, Relaxed))
    }

    /// The highest priority among those who wait for this task.
    pub(crate) fn inherited(&self) -> Priority {
        Priority(self.inherited.load(Relaxed))
    }

    pub(crate) fn set_inherited(&self, priority: Priority) {
        self.inherited.store(priority.0, Relaxed);
    }

    /// Whether the task has given up its locks, and so cannot be named as an owner.
    pub(crate) fn has_departed(&self) -> bool {
        self.departed.load(Relaxed)
    }

    pub(crate) fn set_departed(&self, departed: bool) {
        self.departed.store(departed, Relaxed);
    }
}

/// Whether `T`'s kernel has priority inheritance. A constant, so that the code can be left out.
pub(crate) const fn inherits<T: Task>() -> bool {
    !matches!(T::INHERITANCE, Inheritance::Off)
}

/// The higher of the task's own priority and what it inherits.
pub(crate) fn effective_priority<T: Task>(task: &T) -> Priority {
    task.priority().max(task.state().inherited())
}
