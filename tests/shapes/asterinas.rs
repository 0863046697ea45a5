//! A kernel like Asterinas. It has no unsafe code, turns preemption off only through a guard, makes
//! a waiter for each sleep, and reaches user memory 32 bits at a time.
#![forbid(unsafe_code)]

use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Wake, Waker};

use kfutex::hosted::Space;
use kfutex::{
    Access, Backing, Critical, CriticalLock, Deadline, Fault, Mm, Parker, Size, SpaceId, UserAddr,
};

use crate::kernel::Thread;
use crate::locks::{PreemptionGuard, assert_interrupts_on, disable_preemption};
use crate::schedulers::{Scheduler, SignalledWaker, StickyToken};
use crate::shape::{Calls, Shape};

pub struct This;

impl Shape for This {
    type Lock = CriticalLock<NoPreemption>;
    type Scheduler = SignalledWaker;
    type Mm = Only32Bits;

    const CALLS: Calls = Calls::WithParker;

    fn with_parker<R>(thread: &Thread<Self>, body: impl FnOnce(&dyn Parker) -> R) -> R {
        body(&Waiter { thread, token: Arc::default(), stays_on_its_thread: PhantomData })
    }
}

pub struct NoPreemption;

impl Critical for NoPreemption {
    type Guard = PreemptionGuard;

    fn enter() -> PreemptionGuard {
        disable_preemption()
    }
}

struct Waiter<'a> {
    thread: &'a Thread<This>,
    token: Arc<StickyToken>,
    stays_on_its_thread: PhantomData<*mut ()>,
}

impl Wake for StickyToken {
    fn wake(self: Arc<Self>) {
        assert_interrupts_on();
        self.unpark();
    }
}

impl Parker for Waiter<'_> {
    fn park(&self, deadline: Option<Deadline>) {
        // A signal finds the waiter only during the sleep, so one from before is looked for here.
        self.thread.scheduler().wake_on_signal(self.waker().as_ref());
        if !self.signal_pending() {
            self.token.park(self.thread.time_to(deadline));
        }
        self.thread.scheduler().wake_on_signal(None);
    }

    fn waker(&self) -> Option<Waker> {
        assert_interrupts_on();
        Some(Arc::clone(&self.token).into())
    }

    fn signal_pending(&self) -> bool {
        self.thread.has_signal()
    }
}

pub struct Only32Bits(Space);

impl From<Space> for Only32Bits {
    fn from(space: Space) -> Self {
        Self(space)
    }
}

#[track_caller]
fn assert_32_bits(addr: UserAddr, size: Size) {
    assert_eq!((size, addr.0 % 4), (Size::U32, 0), "this kernel has no such access");
}

impl Mm for Only32Bits {
    forward_required_hooks!(assert_32_bits);

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        assert_interrupts_on();
        self.0.fault_in(addr, access)
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        assert_interrupts_on();
        self.0.backing(addr, access)
    }
}

mod tests {
    use kfutex::Task;
    use kfutex::linux::{Call, Syscall};

    use super::*;
    use crate::kernel::Kernel;
    use crate::support::abi::*;

    #[test]
    fn reads_and_writes_misaligned_structures() {
        let kernel = Kernel::<This>::new();
        let (thread, space) = (kernel.process.thread(0), &kernel.process.space);
        let call =
            |syscall, args| This::syscall(&kernel.futexes, &thread, Call::new(syscall, args));
        let bytes = |at: UserAddr, count| -> Vec<u8> {
            (0..count).map(|index| space.load(at.offset(index), Size::U8).unwrap() as u8).collect()
        };
        for misalignment in 1..4 {
            let word = space.map(1);
            let [timespec, head, length] = [16, 64, 128].map(|at| word.offset(at + misalignment));
            let wait = || call(Syscall::Futex, [word.0, WAIT, 0, timespec.0, 0, 0]).raw();
            assert_eq!(wait(), -ETIMEDOUT);
            // Either end of the nanoseconds will do for a huge or a negative count.
            for at in [8, 15] {
                space.store(timespec.offset(at), Size::U8, 0x40).unwrap();
            }
            assert_eq!(wait(), -EINVAL);

            let list = usize::from_ne_bytes([1, 2, 3, 4, 5, 6, 7, 8]);
            assert_eq!(call(Syscall::SetRobustList, [list, 24, 0, 0, 0, 0]).raw(), 0);
            let tid = thread.local_id().0 as usize;
            assert_eq!(call(Syscall::GetRobustList, [tid, head.0, length.0, 0, 0, 0]).raw(), 0);
            assert_eq!(bytes(UserAddr(head.0 - 1), 10), [0, 1, 2, 3, 4, 5, 6, 7, 8, 0]);
        }
    }
}
