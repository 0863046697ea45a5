//! What a kernel gets from the hooks that it leaves out.

use kfutex::hosted::{Machine, Pages, Space, Thread};
use kfutex::linux::{self, Call, Syscall};
use kfutex::{Builder, Clock, Deadline, Error, Fault, Futexes, Mm, Nanos, NodeId, Size, SpaceId};
use kfutex::{Task, TaskId, TaskState, UserAddr, Word};

use crate::stage::{PAST, futex};
use crate::support::Job;
use crate::support::abi::*;

/// It has the ten required hooks, and no other.
#[derive(Clone)]
struct Bare(Thread);

impl Bare {
    fn pages(&self) -> &Pages {
        self.0.mm()
    }
}

impl Mm for Bare {
    fn id(&self) -> SpaceId {
        self.pages().id()
    }
    fn is_user(&self, addr: UserAddr) -> bool {
        self.pages().is_user(addr)
    }
    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        self.pages().try_load(addr, size)
    }
    fn try_compare_exchange(&self, a: UserAddr, s: Size, old: u64, new: u64) -> Result<u64, Fault> {
        self.pages().try_compare_exchange(a, s, old, new)
    }
}

impl Task for Bare {
    type Mm = Self;
    fn mm(&self) -> &Self {
        self
    }
    fn id(&self) -> TaskId {
        self.0.id()
    }
    fn state(&self) -> &TaskState {
        self.0.state()
    }
    fn now(&self, clock: Clock) -> Nanos {
        self.0.now(clock)
    }
    fn park(&self, deadline: Option<Deadline>) {
        self.0.park(deadline);
    }
    fn unpark(&self) {
        self.0.unpark();
    }
}

fn boot() -> (Futexes<Bare>, Machine, Space, Bare) {
    let machine = Machine::new();
    machine.freeze();
    let space = machine.space();
    let task = Bare(space.thread());
    (Builder::new(1).nodes(2).default_node(NodeId(1)).build().unwrap(), machine, space, task)
}

#[test]
fn a_failed_read_is_final() {
    let (futexes, _, space, task) = &boot();
    let addr = space.map(1);
    assert_eq!(futexes.wait(task, Word::private(addr).holds(1), None), Err(Error::Mismatch));
    space.evict(addr);
    assert_eq!(futexes.wait(task, Word::private(addr).holds(1), None), Err(Error::Fault));
}

#[test]
fn a_timed_future_asks_to_be_polled_until_its_deadline() {
    let (futexes, machine, space, task) = &boot();
    let (watch, time) = (Word::private(space.map(1)).holds(0), Nanos(1 << 40));
    let deadline = Some(Deadline::new(Clock::Monotonic, time));
    let mut wait = Job::asleep(futexes.wait_async(task, watch, deadline));
    assert_eq!(wait.poll(), None);
    machine.set_clock(Clock::Monotonic, time);
    assert_eq!(wait.poll(), Some(Err(Error::TimedOut)));
}

#[test]
fn a_task_finds_itself_alone() {
    let (futexes, _, space, task) = &boot();
    let (other, out) = (space.thread(), space.map(1).0);
    let list_of = |id: TaskId| {
        let call = Call::new(Syscall::GetRobustList, [id.0 as usize, out, out + 8, 0, 0, 0]);
        linux::syscall(futexes, task, call).raw()
    };
    assert_eq!([list_of(Task::id(task)), list_of(other.id())], [0, -ESRCH]);
}

#[test]
fn no_memory_has_a_policy_and_every_task_is_on_node_zero() {
    let (futexes, _, space, task) = &boot();
    let addr = space.map(1);
    let mut wait = Job::asleep(futexes.wait_async(task, Word::private(addr).holds(0), None));
    assert_eq!(futexes.wake(task, Word::private(addr).with_memory_policy(), 1), Ok(1));
    assert_eq!(wait.poll(), Some(Ok(())));

    space.store(addr.offset(4), Size::U32, u32::MAX.into()).unwrap();
    let call =
        Call::new(Syscall::FutexWake, [addr.0, 1, 1, SIZE_U32 | PRIVATE | NUMA | MPOL, 0, 0]);
    assert_eq!(linux::syscall(futexes, task, call).raw(), 0);
    assert_eq!(space.load(addr.offset(4), Size::U32), Ok(0));
}

#[test]
fn without_inheritance_the_pi_calls_are_unsupported_and_the_rest_works() {
    let (futexes, _, space, task) = &boot();
    let word = space.map(1);
    for op in [LOCK_PI, LOCK_PI2, TRYLOCK_PI, UNLOCK_PI, WAIT_REQUEUE_PI, CMP_REQUEUE_PI] {
        let call = futex([word.0, op]);
        assert_eq!(linux::syscall(futexes, task, call).raw(), -ENOSYS, "{op}");
        let outcome = Job::new(linux::syscall_async(futexes, task, call)).poll();
        assert_eq!(outcome.unwrap().raw(), -ENOSYS, "{op}");
    }

    let wait = futexes.wait(task, Word::private(word).holds(0), PAST);
    assert_eq!(wait, Err(Error::TimedOut));
    futexes.priority_changed(task);
    futexes.exit(task);
    assert!(futexes.is_idle());
}
