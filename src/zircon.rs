//! Zircon's futex system calls.
//!
//! Each function takes the call's arguments in Zircon's order, with the owner's handle already
//! looked up as an [`Owner`]. A thread's koid is its [`TaskId`](crate::TaskId). The kernel needs
//! [`Task::INHERITANCE`]; without it every call is [`Status::NOT_SUPPORTED`].
//!
//! A Zircon futex is a 32-bit word, private to its address space, and this library never writes it.
//! Zircon's calls and Linux's on one address do not meet, but their owners share one graph.
//!
//! ```
//! use kfutex::hosted::Machine;
//! use kfutex::zircon::{self, Owner, Status};
//!
//! let futexes: kfutex::Futexes<_> = kfutex::Builder::new(1).build()?;
//! let space = Machine::new().space();
//! let (thread, word) = (space.thread(), space.map(1));
//!
//! let status = zircon::wait(&futexes, &thread, word, 1, Owner::None, zircon::TIME_INFINITE);
//! assert_eq!(status, Status::BAD_STATE);
//! assert_eq!(zircon::wake(&futexes, &thread, word, 1), Status::OK);
//! # Ok::<(), kfutex::Error>(())
//! ```

use lock_api::RawMutex;

use crate::contract::{
    Clock, Deadline, Error, Mm, Nanos, Parker, Result, Size, Task, TaskParker, UserAddr,
};
use crate::futexes::Futexes;
use crate::pi::{Wake, ZirconRequeue, ZirconWait};
use crate::user::{self, on_signal, retry};

/// The deadline that never comes: `ZX_TIME_INFINITE`.
pub const TIME_INFINITE: i64 = i64::MAX;

/// A `zx_status_t`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Status(pub i32);

impl Status {
    /// `ZX_OK`
    pub const OK: Self = Self(0);
    /// `ZX_ERR_NOT_SUPPORTED`
    pub const NOT_SUPPORTED: Self = Self(-2);
    /// `ZX_ERR_NO_MEMORY`
    pub const NO_MEMORY: Self = Self(-4);
    /// `ZX_ERR_INTERNAL_INTR_RETRY`: [`Task::signal_pending`] ended the wait. It is for the kernel
    /// alone, which suspends or kills the thread, and makes the call again if the thread goes on.
    pub const INTERNAL_INTR_RETRY: Self = Self(-6);
    /// `ZX_ERR_INVALID_ARGS`
    pub const INVALID_ARGS: Self = Self(-10);
    /// `ZX_ERR_BAD_HANDLE`
    pub const BAD_HANDLE: Self = Self(-11);
    /// `ZX_ERR_WRONG_TYPE`
    pub const WRONG_TYPE: Self = Self(-12);
    /// `ZX_ERR_BAD_STATE`
    pub const BAD_STATE: Self = Self(-20);
    /// `ZX_ERR_TIMED_OUT`
    pub const TIMED_OUT: Self = Self(-21);
    /// `ZX_ERR_NOT_FOUND`
    pub const NOT_FOUND: Self = Self(-25);
    /// `ZX_ERR_ACCESS_DENIED`
    pub const ACCESS_DENIED: Self = Self(-30);

    fn of(result: Result<()>) -> Self {
        result.map_or_else(Self::from, |()| Self::OK)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::Mismatch | Error::Busy | Error::Deadlock => Self::BAD_STATE,
            Error::TimedOut => Self::TIMED_OUT,
            Error::Interrupted => Self::INTERNAL_INTR_RETRY,
            Error::Fault | Error::Invalid => Self::INVALID_ARGS,
            Error::NoMemory => Self::NO_MEMORY,
            Error::Unsupported => Self::NOT_SUPPORTED,
            Error::Denied => Self::ACCESS_DENIED,
            Error::NoSuchTask => Self::NOT_FOUND,
        }
    }
}

/// What the handle that names a futex's new owner stands for.
///
/// The last three fail the call, but only if the word holds its value: a mismatch is reported first.
#[derive(Debug)]
#[non_exhaustive]
pub enum Owner<'a, T> {
    /// `ZX_HANDLE_INVALID`: no owner.
    None,
    /// A thread that has been started. One that has exited counts as no owner, and one of another
    /// address space is [`Status::INVALID_ARGS`].
    Thread(&'a T),
    /// A thread that has not been started, or is another process's: [`Status::INVALID_ARGS`].
    NotStarted,
    /// No such handle: [`Status::BAD_HANDLE`].
    BadHandle,
    /// A handle to something else than a thread: [`Status::WRONG_TYPE`].
    WrongType,
}

impl<T> Clone for Owner<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Owner<'_, T> {}

