//! A kernel with no stack for each task: every thread is a future on one `LocalPool`, and so are its
//! page faults and its timers.
//!
//! Four threads wait through the Linux ABI. The first is killed, the second awaits a page and is then
//! woken, the third times out and the fourth is interrupted by a signal. The page table is borrowed
//! from `kfutex::hosted`.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures_executor::LocalPool;
use futures_task::LocalSpawn;
use futures_timer::Delay;
use kfutex::hosted::{Machine, Space};
use kfutex::linux::{self, Call, Syscall};
use kfutex::{Access, Builder, Clock, Deadline, Fault, Futexes, Mm, Nanos, Size, SpaceId};
use kfutex::{Task, TaskId, TaskState, UserAddr};

const WAIT_PRIVATE: usize = 128;
const WAKE_PRIVATE: usize = 129;

struct Memory(Space);

impl Mm for Memory {
    fn id(&self) -> SpaceId {
        self.0.id()
    }

    fn is_user(&self, addr: UserAddr) -> bool {
        self.0.is_user(addr)
    }

    fn try_load(&self, addr: UserAddr, size: Size) -> Result<u64, Fault> {
        self.0.try_load(addr, size)
    }

    fn try_compare_exchange(&self, a: UserAddr, s: Size, old: u64, new: u64) -> Result<u64, Fault> {
        self.0.try_compare_exchange(a, s, old, new)
    }

    async fn fault_in_async(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        println!("  reading the page of {:#x} from the disk", addr.0);
        Delay::new(Duration::from_millis(5)).await;
        self.0.fault_in(addr, access)
    }
}

#[derive(Clone)]
struct Thread(Arc<ThreadData>);

struct ThreadData {
    id: TaskId,
    memory: Memory,
    boot: Instant,
    futex: TaskState,
    has_signal: AtomicBool,
    is_killed: AtomicBool,
    /// Has the executor poll this thread.
    waker: Mutex<Waker>,
}

impl Thread {
    fn signal(&self) {
        self.0.has_signal.store(true, SeqCst);
        self.0.waker.lock().unwrap().wake_by_ref();
    }
}

impl Task for Thread {
    type Mm = Memory;

    const WITHDRAWS: bool = true;

    fn mm(&self) -> &Memory {
        &self.0.memory
    }

    fn id(&self) -> TaskId {
        self.0.id
    }

    fn state(&self) -> &TaskState {
        &self.0.futex
    }

    fn now(&self, clock: Clock) -> Nanos {
        let time = match clock {
            Clock::Realtime => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            _ => self.0.boot.elapsed(),
        };
        Nanos(time.as_nanos() as u64)
    }

    // No task ever blocks.
    fn park(&self, _: Option<Deadline>) {}

    fn unpark(&self) {}

    // A signal has the whole thread polled, and the library then asks `signal_pending`.
    async fn park_async(&self, deadline: Option<Deadline>) {
        let Some(deadline) = deadline else { return std::future::pending().await };
        let left = deadline.time().0.saturating_sub(self.now(deadline.clock()).0);
        // Ending early is harmless, and keeps a far deadline from overflowing the timer.
        Delay::new(Duration::from_nanos(left).min(Duration::from_secs(3600))).await;
    }

    fn signal_pending(&self) -> bool {
        self.0.has_signal.load(SeqCst)
    }
}

/// All that a thread does, from its start to its exit.
type Life = Rc<RefCell<Pin<Box<dyn Future<Output = ()>>>>>;

struct Kernel {
    futexes: Rc<Futexes<Thread>>,
    pool: LocalPool,
    space: Space,
    boot: Instant,
    /// These outlast their threads, so a killed thread's call is neither polled nor dropped.
    lives: Vec<Life>,
}

impl Kernel {
    /// Starts a thread whose program makes one `futex` call, checks its result, and exits.
    fn spawn(&mut self, name: &'static str, registers: [usize; 6], expected: isize) -> Thread {
        let id = self.lives.len() as u64 + 1;
        let thread = Thread(Arc::new(ThreadData {
            id: TaskId(id),
            memory: Memory(self.space.clone()),
            boot: self.boot,
            futex: TaskState::new(),
            has_signal: AtomicBool::new(false),
            is_killed: AtomicBool::new(false),
            waker: Mutex::new(Waker::noop().clone()),
        }));
        let (futexes, task) = (Rc::clone(&self.futexes), thread.clone());
        let life: Life = Rc::new(RefCell::new(Box::pin(async move {
            println!("thread {id} calls {name}");
            let call = Call::new(Syscall::Futex, registers);
            let outcome = linux::syscall_async(&futexes, &task, call).await;
            println!("thread {id}: {name} returned {} ({outcome:?})", outcome.raw());
            assert_eq!(outcome.raw(), expected);
            futexes.exit_async(&task).await;
        })));
        self.lives.push(Rc::clone(&life));

        let task = thread.clone();
        let run = poll_fn(move |cx| {
            task.0.waker.lock().unwrap().clone_from(cx.waker());
            if task.0.is_killed.load(SeqCst) {
                return Poll::Ready(());
            }
            life.borrow_mut().as_mut().poll(cx)
        });
        self.pool.spawner().spawn_local_obj(Box::pin(run).into()).expect("the pool is alive");
        thread
    }

    /// Stops `thread` wherever it is. Without `withdraw` it would stay queued, and take a wake.
    fn kill(&self, thread: &Thread) {
        println!("thread {} is killed", thread.0.id.0);
        thread.0.is_killed.store(true, SeqCst);
        thread.signal();
        self.futexes.withdraw(thread);
    }

    fn run_until_waiting(&mut self, waiters: usize) {
        while self.futexes.waiters() < waiters {
            self.pool.run_until(Delay::new(Duration::from_millis(1)));
        }
    }
}

fn main() -> Result<(), kfutex::Error> {
    let mut kernel = Kernel {
        futexes: Rc::new(Builder::new(1).build()?),
        pool: LocalPool::new(),
        space: Machine::new().space(),
        boot: Instant::now(),
        lives: Vec::new(),
    };
    let [UserAddr(ready), UserAddr(never)] = [(); 2].map(|()| kernel.space.map(1));
    let timespec = never + 16;
    kernel.space.store(UserAddr(timespec + 8), Size::U64, 20_000_000)?;

    let first = kernel.spawn("FUTEX_WAIT", [ready, WAIT_PRIVATE, 0, 0, 0, 0], 0);
    kernel.run_until_waiting(1);
    kernel.space.evict(UserAddr(ready));
    kernel.spawn("FUTEX_WAIT", [ready, WAIT_PRIVATE, 0, 0, 0, 0], 0);
    kernel.run_until_waiting(2);
    kernel.spawn("FUTEX_WAIT for 20 ms", [never, WAIT_PRIVATE, 0, timespec, 0, 0], -110);
    let fourth = kernel.spawn("FUTEX_WAIT", [never, WAIT_PRIVATE, 0, 0, 0, 0], -4);
    kernel.pool.run_until_stalled();

    kernel.kill(&first);
    kernel.space.store(UserAddr(ready), Size::U32, 1)?;
    kernel.spawn("FUTEX_WAKE of one", [ready, WAKE_PRIVATE, 1, 0, 0, 0], 1);
    fourth.signal();
    kernel.pool.run();
    assert!(kernel.futexes.is_idle() && kernel.space.faults() == 1);
    Ok(())
}
