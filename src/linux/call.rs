//! A system call as it arrives from user mode.

use crate::contract::{Deadline, UserAddr, Width};

/// The system calls that this library serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Syscall {
    /// `futex` of a 64-bit program, or `futex_time64` of a 32-bit one.
    Futex,
    /// `futex` of a 32-bit program, whose `timespec` is two 32-bit fields.
    FutexTime32,
    /// `futex_waitv`
    FutexWaitv,
    /// `futex_wait`
    FutexWait,
    /// `futex_wake`
    FutexWake,
    /// `futex_requeue`
    FutexRequeue,
    /// `set_robust_list`
    SetRobustList,
    /// `get_robust_list`
    GetRobustList,
    /// `set_tid_address`
    SetTidAddress,
}

impl Syscall {
    /// The call that has `number` on 64-bit Arm, RISC-V and LoongArch.
    pub const fn from_generic(number: usize) -> Option<Self> {
        match number {
            96 => Some(Self::SetTidAddress),
            98 => Some(Self::Futex),
            99 => Some(Self::SetRobustList),
            100 => Some(Self::GetRobustList),
            _ => Self::from_futex2(number),
        }
    }

    /// The call that has `number` on x86-64.
    pub const fn from_x86_64(number: usize) -> Option<Self> {
        match number {
            202 => Some(Self::Futex),
            218 => Some(Self::SetTidAddress),
            273 => Some(Self::SetRobustList),
            274 => Some(Self::GetRobustList),
            _ => Self::from_futex2(number),
        }
    }

    /// The call that has `number` on 32-bit RISC-V, and on the other 32-bit architectures that use
    /// Linux's generic table. 32-bit Arm does not.
    pub const fn from_generic32(number: usize) -> Option<Self> {
        match number {
            98 => Some(Self::FutexTime32),
            422 => Some(Self::Futex),
            _ => Self::from_generic(number),
        }
    }

    /// The call that has `number` on i386.
    pub const fn from_i386(number: usize) -> Option<Self> {
        match number {
            240 => Some(Self::FutexTime32),
            258 => Some(Self::SetTidAddress),
            311 => Some(Self::SetRobustList),
            312 => Some(Self::GetRobustList),
            422 => Some(Self::Futex),
            _ => Self::from_futex2(number),
        }
    }

    /// The newer calls have the same numbers on all of them.
    const fn from_futex2(number: usize) -> Option<Self> {
        match number {
            449 => Some(Self::FutexWaitv),
            454 => Some(Self::FutexWake),
            455 => Some(Self::FutexWait),
            456 => Some(Self::FutexRequeue),
            _ => None,
        }
    }
}

/// A system call and its argument registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Call {
    pub(super) syscall: Syscall,
    args: [usize; 6],
    pub(super) width: Width,
    pub(super) resumed: Option<Deadline>,
}

impl Call {
    /// A call from a program as wide as the kernel. Registers that it does not use may hold anything.
    #[inline]
    pub const fn new(syscall: Syscall, args: [usize; 6]) -> Self {
        Self { syscall, args, width: Width::NATIVE, resumed: None }
    }

    /// Says how wide the program is. The upper halves of a 32-bit program's registers are ignored.
    #[inline]
    pub const fn with_width(self, width: Width) -> Self {
        Self { width, ..self }
    }

    /// Continues an interrupted call with the deadline from its
    /// [`Restart::IfUnhandled`](super::Restart::IfUnhandled), in place of its timeout argument.
    #[inline]
    pub const fn resume(self, deadline: Deadline) -> Self {
        Self { resumed: Some(deadline), ..self }
    }

    /// Argument `N` as an `unsigned long`.
    #[inline]
    pub(super) fn long<const N: usize>(&self) -> u64 {
        self.args[N] as u64 & self.width.size().mask()
    }

    #[inline]
    pub(super) fn addr<const N: usize>(&self) -> UserAddr {
        UserAddr(self.long::<N>() as usize)
    }

    /// Argument `N` as an `unsigned int`.
    #[inline]
    pub(super) fn uint<const N: usize>(&self) -> u32 {
        self.args[N] as u32
    }

    #[inline]
    pub(super) fn int<const N: usize>(&self) -> i32 {
        self.uint::<N>() as i32
    }
}
