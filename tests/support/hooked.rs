//! The hosted thread, wrapped so that each of its hooks passes through a test's [`Kernel`].

use std::alloc::Layout;
use std::future::{poll_fn, ready};
use std::mem::MaybeUninit;
use std::task::{Poll, Waker};

use kfutex::hosted::Thread;
use kfutex::{
    Access, Backing, Clock, Deadline, Fault, Inheritance, Mm, Nanos, NodeId, Priority, Size,
    SpaceId, Task, TaskId, TaskState, UserAddr,
};

pub use super::hook::Hook;

pub type Loan = &'static mut [MaybeUninit<u8>];

/// How a test's kernel differs from the hosted one. Each task has a value of it.
pub trait Kernel: Clone + Send + Sync + 'static {
    const INHERITANCE: Inheritance = Inheritance::PrioritiesAndOwners;
    const WITHDRAWS: bool = false;
    /// Whether a signal or a deadline wakes a future.
    const SETS_ALARMS: bool = true;

    /// Runs a hook, whose work is `job`.
    fn run<R>(_: Hook, job: impl FnOnce() -> R) -> R {
        job()
    }

    /// Runs a hook that can fail.
    fn try_run<V>(hook: Hook, job: impl FnOnce() -> Result<V, Fault>) -> Result<V, Fault> {
        Self::run(hook, job)
    }

    /// Runs the compare-and-exchange `job`, which expects the word to hold `_current`.
    fn exchange(
        hook: Hook,
        _current: u64,
        job: impl FnOnce() -> Result<u64, Fault>,
    ) -> Result<u64, Fault> {
        Self::try_run(hook, job)
    }

    /// What an async fault or key lookup waits for, before it does the work of a blocking one.
    fn delay(_: Hook) -> impl Future<Output = ()> + Send {
        ready(())
    }

    fn memory<'a>(&'a self, thread: &'a Thread) -> &'a impl Mm {
        thread.mm()
    }

    fn id(&self, thread: &Thread) -> TaskId {
        thread.id()
    }

    fn tid(&self, thread: &Thread) -> TaskId {
        thread.local_id()
    }

    fn find(&self, thread: &Thread, id: TaskId) -> Option<Hooked<Self>> {
        Some(Hooked::with(thread.find(id)?, self.clone()))
    }

    fn park(thread: &Thread, deadline: Option<Deadline>) {
        Self::run(Hook::Park(deadline), || thread.park(deadline));
    }

    fn sleep(task: &Hooked<Self>, deadline: Option<Deadline>) -> impl Future<Output = ()> + Send {
        poll_fn(move |cx| {
            task.wake_on_interrupt(deadline, cx.waker());
            Poll::Pending
        })
    }

    fn lend_memory(_: Layout) -> Option<Loan> {
        None
    }

    fn return_memory(_: Loan) {}
}

/// A task of the kernel `K`. It dereferences to its thread, whose methods pass through no hook.
pub struct Hooked<K>(Memory<K>);

/// The address space of a [`Hooked`] task.
pub struct Memory<K> {
    thread: Thread,
    kernel: K,
}

impl<K> Hooked<K> {
    pub fn new(thread: Thread) -> Self
    where
        K: Default,
    {
        Self::with(thread, K::default())
    }

    pub fn with(thread: Thread, kernel: K) -> Self {
        Self(Memory { thread, kernel })
    }

    pub fn thread(&self) -> &Thread {
        &self.0.thread
    }

    pub fn kernel(&self) -> &K {
        &self.0.kernel
    }

    /// The thread id, as a lock word holds it.
    pub fn tid(&self) -> u32 {
        self.thread().local_id().0.try_into().unwrap()
    }

    /// The priority that the kernel would run the task at.
    pub fn runs_at(&self) -> u16 {
        self.effective_priority().0
    }
}

impl<K> std::ops::Deref for Hooked<K> {
    type Target = Thread;

    fn deref(&self) -> &Thread {
        self.thread()
    }
}

impl<K: Kernel> Clone for Hooked<K> {
    fn clone(&self) -> Self {
        K::run(Hook::Clone, || Self::with(self.thread().clone(), self.kernel().clone()))
    }
}

impl<K: Kernel> Memory<K> {
    fn inner(&self) -> &impl Mm {
        self.kernel.memory(&self.thread)
    }
}