impl<'a, T> Owner<'a, T> {
    fn task(self) -> Result<Option<&'a T>> {
        match self {
            Self::None => Ok(None),
            Self::Thread(task) => Ok(Some(task)),
            Self::NotStarted | Self::BadHandle | Self::WrongType => Err(Error::NoSuchTask),
        }
    }

    /// The status of a call that was given this owner, and compared the word at `addr`.
    fn status(self, mm: &impl Mm, addr: UserAddr, result: Result<()>) -> Status {
        match (result, self) {
            (Err(Error::Fault), _) => match mm.untag(addr) {
                addr if !mm.is_user(addr) => Status::INVALID_ARGS,
                addr if mm.has_mapping(addr) => Status::ACCESS_DENIED,
                _ => Status::NOT_FOUND,
            },
            (Err(Error::NoSuchTask), Self::BadHandle) => Status::BAD_HANDLE,
            (Err(Error::NoSuchTask), Self::WrongType) => Status::WRONG_TYPE,
            (Err(Error::NoSuchTask), _) => Status::INVALID_ARGS,
            _ => Status::of(result),
        }
    }
}

fn monotonic(deadline: i64) -> Option<Deadline> {
    let time = Nanos(deadline.try_into().unwrap_or(0));
    (deadline != TIME_INFINITE).then_some(Deadline::new(Clock::Monotonic, time))
}

/// `zx_futex_wait`: if the word holds `current`, gives the futex to `owner` and sleeps until a wake
/// or `deadline`, in nanoseconds on the monotonic clock.
///
/// The owner may be neither the caller nor another waiter of this futex. If it waits for this futex
/// through others, it is the owner all the same, but inherits nothing from it. A word that cannot be
/// read is [`Status::ACCESS_DENIED`] if [it is mapped](Mm::has_mapping), and [`Status::NOT_FOUND`] if
/// not.
pub fn wait<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    addr: UserAddr,
    current: i32,
    owner: Owner<'_, T>,
    deadline: i64,
) -> Status {
    wait_with(futexes, task, &TaskParker(task), addr, current, owner, deadline)
}

/// As [`wait`], but it sleeps through `parker`.
pub fn wait_with<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    parker: &(impl Parker + ?Sized),
    addr: UserAddr,
    current: i32,
    owner: Owner<'_, T>,
    deadline: i64,
) -> Status {
    let call = ZirconWait { addr, expected: current as u32, owner: owner.task() };
    let result = futexes.block_in_graph(task, parker, &call, &monotonic(deadline));
    owner.status(task.mm(), addr, result)
}

/// The async form of [`wait`]. Dropping the future dequeues; to end it and still learn of a wake,
/// make [`Task::signal_pending`] true and poll it.
pub async fn wait_async<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    addr: UserAddr,
    current: i32,
    owner: Owner<'_, T>,
    deadline: i64,
) -> Status {
    let call = ZirconWait { addr, expected: current as u32, owner: owner.task() };
    let result = futexes.wait_in_graph(task, call, monotonic(deadline)).await;
    owner.status(task.mm(), addr, result)
}

/// `zx_futex_wake`: wakes up to `count` waiters, and leaves the futex without an owner.
pub fn wake<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    addr: UserAddr,
    count: u32,
) -> Status {
    Status::of(futexes.zircon_wake(task, addr, Wake::Release(count as usize)))
}

/// `zx_futex_wake_single_owner`: wakes one waiter, and makes it the owner.
pub fn wake_single_owner<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    addr: UserAddr,
) -> Status {
    Status::of(futexes.zircon_wake(task, addr, Wake::SingleOwner))
}

/// `zx_futex_requeue`: if `from` holds `current`, does [`wake`] on it, moves up to `move_count`
/// more waiters to `to`, and gives `to` to `owner`.
///
/// The two must be different futexes, and the owner may be a waiter of neither.
#[expect(clippy::too_many_arguments, reason = "they are the system call's")]
pub fn requeue<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    from: UserAddr,
    wake_count: u32,
    current: i32,
    to: UserAddr,
    move_count: u32,
    owner: Owner<'_, T>,
) -> Status {
    let wake = Wake::Release(wake_count as usize);
    requeue_after(futexes, task, (from, current, wake), (to, move_count, owner))
}

/// `zx_futex_requeue_single_owner`: as [`requeue`], with [`wake_single_owner`] on `from`.
pub fn requeue_single_owner<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    from: UserAddr,
    current: i32,
    to: UserAddr,
    move_count: u32,
    owner: Owner<'_, T>,
) -> Status {
    requeue_after(futexes, task, (from, current, Wake::SingleOwner), (to, move_count, owner))
}

fn requeue_after<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    (from, current, wake): (UserAddr, i32, Wake),
    (to, move_count, owner): (UserAddr, u32, Owner<'_, T>),
) -> Status {
    let (expected, move_count) = (current as u32, move_count as usize);
    let op = ZirconRequeue { from, expected, wake, to, move_count, owner: owner.task() };
    let result = retry(task, on_signal(task), |_| futexes.attempt_zircon_requeue(task, &op));
    owner.status(task.mm(), from, result)
}

/// `zx_futex_get_owner`: stores the owner's 64-bit koid at `koid`, or zero if there is no owner.
pub fn get_owner<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    addr: UserAddr,
    koid: UserAddr,
) -> Status {
    Status::of(futexes.zircon_owner(task, addr).and_then(|owner| {
        let owner = owner.map_or(0, |id| id.0);
        retry(task, on_signal(task), |_| user::write(task.mm(), koid, Size::U64, owner))
    }))
}
