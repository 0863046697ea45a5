//! System calls with any arguments.

use arbitrary::Arbitrary;
use kfutex::linux::{self, Call, Outcome, Restart, Syscall};
use kfutex::zircon::{self, Owner};
use kfutex::{Futexes, UserAddr, Width};

use crate::kernel::{TASKS, Thread};

/// Any 64 bits, with short ways to spell those that mean something.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Number {
    Zero,
    One,
    Small(u8),
    /// An aligned address on one of the first pages.
    Address(u8),
    /// One of two words, so that calls meet.
    Common(bool),
    /// An operation of `futex`, and its four flags.
    Operation(u8),
    Negative(u8),
    /// A thread id under the two flags of a lock word.
    Lock(u8),
    Half(u32),
    Any(u64),
}

impl Number {
    pub fn get(self) -> u64 {
        match self {
            Self::Zero => 0,
            Self::One => 1,
            Self::Small(value) => value.into(),
            Self::Address(word) => 8 * u64::from(word),
            Self::Common(is_second) => 8 << u8::from(is_second),
            Self::Operation(bits) => u64::from(bits & 15) | u64::from(bits >> 4) << 7,
            Self::Negative(value) => !u64::from(value),
            Self::Lock(bits) => u64::from(bits >> 6) << 30 | u64::from(bits & 7),
            Self::Half(value) => value.into(),
            Self::Any(value) => value,
        }
    }

    fn addr(self) -> UserAddr {
        UserAddr(self.get() as usize)
    }
}

/// A call of either ABI.
pub trait Request: Copy + 'static {
    fn block(self, futexes: &Futexes<Thread>, task: &Thread);

    fn start(self, futexes: &Futexes<Thread>, task: &Thread) -> impl Future<Output = ()>;
}

#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Linux {
    Any {
        syscall: u8,
        args: [Number; 6],
        is_32_bit: bool,
    },
    /// A `futex` call that is likely to be valid, to bring about states for the others to meet.
    Likely {
        operation: u8,
        is_swapped: bool,
        val: bool,
        val2: bool,
    },
}

impl Linux {
    fn call(self) -> Call {
        use Syscall::*;
        const SYSCALLS: [Syscall; 9] = [
            Futex,
            FutexTime32,
            FutexWaitv,
            FutexWait,
            FutexWake,
            FutexRequeue,
            SetRobustList,
            GetRobustList,
            SetTidAddress,
        ];
        let (syscall, args, is_32_bit) = match self {
            Self::Any { syscall, args, is_32_bit } => (syscall, args, is_32_bit),
            Self::Likely { operation, is_swapped, val, val2 } => {
                let [first, second] = [is_swapped, !is_swapped].map(Number::Common);
                let [val, val2] = [val, val2].map(|bit| Number::Small(bit.into()));
                // One in eight has `FUTEX_ROBUST_UNLOCK`, and half have `FUTEX_ROBUST_LIST32`.
                let unlocks = u8::from(operation & 0x70 == 0x70);
                let operation = Number::Operation(operation & 0x8f | unlocks << 6);
                (0, [first, operation, val, val2, second, Number::Zero], false)
            }
        };
        let syscall = SYSCALLS[usize::from(syscall) % SYSCALLS.len()];
        let width = if is_32_bit { Width::Bits32 } else { Width::Bits64 };
        Call::new(syscall, args.map(|arg| arg.get() as usize)).with_width(width)
    }
}

/// No count, index or id can be mistaken for an error.
fn check(outcome: Outcome) {
    assert_eq!(outcome.raw() >= 0, matches!(outcome, Outcome::Value(_)));
}

impl Request for Linux {
    fn block(self, futexes: &Futexes<Thread>, task: &Thread) {
        let outcome = linux::syscall(futexes, task, self.call());
        check(outcome);
        if let Outcome::Interrupted(Restart::IfUnhandled(deadline)) = outcome {
            check(linux::syscall(futexes, task, self.call().resume(deadline)));
        }
    }

    async fn start(self, futexes: &Futexes<Thread>, task: &Thread) {
        check(linux::syscall_async(futexes, task, self.call()).await);
    }
}

#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Zircon {
    Wait {
        word: Number,
        current: Number,
        owner: u8,
        deadline: Number,
    },
    Wake {
        word: Number,
        count: Option<Number>,
    },
    Requeue {
        from: Number,
        wake: Option<Number>,
        current: Number,
        to: Number,
        moves: Number,
        owner: u8,
    },
    GetOwner {
        word: Number,
        koid: Number,
    },
    /// The two ABIs share one graph.
    Linux(Linux),
}

fn owner(tasks: &[Thread], handle: u8) -> Owner<'_, Thread> {
    match usize::from(handle) {
        0 => Owner::None,
        1 => Owner::NotStarted,
        2 => Owner::BadHandle,
        3 => Owner::WrongType,
        index => Owner::Thread(&tasks[index % tasks.len()]),
    }
}

impl Request for Zircon {
    fn block(self, futexes: &Futexes<Thread>, task: &Thread) {
        let tasks = TASKS.with_borrow(Vec::clone);
        let status = match self {
            Self::Wait { word, current, owner: handle, deadline } => {
                let (current, deadline) = (current.get() as i32, deadline.get() as i64);
                zircon::wait(futexes, task, word.addr(), current, owner(&tasks, handle), deadline)
            }
            Self::Wake { word, count: Some(count) } => {
                zircon::wake(futexes, task, word.addr(), count.get() as u32)
            }
            Self::Wake { word, count: None } => {
                zircon::wake_single_owner(futexes, task, word.addr())
            }
            Self::Requeue { from, wake, current, to, moves, owner: handle } => {
                let (from, current, to) = (from.addr(), current.get() as i32, to.addr());
                let (moves, owner) = (moves.get() as u32, owner(&tasks, handle));
                match wake.map(|count| count.get() as u32) {
                    Some(wake) => {
                        zircon::requeue(futexes, task, from, wake, current, to, moves, owner)
                    }
                    None => {
                        zircon::requeue_single_owner(futexes, task, from, current, to, moves, owner)
                    }
                }
            }
            Self::GetOwner { word, koid } => {
                zircon::get_owner(futexes, task, word.addr(), koid.addr())
            }
            Self::Linux(call) => return call.block(futexes, task),
        };
        assert!(status.0 <= 0);
    }

    async fn start(self, futexes: &Futexes<Thread>, task: &Thread) {
        match self {
            Self::Wait { word, current, owner: handle, deadline } => {
                let tasks = TASKS.with_borrow(Vec::clone);
                let (current, deadline) = (current.get() as i32, deadline.get() as i64);
                let owner = owner(&tasks, handle);
                let wait = zircon::wait_async(futexes, task, word.addr(), current, owner, deadline);
                assert!(wait.await.0 <= 0);
            }
            Self::Linux(call) => call.start(futexes, task).await,
            _ => self.block(futexes, task),
        }
    }
}
