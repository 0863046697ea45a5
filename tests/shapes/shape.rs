//! What sets one kernel apart from another.

use std::alloc::Layout;
use std::mem::MaybeUninit;

use kfutex::hosted::Space;
use kfutex::linux::{self, Call, Outcome};
use kfutex::lock_api::RawMutex;
use kfutex::zircon::{self, Owner, Status};
use kfutex::{Builder, Deadline, Futexes, Inheritance, Mm, Parker, UserAddr};

use crate::kernel::Thread;
use crate::schedulers::Scheduler;

pub type FutexesOf<S> = Futexes<Thread<S>, <S as Shape>::Lock>;

/// How a kernel's calls sleep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Calls {
    /// Through the hooks of `Task`.
    Blocking,
    /// Through [`Shape::with_parker`].
    WithParker,
    /// In [`Shape::sleep`].
    Async,
}

/// The defaults are those of a kernel that uses none of the library's options.
pub trait Shape: Sized + 'static {
    type Lock: RawMutex + Send + Sync + 'static;
    type Scheduler: Scheduler + Default;
    type Mm: Mm + From<Space> + Send + Sync;

    const CALLS: Calls = Calls::Blocking;
    const INHERITANCE: Inheritance = Inheritance::Priorities;
    const FAULTS_UNDER_LOCK: bool = false;
    const WITHDRAWS: bool = false;

    fn build(builder: Builder) -> FutexesOf<Self> {
        builder.build().unwrap()
    }

    fn with_parker<R>(_: &Thread<Self>, _: impl FnOnce(&dyn Parker) -> R) -> R {
        unreachable!("this kernel has no parker for each call")
    }

    fn sleep(_: &Thread<Self>, _: Option<Deadline>) -> impl Future<Output = ()> + Send {
        std::future::ready(())
    }

    fn lend_memory(_: Layout) -> Option<&'static mut [MaybeUninit<u8>]> {
        None
    }

    fn return_memory(_: &'static mut [MaybeUninit<u8>]) {}

    fn syscall(futexes: &FutexesOf<Self>, thread: &Thread<Self>, call: Call) -> Outcome {
        match Self::CALLS {
            Calls::Blocking => linux::syscall(futexes, thread, call),
            Calls::WithParker => Self::with_parker(thread, |parker| {
                linux::syscall_with(futexes, thread, parker, call)
            }),
            Calls::Async => run(linux::syscall_async(futexes, thread, call)),
        }
    }

    fn zircon_wait(
        futexes: &FutexesOf<Self>,
        thread: &Thread<Self>,
        addr: UserAddr,
        value: i32,
        owner: &Thread<Self>,
    ) -> Status {
        let (owner, never) = (Owner::Thread(owner), zircon::TIME_INFINITE);
        match Self::CALLS {
            Calls::Blocking => zircon::wait(futexes, thread, addr, value, owner, never),
            Calls::WithParker => Self::with_parker(thread, |parker| {
                zircon::wait_with(futexes, thread, parker, addr, value, owner, never)
            }),
            Calls::Async => run(zircon::wait_async(futexes, thread, addr, value, owner, never)),
        }
    }

    fn exit(futexes: &FutexesOf<Self>, thread: &Thread<Self>) {
        match Self::CALLS {
            Calls::Async => run(futexes.exit_async(thread)),
            _ => futexes.exit(thread),
        }
    }
}

/// An async kernel moves its tasks between CPUs, so their futures must be `Send`.
fn run<V>(future: impl Future<Output = V> + Send) -> V {
    futures_executor::block_on(future)
}
