//! The hosted task and the default lock, wrapped so that a test sees every call made to them.

use std::cell::Cell;
use std::ptr::NonNull;
use std::task::Waker;

use kfutex::hosted::{Pages, Thread};
use kfutex::lock_api::{GuardNoSend, RawMutex};
use kfutex::{
    Access, Backing, Clock, Deadline, Fault, Inheritance, Mm, Nanos, NodeId, Priority, Size,
    SpaceId, SpinLock, Task, TaskId, TaskState, UserAddr,
};

/// A call from the library to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Load(UserAddr),
    Exchange(UserAddr),
    FaultIn,
    PreparePark,
    Park(Option<Deadline>),
    Unpark(TaskId),
    Reschedule,
    Priority(TaskId, u16),
    BlockedOn(TaskId, Option<TaskId>),
    /// The lock at this address is about to be taken.
    Lock(usize),
    /// That lock is still held by another thread.
    Contended,
    Unlocked,
    Other,
}

type Observer<'a> = NonNull<dyn FnMut(Hook) + 'a>;

thread_local! {
    static OBSERVER: Cell<Option<Observer<'static>>> = const { Cell::new(None) };
    static LOCKS_HELD: Cell<usize> = const { Cell::new(0) };
}

/// Runs `body`, and shows `observer` each hook that this thread is about to run. The observer may
/// call the library itself, unseen, where [`holds_lock`] is false.
pub fn observe<R>(mut observer: impl FnMut(Hook), body: impl FnOnce() -> R) -> R {
    struct Clear;
    impl Drop for Clear {
        fn drop(&mut self) {
            OBSERVER.set(None);
        }
    }
    let observer: Observer<'_> = NonNull::from(&mut observer);
    // SAFETY: only the lifetime changes, and `Clear` removes the pointer before it ends.
    let observer: Observer<'static> = unsafe { std::mem::transmute(observer) };
    let _clear = Clear;
    OBSERVER.set(Some(observer));
    body()
}

/// The hooks that `body` runs on this thread, in order.
pub fn trace(body: impl FnOnce()) -> Vec<Hook> {
    let mut hooks = Vec::new();
    observe(|hook| hooks.push(hook), body);
    hooks
}

pub fn holds_lock() -> bool {
    LOCKS_HELD.get() > 0
}

fn announce(hook: Hook) {
    if let Some(mut observer) = OBSERVER.take() {
        // SAFETY: `observe` keeps it alive, and it is out of the cell while it runs.
        unsafe { observer.as_mut()(hook) };
        OBSERVER.set(Some(observer));
    }
}

/// Adds a step between a reading and its use, at which it may go out of date.
fn stale<V>(reading: V) -> V {
    announce(Hook::Other);
    reading
}

/// A lock that announces its steps.
pub struct Lock(SpinLock);

// SAFETY: it is held exactly when the lock inside it is.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self(SpinLock::INIT);

    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        announce(Hook::Lock(std::ptr::from_ref(self).addr()));
        while !self.try_lock() {
            announce(Hook::Contended);
            std::thread::yield_now();
        }
    }

    fn try_lock(&self) -> bool {
        let is_taken = self.0.try_lock();
        LOCKS_HELD.set(LOCKS_HELD.get() + usize::from(is_taken));
        is_taken
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { self.0.unlock() };
        LOCKS_HELD.set(LOCKS_HELD.get() - 1);
        announce(Hook::Unlocked);
    }
}

/// A task that announces its hooks, and fails the test if one that may sleep runs under a lock.
#[derive(Clone)]
pub struct Actor(Memory);

/// The address space of an [`Actor`].
#[derive(Clone)]
pub struct Memory(Thread);

impl Actor {
    pub fn new(thread: Thread) -> Self {
        Self(Memory(thread))
    }

    /// The id, as a lock word holds it.
    pub fn tid(&self) -> u32 {
        (**self).id().0.try_into().unwrap()
    }

    /// The priority that the kernel would run the task at.
    pub fn runs_at(&self) -> u16 {
        self.effective_priority().0
    }

    fn anywhere(&self, hook: Hook) -> &Thread {
        announce(hook);
        self
    }

    #[track_caller]
    fn unlocked(&self, hook: Hook) -> &Thread {
        self.0.unlocked(hook);
        self
    }
}

impl std::ops::Deref for Actor {
    type Target = Thread;

    fn deref(&self) -> &Thread {
        &self.0.0
    }
}

impl Memory {
    fn anywhere(&self, hook: Hook) -> &Pages {
        announce(hook);
        self.0.mm()
    }

    #[track_caller]
    fn unlocked(&self, hook: Hook) -> &Pages {
        assert!(!holds_lock(), "{hook:?} ran under a lock");
        self.anywhere(hook)
    }
}

impl Mm for Memory {
    fn id(&self) -> SpaceId {
        self.anywhere(Hook::Other).id()
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        self.anywhere(Hook::Other).is_user(addr)
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        stale(self.anywhere(Hook::Load(addr)).try_load(addr, size))
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        stale(self.anywhere(Hook::Exchange(addr)).try_compare_exchange(addr, size, current, new))
    }

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        self.unlocked(Hook::FaultIn).fault_in(addr, access)
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        self.unlocked(Hook::Other).backing(addr, access)
    }

    fn untag(&self, addr: UserAddr) -> UserAddr {
        self.anywhere(Hook::Other).untag(addr)
    }

    fn policy_node(&self, addr: UserAddr) -> Option<NodeId> {
        self.unlocked(Hook::Other).policy_node(addr)
    }
}

impl Task for Actor {
    type Mm = Memory;

    const INHERITANCE: Inheritance = Thread::INHERITANCE;

    fn mm(&self) -> &Memory {
        &self.0
    }

    fn id(&self) -> TaskId {
        self.anywhere(Hook::Other).id()
    }

    fn state(&self) -> &TaskState {
        self.anywhere(Hook::Other).state()
    }

    fn now(&self, clock: Clock) -> Nanos {
        stale(self.unlocked(Hook::Other).now(clock))
    }

    fn prepare_park(&self) {
        self.unlocked(Hook::PreparePark).prepare_park();
    }

    fn park(&self, deadline: Option<Deadline>) {
        self.unlocked(Hook::Park(deadline)).park(deadline);
    }

    fn unpark(&self) {
        self.unlocked(Hook::Unpark((**self).id())).unpark();
    }

    fn wake_on_interrupt(&self, deadline: Option<Deadline>, waker: &Waker) {
        self.unlocked(Hook::Other).wake_on_interrupt(deadline, waker);
    }

    fn signal_pending(&self) -> bool {
        stale(self.anywhere(Hook::Other).signal_pending())
    }

    fn priority(&self) -> Priority {
        stale(self.anywhere(Hook::Other).priority())
    }

    fn node(&self) -> NodeId {
        self.unlocked(Hook::Other).node()
    }

    fn reschedule(&self) {
        self.unlocked(Hook::Reschedule).reschedule();
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        self.unlocked(Hook::Other).find(id).map(Self::new)
    }

    fn set_effective_priority(&self, priority: Priority) {
        self.anywhere(Hook::Priority((**self).id(), priority.0)).set_effective_priority(priority);
    }

    fn set_blocked_on(&self, owner: Option<&Self>) {
        let owner = owner.map(|owner| &**owner);
        self.anywhere(Hook::BlockedOn((**self).id(), owner.map(Thread::id))).set_blocked_on(owner);
    }
}
