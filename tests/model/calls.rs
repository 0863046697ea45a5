//! Making a request of the library, by each route.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use kfutex::hosted::Thread;
use kfutex::linux::{self, Call, Syscall};
use kfutex::zircon::{self, Owner, Status};
use kfutex::{
    Bitset, Cancel, Clock, Condition, Deadline, Futexes, Requeue, Requeued, Size, Task, Update,
    UserAddr, WakeOp, Watch, Width, Word,
};

use crate::layout::{Page, Place, SCRATCH, SLOT_BYTES, SLOTS};
use crate::request::{Answer, Expect, Handle, Release, Request, RobustList, Route};
use crate::support::abi;

/// Where the structures are. A robust list's entries come before them all.
const HEAD: UserAddr = SCRATCH.offset(0x100);
const TIMESPEC: UserAddr = SCRATCH.offset(0x200);
const KOID: UserAddr = SCRATCH.offset(0x300);
const ENTRIES: UserAddr = SCRATCH.offset(0x400);

/// What a 32-bit program may leave in the upper half of a register or of a padded field.
const LITTER: u64 = 0xdead_beef << 32;

/// What a call that gives `answer` puts in the result register.
pub fn spell(answer: Answer, route: Route) -> isize {
    match (answer, route) {
        (Ok(value), _) => value as isize,
        (Err(error), Route::Zircon) => Status::from(error).0 as isize,
        (Err(error), _) => -error.errno() as isize,
    }
}

pub struct Caller {
    pub futexes: Arc<Futexes<Thread>>,
    pub task: Thread,
    /// The task that the request names as an owner.
    pub owner: Option<Thread>,
    /// Makes the next poll of a typed wait a cancel.
    pub cancels: Rc<Cell<bool>>,
}

impl Caller {
    pub async fn call(self, request: Request, route: Route) -> isize {
        let (syscall, width, args) = match route {
            Route::Typed => return spell(self.typed(request).await, route),
            Route::Zircon => return self.zircon(request).await,
            Route::Futex(width) => (Syscall::Futex, width, self.futex(&request, route)),
            Route::FutexTime32 => {
                (Syscall::FutexTime32, Width::Bits32, self.futex(&request, route))
            }
            Route::Futex2(width) => {
                let (syscall, args) = self.futex2(&request, route);
                (syscall, width, args)
            }
        };
        let litter = if width == Width::Bits32 { LITTER as usize } else { 0 };
        let call = Call::new(syscall, args.map(|arg| arg | litter)).with_width(width);
        linux::syscall_async(&self.futexes, &self.task, call).await.raw()
    }

    async fn unless_cancelled<F: Cancel>(&self, wait: F) -> F::Output {
        let mut wait = pin!(wait);
        poll_fn(|cx| match self.cancels.get() {
            true => Poll::Ready(wait.as_mut().cancel()),
            false => wait.as_mut().poll(cx),
        })
        .await
    }

    async fn typed(&self, request: Request) -> Answer {
        let (futexes, task) = (&*self.futexes, &self.task);
        let total = |requeued: Requeued| requeued.woken + requeued.moved;
        match request {
            Request::Wait { on, bitset, deadline } => {
                let watch = watch(on).with_bitset(Bitset(bitset));
                self.unless_cancelled(futexes.wait_async(task, watch, deadline)).await?;
            }
            Request::Waitv { on, deadline } => {
                let watches: Vec<_> = on.into_iter().map(watch).collect();
                return self.unless_cancelled(futexes.waitv_async(task, &watches, deadline)).await;
            }
            Request::Wake { at, count, bitset } => {
                return futexes.wake_bitset(task, word(at), count, Bitset(bitset));
            }
            Request::WakeOp { first, second, update, test } => {
                let op = WakeOp::new(word(first.0), word(second.0), update);
                return futexes
                    .wake_op(task, op.wake_first(first.1).wake_second_if(test, second.1));
            }
            Request::Requeue { from, expected, to, wake, moves } => {
                let op = Requeue::new(word(from), word(to)).wake(wake).move_up_to(moves);
                return futexes.requeue(task, expected.map_or(op, |it| op.if_holds(it))).map(total);
            }
            Request::Lock { at, deadline } => {
                self.unless_cancelled(futexes.lock_pi_async(task, word(at), deadline)).await?;
            }
            Request::TryLock { at } => futexes.try_lock_pi(task, word(at))?,
            Request::Unlock { at } => futexes.unlock_pi(task, word(at))?,
            Request::WaitRequeue { on, lock, deadline } => {
                let wait = futexes.wait_requeue_pi_async(task, watch(on), word(lock), deadline);
                self.unless_cancelled(wait).await?;
            }
            Request::RequeueToLock { from, lock, more } => {
                return futexes.requeue_pi(task, watch(from), word(lock), more).map(total);
            }
            _ => unreachable!("the typed API has no {request:?}"),
        }
        Ok(0)
    }