impl<K: Kernel> Mm for Memory<K> {
    fn id(&self) -> SpaceId {
        K::run(Hook::SpaceId, || self.inner().id())
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        K::run(Hook::IsUser, || self.inner().is_user(addr))
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        K::try_run(Hook::Load(addr, size), || self.inner().try_load(addr, size))
    }

    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        let job = || self.inner().try_compare_exchange(addr, size, current, new);
        K::exchange(Hook::Exchange(addr, size), current, job)
    }

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        K::try_run(Hook::FaultIn, || self.inner().fault_in(addr, access))
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        K::try_run(Hook::Backing, || self.inner().backing(addr, access))
    }

    async fn fault_in_async(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        K::delay(Hook::FaultIn).await;
        self.fault_in(addr, access)
    }

    async fn backing_async(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        K::delay(Hook::Backing).await;
        self.backing(addr, access)
    }

    fn has_mapping(&self, addr: UserAddr) -> bool {
        K::run(Hook::IsMapped, || self.inner().has_mapping(addr))
    }

    fn untag(&self, addr: UserAddr) -> UserAddr {
        K::run(Hook::Untag, || self.inner().untag(addr))
    }

    fn policy_node(&self, addr: UserAddr) -> Option<NodeId> {
        K::run(Hook::Policy, || self.inner().policy_node(addr))
    }
}

impl<K: Kernel> Task for Hooked<K> {
    type Mm = Memory<K>;

    const INHERITANCE: Inheritance = K::INHERITANCE;
    const WITHDRAWS: bool = K::WITHDRAWS;

    fn mm(&self) -> &Memory<K> {
        K::run(Hook::Mm, || &self.0)
    }

    fn id(&self) -> TaskId {
        K::run(Hook::Id, || self.kernel().id(self))
    }

    fn local_id(&self) -> TaskId {
        K::run(Hook::Tid, || self.kernel().tid(self))
    }

    fn state(&self) -> &TaskState {
        K::run(Hook::State, || self.thread().state())
    }

    fn now(&self, clock: Clock) -> Nanos {
        K::run(Hook::Now, || self.thread().now(clock))
    }

    fn prepare_park(&self) {
        K::run(Hook::PreparePark, || self.thread().prepare_park());
    }

    fn cancel_park(&self) {
        K::run(Hook::CancelPark, || self.thread().cancel_park());
    }

    fn park(&self, deadline: Option<Deadline>) {
        K::park(self, deadline);
    }

    fn unpark(&self) {
        K::run(Hook::Unpark(self.thread().id()), || self.thread().unpark());
    }

    fn park_async(&self, deadline: Option<Deadline>) -> impl Future<Output = ()> + Send {
        K::sleep(self, deadline)
    }

    fn wake_on_interrupt(&self, deadline: Option<Deadline>, waker: &Waker) {
        K::run(Hook::WakeOnInterrupt, || {
            if K::SETS_ALARMS {
                self.thread().wake_on_interrupt(deadline, waker);
            }
        });
    }

    fn signal_pending(&self) -> bool {
        K::run(Hook::SignalPending, || self.thread().signal_pending())
    }

    fn priority(&self) -> Priority {
        K::run(Hook::BasePriority, || self.thread().priority())
    }

    fn node(&self) -> NodeId {
        K::run(Hook::Node, || self.thread().node())
    }

    fn reschedule(&self) {
        K::run(Hook::Reschedule, || ());
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        K::run(Hook::Find, || self.kernel().find(self, id))
    }

    fn may_boost(&self, owner: &Self) -> bool {
        K::run(Hook::MayBoost, || self.thread().may_boost(owner))
    }

    fn may_inspect(&self, other: &Self) -> bool {
        K::run(Hook::MayInspect, || self.thread().may_inspect(other))
    }

    fn set_effective_priority(&self, priority: Priority) {
        let hook = Hook::Priority(self.thread().id(), priority.0);
        K::run(hook, || self.thread().set_effective_priority(priority));
    }

    fn set_blocked_on(&self, owner: Option<&Self>) {
        let owner = owner.map(Self::thread);
        let hook = Hook::BlockedOn(self.thread().id(), owner.map(Thread::id));
        K::run(hook, || self.thread().set_blocked_on(owner));
    }

    fn disable_preemption(&self) {
        K::run(Hook::DisablePreemption, || ());
    }

    fn enable_preemption(&self) {
        K::run(Hook::EnablePreemption, || ());
    }

    fn lend_memory(&self, layout: Layout) -> Option<Loan> {
        K::run(Hook::LendMemory, || K::lend_memory(layout))
    }

    fn return_memory(&self, memory: Loan) {
        K::run(Hook::ReturnMemory, || K::return_memory(memory));
    }
}
