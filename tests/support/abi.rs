//! The numbers of the Linux ABI, stated apart from the library's own.

pub const WAIT: usize = 0;
pub const WAKE: usize = 1;
pub const FD: usize = 2;
pub const REQUEUE: usize = 3;
pub const CMP_REQUEUE: usize = 4;
pub const WAKE_OP: usize = 5;
pub const LOCK_PI: usize = 6;
pub const UNLOCK_PI: usize = 7;
pub const TRYLOCK_PI: usize = 8;
pub const WAIT_BITSET: usize = 9;
pub const WAKE_BITSET: usize = 10;
pub const WAIT_REQUEUE_PI: usize = 11;
pub const CMP_REQUEUE_PI: usize = 12;
pub const LOCK_PI2: usize = 13;
pub const PRIVATE: usize = 128;
pub const CLOCK_REALTIME: usize = 256;
pub const ROBUST_UNLOCK: usize = 0x200;
pub const ROBUST_LIST32: usize = 0x400;

pub const SIZE_U8: usize = 0;
pub const SIZE_U16: usize = 1;
pub const SIZE_U32: usize = 2;
pub const SIZE_U64: usize = 3;
pub const NUMA: usize = 4;
pub const MPOL: usize = 8;

pub const WAITERS: u32 = 1 << 31;
pub const OWNER_DIED: u32 = 1 << 30;

pub const EPERM: isize = 1;
pub const ESRCH: isize = 3;
pub const EINTR: isize = 4;
pub const EAGAIN: isize = 11;
pub const ENOMEM: isize = 12;
pub const EFAULT: isize = 14;
pub const EINVAL: isize = 22;
pub const EDEADLK: isize = 35;
pub const ENOSYS: isize = 38;
pub const ETIMEDOUT: isize = 110;