    fn futex(&self, request: &Request, route: Route) -> [usize; 6] {
        let mut deadline = request.deadline();
        let is_realtime = deadline.is_some_and(|deadline| deadline.clock() == Clock::Realtime);
        let clock = if is_realtime { abi::CLOCK_REALTIME } else { 0 };
        let (op, at, val, val2, other, val3) = match *request {
            Request::Wait { on: (at, value), bitset: 0xffff_ffff, .. } if !is_realtime => {
                deadline = deadline.map(|deadline| {
                    let left = deadline.time().0 - self.task.now(Clock::Monotonic).0;
                    Deadline::new(Clock::Monotonic, kfutex::Nanos(left))
                });
                (abi::WAIT, at, value as usize, None, at, 0)
            }
            Request::Wait { on: (at, value), bitset, .. } => {
                (abi::WAIT_BITSET | clock, at, value as usize, None, at, bitset)
            }
            Request::Wake { at, count, bitset: 0xffff_ffff } => (abi::WAKE, at, count, None, at, 0),
            Request::Wake { at, count, bitset } => (abi::WAKE_BITSET, at, count, None, at, bitset),
            Request::WakeOp { first, second, update, test } => {
                (abi::WAKE_OP, first.0, first.1, Some(second.1), second.0, pack(update, test))
            }
            Request::Requeue { from, expected, to, wake, moves } => {
                let op = if expected.is_some() { abi::CMP_REQUEUE } else { abi::REQUEUE };
                (op, from, wake, Some(moves), to, expected.unwrap_or(7))
            }
            Request::Lock { at, .. } if is_realtime => (abi::LOCK_PI, at, 0, None, at, 0),
            Request::Lock { at, .. } => (abi::LOCK_PI2, at, 0, None, at, 0),
            Request::TryLock { at } => (abi::TRYLOCK_PI, at, 0, None, at, 0),
            Request::Unlock { at } => (abi::UNLOCK_PI, at, 0, None, at, 0),
            Request::WaitRequeue { on: (at, value), lock, .. } => {
                (abi::WAIT_REQUEUE_PI | clock, at, value as usize, None, lock, 0)
            }
            Request::RequeueToLock { from: (at, value), lock, more } => {
                (abi::CMP_REQUEUE_PI, at, 1, Some(more), lock, value)
            }
            _ => unreachable!("futex has no {request:?}"),
        };
        let val2 = val2.unwrap_or_else(|| self.timespec(deadline, route));
        let op = op | if at.shared { 0 } else { abi::PRIVATE };
        [at.addr().0, op, val, val2, other.addr().0, val3 as usize]
    }

    fn futex2(&self, request: &Request, route: Route) -> (Syscall, [usize; 6]) {
        let timeout = self.timespec(request.deadline(), route);
        let clock = request.deadline().map_or(9, |it| usize::from(it.clock() == Clock::Monotonic));
        match *request {
            Request::Wait { on: (at, value), bitset, .. } => {
                let args =
                    [at.addr().0, value as usize, bitset as usize, flags(at), timeout, clock];
                (Syscall::FutexWait, args)
            }
            Request::Waitv { ref on, .. } => {
                (Syscall::FutexWaitv, [self.entries(on), on.len(), 0, timeout, clock, 0])
            }
            Request::Wake { at, count, bitset } => {
                (Syscall::FutexWake, [at.addr().0, bitset as usize, count, flags(at), 0, 0])
            }
            Request::Requeue { from, expected: Some(value), to, wake, moves } => {
                let entries = self.entries(&[(from, value), (to, 0)]);
                (Syscall::FutexRequeue, [entries, 0, wake, moves, 0, 0])
            }
            _ => unreachable!("futex2 has no {request:?}"),
        }
    }

