//! A kernel like moss. Page faults, key lookups and timers are futures, and a thread is killed by
//! never being polled again.

use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use futures_timer::Delay;
use kfutex::hosted::Space;
use kfutex::{Access, Backing, Deadline, Fault, Mm, Size, SpaceId, Task, UserAddr};

use crate::kernel::Thread;
use crate::locks::{InterruptsOff, assert_interrupts_on};
use crate::schedulers::SignalledWaker;
use crate::shape::{Calls, Shape};
use crate::support::pending::once;

pub struct This;

impl Shape for This {
    type Lock = InterruptsOff;
    type Scheduler = SignalledWaker;
    type Mm = AwaitedFaults;

    const CALLS: Calls = Calls::Async;
    const WITHDRAWS: bool = true;

    async fn sleep(thread: &Thread<Self>, deadline: Option<Deadline>) {
        let longest = Duration::from_secs(3600);
        let mut timer = thread.time_to(deadline).map(|left| Delay::new(left.min(longest)));
        std::future::poll_fn(|cx| {
            thread.scheduler().wake_on_signal(Some(cx.waker()));
            match &mut timer {
                _ if thread.signal_pending() => Poll::Ready(()),
                Some(timer) => Pin::new(timer).poll(cx),
                None => Poll::Pending,
            }
        })
        .await;
    }
}

pub struct AwaitedFaults(Space);

impl From<Space> for AwaitedFaults {
    fn from(space: Space) -> Self {
        Self(space)
    }
}

/// Stands for a read from a disk.
async fn input() {
    assert_interrupts_on();
    once(std::task::Waker::wake_by_ref).await;
}

impl Mm for AwaitedFaults {
    forward_required_hooks!();

    fn fault_in(&self, _: UserAddr, _: Access) -> Result<(), Fault> {
        unreachable!("this kernel cannot block")
    }

    fn backing(&self, _: UserAddr, _: Access) -> Result<Backing, Fault> {
        unreachable!("this kernel cannot block")
    }

    async fn fault_in_async(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        input().await;
        self.0.fault_in(addr, access)
    }

    async fn backing_async(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        input().await;
        self.0.backing(addr, access)
    }
}

mod tests {
    use kfutex::linux::{self, Call, Outcome, Syscall};
    use kfutex::{Priority, Width};

    use super::*;
    use crate::kernel::Kernel;
    use crate::support::Job;
    use crate::support::abi::*;

    /// Starts a `futex` call, and polls it until it is queued.
    fn queue<'a>(
        kernel: &'a Kernel<This>,
        thread: &'a Thread<This>,
        word: UserAddr,
        op: usize,
    ) -> Job<impl Future<Output = Outcome>> {
        let value = kernel.process.space.load(word, Size::U32).unwrap() as usize;
        let call = Call::new(Syscall::Futex, [word.0, op, value, 0, 0, 0]);
        let mut job = Job::new(linux::syscall_async(&kernel.futexes, thread, call));
        let before = kernel.futexes.waiters();
        crate::support::until(|| {
            assert_eq!(job.poll(), None);
            kernel.futexes.waiters() > before
        });
        job
    }

    fn result(mut job: Job<impl Future<Output = Outcome>>) -> isize {
        let outcome = (0..100).find_map(|_| job.poll());
        outcome.expect("the call is still waiting").raw()
    }

    #[test]
    fn a_killed_waiter_takes_no_wake() {
        let kernel = Kernel::<This>::new();
        let [killed, living, waker] = [0; 3].map(|priority| kernel.process.thread(priority));
        let word = kernel.process.space.map(1);
        let _never_polled = queue(&kernel, &killed, word, WAIT);
        let waiting = queue(&kernel, &living, word, WAIT);

        kernel.futexes.withdraw(&killed);
        let wake = Call::new(Syscall::Futex, [word.0, WAKE, 1, 0, 0, 0]);
        assert_eq!(This::syscall(&kernel.futexes, &waker, wake).raw(), 1);
        assert_eq!(result(waiting), 0);
        assert!(kernel.futexes.is_idle());
    }

    #[test]
    fn a_killed_owners_lock_passes_on_while_its_page_is_absent() {
        let kernel = Kernel::<This>::new();
        let (space, [killed, next]) =
            (&kernel.process.space, [1, 2].map(|p| kernel.process.thread(p)));
        let lock = space.map(1);
        space.store(lock, Size::U32, killed.local_id().0).unwrap();
        let locking = queue(&kernel, &next, lock, LOCK_PI);
        assert_eq!(killed.effective_priority(), Priority(2));

        space.evict(lock);
        kernel.futexes.withdraw(&killed);
        assert_eq!(space.faults(), 0);
        assert_eq!(result(locking), 0);
        let word = space.load(lock, Size::U32).unwrap() as u32;
        assert_eq!(word & !WAITERS, OWNER_DIED | next.local_id().0 as u32);
    }

    #[test]
    fn a_thread_that_is_killed_during_a_fault_never_queues() {
        let kernel = Kernel::<This>::new();
        let (killed, word) = (kernel.process.thread(0), kernel.process.space.map(1));
        kernel.process.space.evict(word);
        let call = Call::new(Syscall::Futex, [word.0, WAIT | PRIVATE, 0, 0, 0, 0]);
        let faulting = Job::asleep(linux::syscall_async(&kernel.futexes, &killed, call));

        kernel.futexes.withdraw(&killed);
        // Another CPU may be running it still.
        assert_eq!(result(faulting), -EINTR);
        assert!(kernel.futexes.is_idle());
    }

    #[test]
    fn a_sibling_releases_a_killed_threads_robust_locks_from_absent_pages() {
        let kernel = Kernel::<This>::new();
        let (space, [killed, waiter]) =
            (&kernel.process.space, [0; 2].map(|p| kernel.process.thread(p)));
        let [head, entry] = [(); 2].map(|()| space.map(1));
        let lock = entry.offset(8);
        for (field, value) in [(head, entry.0), (head.offset(8), 8), (entry, head.0)] {
            space.store(field, Size::U64, value as u64).unwrap();
        }
        space.store(lock, Size::U32, killed.local_id().0 | u64::from(WAITERS)).unwrap();
        killed.state().set_robust_list(Width::Bits64, head);
        let waiting = queue(&kernel, &waiter, lock, WAIT);

        [head, entry].into_iter().for_each(|page| space.evict(page));
        kernel.futexes.withdraw(&killed);
        This::exit(&kernel.futexes, &killed);
        assert_eq!(result(waiting), 0);
        assert_eq!(space.load(lock, Size::U32), Ok((OWNER_DIED | WAITERS).into()));
    }
}
