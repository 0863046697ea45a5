//! What a C library builds on the system calls: locks, a condition variable and a barrier.

use kfutex::linux::{Call, Outcome, Syscall};
use kfutex::zircon::{self, Status};
use kfutex::{Size, Task, TaskId, UserAddr};

use crate::kernel::{Kernel, Thread};
use crate::shape::Shape;
use crate::support::abi::*;

/// A thread of the program.
pub struct User<'a, S: Shape> {
    pub kernel: &'a Kernel<S>,
    pub thread: Thread<S>,
}

/// How a mutex is built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// 0 is free, 1 is held and 2 is contended. The number is the calls' flags.
    Plain(usize),
    /// Linux's PI word.
    Inherit,
    /// As `Inherit`, but the program writes the word and names the owner.
    Zircon,
}

impl<S: Shape> User<'_, S> {
    pub fn get(&self, addr: UserAddr) -> u32 {
        self.update(addr, |value| value)
    }

    pub fn update(&self, addr: UserAddr, change: impl Fn(u32) -> u32) -> u32 {
        let space = &self.kernel.process.space;
        space.update(addr, Size::U32, |value| change(value as u32).into()).unwrap() as u32
    }

    fn exchange(&self, addr: UserAddr, current: u32, new: u32) -> bool {
        self.update(addr, |value| if value == current { new } else { value }) == current
    }

    fn tid(&self) -> u32 {
        self.thread.id().0 as u32
    }

    /// Makes a call on a page that has just been swapped out, and makes it again after a signal.
    pub fn call(&self, syscall: Syscall, args: [usize; 6]) -> isize {
        self.kernel.process.space.evict(UserAddr(args[0]));
        loop {
            match S::syscall(&self.kernel.futexes, &self.thread, Call::new(syscall, args)) {
                Outcome::Interrupted(_) => self.thread.take_signal(),
                outcome => return outcome.raw(),
            }
        }
    }

    /// Makes a `futex` call, which must succeed or give one of the `allowed` errors.
    #[track_caller]
    fn futex(&self, args: [usize; 6], allowed: &[isize]) -> isize {
        let result = self.call(Syscall::Futex, args);
        assert!(result >= 0 || allowed.contains(&-result), "futex{args:?} gave {result}");
        result
    }

    pub fn wait(&self, addr: UserAddr, flags: usize, value: u32, timeout: UserAddr) {
        self.futex([addr.0, WAIT | flags, value as usize, timeout.0, 0, 0], &[EAGAIN, ETIMEDOUT]);
    }

    pub fn lock(&self, lock: UserAddr, protocol: Protocol) {
        match protocol {
            Protocol::Plain(_) if self.exchange(lock, 0, 1) => {}
            Protocol::Plain(flags) => self.lock_contended(lock, flags),
            _ if self.exchange(lock, 0, self.tid()) => {}
            Protocol::Inherit => _ = self.futex([lock.0, LOCK_PI | PRIVATE, 0, 0, 0, 0], &[]),
            Protocol::Zircon => self.lock_zircon(lock),
        }
    }

    fn lock_contended(&self, lock: UserAddr, flags: usize) {
        while self.update(lock, |_| 2) != 0 {
            self.wait(lock, flags, 2, UserAddr(0));
        }
    }

    fn lock_zircon(&self, lock: UserAddr) {
        let claim = |held| if held == 0 { self.tid() | WAITERS } else { held | WAITERS };
        while let held @ 1.. = self.update(lock, claim) {
            let owner = self.thread.find(TaskId((held & !WAITERS).into())).unwrap();
            let (futexes, value) = (&self.kernel.futexes, (held | WAITERS).cast_signed());
            self.kernel.process.space.evict(lock);
            match S::zircon_wait(futexes, &self.thread, lock, value, &owner) {
                Status::OK | Status::BAD_STATE => {}
                Status::INTERNAL_INTR_RETRY => self.thread.take_signal(),
                status => panic!("zx_futex_wait gave {status:?}"),
            }
        }
    }

    pub fn unlock(&self, lock: UserAddr, protocol: Protocol) {
        match protocol {
            Protocol::Plain(_) if self.exchange(lock, 1, 0) => {}
            // The kernel stores 0, and wakes one.
            Protocol::Plain(flags) => {
                self.futex([lock.0, WAKE_OP | flags, 1, 0, lock.0, 0], &[]);
            }
            _ if self.exchange(lock, self.tid(), 0) => {}
            Protocol::Inherit => _ = self.futex([lock.0, UNLOCK_PI | PRIVATE, 0, 0, 0, 0], &[]),
            Protocol::Zircon => {
                self.update(lock, |_| 0);
                assert_eq!(zircon::wake(&self.kernel.futexes, &self.thread, lock, 1), Status::OK);
            }
        }
    }

    /// `pthread_cond_wait`
    pub fn await_broadcast(&self, condition: UserAddr, lock: UserAddr, protocol: Protocol) {
        let seen = self.get(condition);
        self.unlock(lock, protocol);
        if let Protocol::Plain(flags) = protocol {
            self.wait(condition, flags, seen, UserAddr(0));
            return self.lock_contended(lock, flags);
        }
        let args = [condition.0, WAIT_REQUEUE_PI | PRIVATE, seen as usize, 0, lock.0, 0];
        if self.futex(args, &[EAGAIN]) != 0 {
            self.lock(lock, protocol);
        }
    }

    /// `pthread_cond_broadcast`, by the holder of `lock`.
    pub fn broadcast(&self, condition: UserAddr, lock: UserAddr, protocol: Protocol) {
        let value = self.update(condition, |value| value + 1) + 1;
        let op = match protocol {
            Protocol::Plain(flags) => CMP_REQUEUE | flags,
            _ => CMP_REQUEUE_PI | PRIVATE,
        };
        self.futex([condition.0, op, 1, i32::MAX as usize, lock.0, value as usize], &[]);
    }

    /// Sleeps in `futex_waitv` until `addr` changes from `value`. The array, in the page at
    /// `array`, names two quiet words too, which are more than a wait has room for.
    pub fn await_change(&self, addr: UserAddr, value: u32, array: UserAddr) {
        let space = &self.kernel.process.space;
        let quiet = array.offset(1024);
        for (index, (addr, value)) in
            [(quiet, 0), (quiet.offset(4), 0), (addr, value)].iter().enumerate()
        {
            let entry = array.offset(24 * index);
            space.store(entry, Size::U64, (*value).into()).unwrap();
            space.store(entry.offset(8), Size::U64, addr.0 as u64).unwrap();
            space.store(entry.offset(16), Size::U32, (SIZE_U32 | PRIVATE) as u64).unwrap();
        }
        while self.get(addr) == value {
            let result = self.call(Syscall::FutexWaitv, [array.0, 3, 0, 0, 0, 0]);
            assert!([2, -EAGAIN].contains(&result), "futex_waitv gave {result}");
        }
    }

    pub fn wake_all(&self, addr: UserAddr) {
        self.futex([addr.0, WAKE | PRIVATE, i32::MAX as usize, 0, 0, 0], &[]);
    }
}