    async fn zircon(&self, request: Request) -> isize {
        let (futexes, task) = (&*self.futexes, &self.task);
        let owner = |handle| match handle {
            Handle::None => Owner::None,
            Handle::Task(_) => Owner::Thread(self.owner.as_ref().unwrap()),
            Handle::NotStarted => Owner::NotStarted,
        };
        let status = match request {
            Request::NamedWait { on: (at, value), owner: handle, deadline } => {
                let deadline = deadline.map_or(zircon::TIME_INFINITE, |it| it.time().0 as i64);
                zircon::wait_async(futexes, task, at.addr(), value as i32, owner(handle), deadline)
                    .await
            }
            Request::NamedWake { at, wake: Release::Count(count) } => {
                zircon::wake(futexes, task, at.addr(), count as u32)
            }
            Request::NamedWake { at, .. } => zircon::wake_single_owner(futexes, task, at.addr()),
            Request::NamedRequeue { from: (from, value), wake, to, moves, owner: handle } => {
                let (from, value, to) = (from.addr(), value as i32, to.addr());
                let (moves, owner) = (moves as u32, owner(handle));
                match wake {
                    Release::Count(count) => {
                        zircon::requeue(futexes, task, from, count as u32, value, to, moves, owner)
                    }
                    Release::SingleOwner => {
                        zircon::requeue_single_owner(futexes, task, from, value, to, moves, owner)
                    }
                }
            }
            Request::GetOwner { at } => {
                assert_eq!(zircon::get_owner(futexes, task, at.addr(), KOID), Status::OK);
                return task.mm().load(KOID, Size::U64).unwrap() as isize;
            }
            _ => unreachable!("Zircon has no {request:?}"),
        };
        status.0 as isize
    }

    fn timespec(&self, deadline: Option<Deadline>, route: Route) -> usize {
        let Some(nanos) = deadline.map(|deadline| deadline.time().0) else { return 0 };
        let (size, padding) = match route {
            Route::FutexTime32 => (Size::U32, 0),
            Route::Futex(Width::Bits32) | Route::Futex2(Width::Bits32) => (Size::U64, LITTER),
            _ => (Size::U64, 0),
        };
        write(
            &self.task,
            TIMESPEC,
            size,
            &[nanos / 1_000_000_000, (nanos % 1_000_000_000) | padding],
        );
        TIMESPEC.0
    }

    fn entries(&self, entries: &[Expect]) -> usize {
        let fields = |(at, value): &Expect| [*value, at.addr().0 as u64, flags(*at) as u64];
        write(&self.task, ENTRIES, Size::U64, &entries.iter().flat_map(fields).collect::<Vec<_>>());
        ENTRIES.0
    }
}

pub fn set_robust_list(task: &Thread, list: RobustList) {
    let size = if list.width == Width::Bits32 { Size::U32 } else { Size::U64 };
    let entry = |slot| SCRATCH.offset(slot * SLOT_BYTES);
    let pointer =
        |slot| if slot < SLOTS { entry(slot).0 | usize::from(list.is_pi) } else { HEAD.0 };
    let offset = Page::addr(list.page).0 as i64 - SCRATCH.0 as i64;
    write(task, HEAD, size, &[pointer(0) as u64, offset as u64, 0]);
    (0..SLOTS).for_each(|slot| write(task, entry(slot), size, &[pointer(slot + 1) as u64]));
    task.state().set_robust_list(list.width, HEAD);
}

fn write(task: &Thread, at: UserAddr, size: Size, fields: &[u64]) {
    for (index, field) in fields.iter().enumerate() {
        task.mm().store(at.offset(index * size.bytes()), size, *field).unwrap();
    }
}

fn word(at: Place) -> Word {
    let word = if at.shared { Word::shared(at.addr()) } else { Word::private(at.addr()) };
    let word = if at.hinted { word.with_node_hint() } else { word };
    if at.follows_policy { word.with_memory_policy() } else { word }.sized(at.size)
}

fn watch((at, value): Expect) -> Watch {
    word(at).holds(value)
}

fn flags(at: Place) -> usize {
    let flags =
        [(!at.shared, abi::PRIVATE), (at.hinted, abi::NUMA), (at.follows_policy, abi::MPOL)];
    flags.iter().filter(|flag| flag.0).fold(at.size.bytes().ilog2() as usize, |all, it| all | it.1)
}

/// The last argument of `FUTEX_WAKE_OP`.
fn pack(update: Update, test: Condition) -> u64 {
    let (update, operand) = match update {
        Update::Set(operand) => (0, operand),
        Update::Add(operand) => (1, operand),
        Update::Or(operand) => (2, operand),
        Update::AndNot(operand) => (3, operand),
        Update::Xor(operand) => (4, operand),
        _ => unreachable!("no script has {update:?}"),
    };
    let (test, comparand) = match test {
        Condition::Eq(comparand) => (0, comparand),
        Condition::Ne(comparand) => (1, comparand),
        Condition::Lt(comparand) => (2, comparand),
        Condition::Le(comparand) => (3, comparand),
        Condition::Gt(comparand) => (4, comparand),
        Condition::Ge(comparand) => (5, comparand),
        _ => unreachable!("no script has {test:?}"),
    };
    (update << 28 | test << 24 | (operand & 0xfff) << 12 | comparand & 0xfff) as u64
}
