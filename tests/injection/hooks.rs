//! A hosted thread whose hooks follow the plan, and a lock that tells when it is misused.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Wake, Waker};

use kfutex::hosted::Thread;
use kfutex::lock_api::{GuardNoSend, RawMutex};
use kfutex::{
    Access, Backing, Clock, Deadline, Fault, Inheritance, Mm, Nanos, NodeId, Priority, Size,
    SpaceId, Task, TaskId, TaskState, UserAddr,
};

use crate::plan::{Harm, Hook, Injected, harm_to, is_memory_gone, unharmed};

type Script = RefCell<Option<Box<dyn FnOnce()>>>;

thread_local! {
    pub static LOCKS_HELD: Cell<usize> = const { Cell::new(0) };
    /// What happens during the next sleep.
    pub static WHILE_PARKED: Script = const { RefCell::new(None) };
    /// What happens during the next page fault.
    pub static WHILE_FAULTING: Script = const { RefCell::new(None) };
}

pub struct CheckedLock(AtomicBool);

// SAFETY: one swap alone finds the flag clear, and `lock` returns to nobody else.
unsafe impl RawMutex for CheckedLock {
    const INIT: Self = Self(AtomicBool::new(false));

    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        assert!(self.try_lock(), "the only thread waits for a lock");
    }

    fn try_lock(&self) -> bool {
        let is_ours = !self.0.swap(true, SeqCst);
        LOCKS_HELD.set(LOCKS_HELD.get() + usize::from(is_ours));
        is_ours
    }

    unsafe fn unlock(&self) {
        LOCKS_HELD.set(LOCKS_HELD.get() - 1);
        self.0.store(false, SeqCst);
    }
}

/// Does the job of `hook`, which is told of any harm but a panic.
fn harmed<R>(hook: Hook, job: impl FnOnce(Option<Harm>) -> R) -> R {
    use Hook::*;
    let needs_no_lock = [FaultIn, Backing, Policy, Now, Node, Park, Unpark, Reschedule, Find];
    assert!(LOCKS_HELD.get() == 0 || !needs_no_lock.contains(&hook), "{hook:?} under a lock");
    let harm = harm_to(hook);
    let result = unharmed(|| job(harm.filter(|harm| *harm != Harm::Panic)));
    if harm == Some(Harm::Panic) {
        std::panic::resume_unwind(Box::new(Injected));
    }
    result
}

fn hook<R>(hook: Hook, job: impl FnOnce() -> R) -> R {
    harmed(hook, |_| job())
}

fn fallible<V>(hook: Hook, job: impl FnOnce() -> Result<V, Fault>) -> Result<V, Fault> {
    harmed(hook, |harm| harm.map_or_else(job, |_| Err(Fault)))
}

/// A task, and its own address space.
pub struct Rigged(pub Thread);

impl Clone for Rigged {
    fn clone(&self) -> Self {
        hook(Hook::CloneTask, || Self(self.0.clone()))
    }
}

/// The waker of a future, which counts as an `unpark`.
#[derive(Default)]
pub struct Bell(pub AtomicBool);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        hook(Hook::Unpark, || self.0.store(true, SeqCst));
    }
}

impl Mm for Rigged {
    fn id(&self) -> SpaceId {
        hook(Hook::SpaceId, || self.0.mm().id())
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        hook(Hook::IsUser, || self.0.mm().is_user(addr))
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        fallible(Hook::Load, || self.0.mm().try_load(addr, size))
    }

    /// It panics before the store: no caller could know whether one that panics after it was made.
    fn try_compare_exchange(
        &self,
        addr: UserAddr,
        size: Size,
        current: u64,
        new: u64,
    ) -> Result<u64, Fault> {
        match harmed(Hook::Exchange, |harm| harm) {
            None => self.0.mm().try_compare_exchange(addr, size, current, new),
            Some(Harm::Race) => Ok(current ^ 1),
            Some(_) => Err(Fault),
        }
    }

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        let is_gone = is_memory_gone();
        fallible(Hook::FaultIn, || {
            WHILE_FAULTING.take().into_iter().for_each(|script| script());
            if is_gone { Err(Fault) } else { self.0.mm().fault_in(addr, access) }
        })
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        fallible(Hook::Backing, || self.0.mm().backing(addr, access))
    }

    fn untag(&self, addr: UserAddr) -> UserAddr {
        hook(Hook::Untag, || self.0.mm().untag(addr))
    }

    fn policy_node(&self, addr: UserAddr) -> Option<NodeId> {
        hook(Hook::Policy, || self.0.mm().policy_node(addr))
    }
}

impl Task for Rigged {
    type Mm = Self;

    const INHERITANCE: Inheritance = Inheritance::PrioritiesAndOwners;

    fn mm(&self) -> &Self {
        hook(Hook::Mm, || self)
    }

    fn id(&self) -> TaskId {
        hook(Hook::Id, || self.0.id())
    }

    fn state(&self) -> &TaskState {
        hook(Hook::State, || self.0.state())
    }

    fn now(&self, clock: Clock) -> Nanos {
        hook(Hook::Now, || self.0.now(clock))
    }

    fn park(&self, _: Option<Deadline>) {
        harmed(Hook::Park, |harm| {
            if harm.is_none() {
                WHILE_PARKED.take().expect("the task would sleep for ever")();
            }
        });
    }

    fn unpark(&self) {
        hook(Hook::Unpark, || ());
    }

    fn prepare_park(&self) {
        hook(Hook::PreparePark, || ());
    }

    fn cancel_park(&self) {
        hook(Hook::CancelPark, || ());
    }

    fn wake_on_interrupt(&self, _: Option<Deadline>, _: &Waker) {
        hook(Hook::WakeOnInterrupt, || ());
    }

    fn signal_pending(&self) -> bool {
        hook(Hook::SignalPending, || self.0.signal_pending())
    }

    fn priority(&self) -> Priority {
        hook(Hook::Priority, || self.0.priority())
    }

    fn node(&self) -> NodeId {
        hook(Hook::Node, || self.0.node())
    }

    fn reschedule(&self) {
        hook(Hook::Reschedule, || ());
    }

    fn find(&self, id: TaskId) -> Option<Self> {
        hook(Hook::Find, || self.0.find(id).map(Self))
    }

    fn may_inspect(&self, other: &Self) -> bool {
        hook(Hook::MayInspect, || self.0.may_inspect(&other.0))
    }

    fn set_effective_priority(&self, priority: Priority) {
        hook(Hook::SetPriority, || self.0.set_effective_priority(priority));
    }

    fn set_blocked_on(&self, owner: Option<&Self>) {
        hook(Hook::SetBlockedOn, || self.0.set_blocked_on(owner.map(|owner| &owner.0)));
    }
}
