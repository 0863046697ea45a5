//! The two system-call conventions of an x86-64 kernel, and the calls that the runner names.

use nix::libc::user_regs_struct;

/// The length of `syscall` and of `int 0x80`.
pub const SYSCALL_LENGTH: u64 = 2;

/// A system-call convention. It belongs to a call: a 64-bit program may use either.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Abi {
    X86_64,
    I386,
}

/// A system call that the runner traps, refuses or makes on a program's behalf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sys {
    Clone,
    Clone3,
    CloseRange,
    Fork,
    /// `futex` with 64-bit time.
    Futex,
    FutexRequeue,
    FutexTime32,
    FutexWait,
    FutexWaitv,
    FutexWake,
    GetRobustList,
    IoUringSetup,
    /// The i386 multiplexer of System V calls.
    Ipc,
    Mmap,
    /// The i386 `mmap` whose arguments are in memory.
    OldMmap,
    Pause,
    Prctl,
    RestartSyscall,
    SchedSetattr,
    SchedSetparam,
    SchedSetscheduler,
    SetRobustList,
    SetTidAddress,
    Setns,
    Setpgid,
    Shmat,
    Unshare,
    Vfork,
    Wait4,
    Waitid,
    Waitpid,
}

/// Each call's number on x86-64 and on i386.
const NUMBERS: [(Sys, Option<u32>, Option<u32>); 31] = [
    (Sys::Futex, Some(202), Some(422)),
    (Sys::FutexTime32, None, Some(240)),
    (Sys::FutexWaitv, Some(449), Some(449)),
    (Sys::FutexWake, Some(454), Some(454)),
    (Sys::FutexWait, Some(455), Some(455)),
    (Sys::FutexRequeue, Some(456), Some(456)),
    (Sys::SetRobustList, Some(273), Some(311)),
    (Sys::GetRobustList, Some(274), Some(312)),
    (Sys::SetTidAddress, Some(218), Some(258)),
    (Sys::RestartSyscall, Some(219), Some(0)),
    (Sys::Clone, Some(56), Some(120)),
    (Sys::Clone3, Some(435), Some(435)),
    (Sys::Fork, Some(57), Some(2)),
    (Sys::Vfork, Some(58), Some(190)),
    (Sys::Mmap, Some(9), Some(192)),
    (Sys::OldMmap, None, Some(90)),
    (Sys::Shmat, Some(30), Some(397)),
    (Sys::Ipc, None, Some(117)),
    (Sys::SchedSetparam, Some(142), Some(154)),
    (Sys::SchedSetscheduler, Some(144), Some(156)),
    (Sys::SchedSetattr, Some(314), Some(351)),
    (Sys::IoUringSetup, Some(425), Some(425)),
    (Sys::Prctl, Some(157), Some(172)),
    (Sys::Pause, Some(34), Some(29)),
    (Sys::Wait4, Some(61), Some(114)),
    (Sys::Waitid, Some(247), Some(284)),
    (Sys::Waitpid, None, Some(7)),
    (Sys::Setns, Some(308), Some(346)),
    (Sys::Unshare, Some(272), Some(310)),
    (Sys::Setpgid, Some(109), Some(57)),
    (Sys::CloseRange, Some(436), Some(436)),
];

impl Abi {
    /// The `AUDIT_ARCH_*` value by which seccomp and ptrace name the convention.
    pub const fn audit_arch(self) -> u32 {
        match self {
            Self::X86_64 => 0xc000_003e,
            Self::I386 => 0x4000_0003,
        }
    }

    /// Every call that this convention has, with its number.
    pub fn calls(self) -> impl Iterator<Item = (Sys, u32)> {
        NUMBERS.into_iter().filter_map(move |(sys, x86_64, i386)| {
            let number = match self {
                Self::X86_64 => x86_64,
                Self::I386 => i386,
            };
            Some((sys, number?))
        })
    }

    /// The number of `sys`, as `rax` holds it; -1, which is no call, if the convention lacks it.
    pub fn number(self, sys: Sys) -> u64 {
        let found = self.calls().find(|&(other, _)| other == sys);
        found.map_or(u64::MAX, |(_, number)| number.into())
    }

    /// The registers that carry the six arguments.
    pub fn argument_registers(self, r: &mut user_regs_struct) -> [&mut u64; 6] {
        let user_regs_struct { rdi, rsi, rdx, .. } = r;
        match self {
            Self::X86_64 => [rdi, rsi, rdx, &mut r.r10, &mut r.r8, &mut r.r9],
            Self::I386 => [&mut r.rbx, &mut r.rcx, rdx, rsi, rdi, &mut r.rbp],
        }
    }
}

/// A system call that a stopped thread is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    pub abi: Abi,
    pub sys: Sys,
    pub args: [u64; 6],
    /// The address after the calling instruction.
    pub ip: u64,
}

impl Call {
    /// Decodes the registers, if the call is one that the runner names.
    pub fn decode(abi: Abi, mut regs: user_regs_struct) -> Option<Self> {
        let (sys, _) = abi.calls().find(|&(_, nr)| nr == regs.orig_rax as u32)?;
        let mask = match abi {
            Abi::X86_64 => u64::MAX,
            Abi::I386 => u32::MAX.into(),
        };
        let args = abi.argument_registers(&mut regs).map(|arg| *arg & mask);
        let ip = regs.rip;
        Some(Self { abi, sys, args, ip })
    }
}
