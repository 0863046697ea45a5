//! A kernel with no stack for each task: every thread is a future on one `LocalPool`.
//!
//! Three threads wait through the Linux ABI. The first is woken, the second times out and the third
//! is interrupted by a signal. User memory is borrowed from `kfutex::hosted`; `minimal.rs` shows an
//! `Mm` of its own.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures_executor::LocalPool;
use futures_task::LocalSpawn;
use futures_timer::Delay;
use kfutex::hosted::{Machine, Pages, Space};
use kfutex::linux::{self, Call, Syscall};
use kfutex::{Builder, Clock, Deadline, Futexes, Nanos, Size, Task, TaskId, TaskState, UserAddr};

const WAIT_PRIVATE: usize = 128;
const WAKE_PRIVATE: usize = 129;

#[derive(Clone)]
struct Thread(Arc<ThreadData>);

struct ThreadData {
    id: TaskId,
    space: Space,
    boot: Instant,
    futex: TaskState,
    has_signal: AtomicBool,
    /// The waker of the wait in progress, and the timer for its deadline.
    waiting: Mutex<Option<(Waker, Option<Delay>)>>,
}

impl Thread {
    fn signal(&self) {
        self.0.has_signal.store(true, SeqCst);
        if let Some((waker, _)) = self.0.waiting.lock().unwrap().take() {
            waker.wake();
        }
    }
}

impl Task for Thread {
    type Mm = Pages;

    fn mm(&self) -> &Pages {
        &self.0.space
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

    fn wake_on_interrupt(&self, deadline: Option<Deadline>, waker: &Waker) {
        let timer = deadline.map(|deadline| {
            let left = deadline.time().0.saturating_sub(self.now(deadline.clock()).0);
            // Waking early is harmless, and keeps a far deadline from overflowing the timer.
            let mut timer = Delay::new(Duration::from_nanos(left).min(Duration::from_secs(3600)));
            if Pin::new(&mut timer).poll(&mut Context::from_waker(waker)).is_ready() {
                waker.wake_by_ref();
            }
            timer
        });
        *self.0.waiting.lock().unwrap() = Some((waker.clone(), timer));
    }

    fn signal_pending(&self) -> bool {
        self.0.has_signal.load(SeqCst)
    }
}

struct Kernel {
    futexes: Rc<Futexes<Thread>>,
    pool: LocalPool,
    space: Space,
    boot: Instant,
}

impl Kernel {
    /// Starts a thread whose program makes one `futex` call, and exits.
    fn spawn(&self, id: u64, name: &'static str, registers: [usize; 6]) -> Thread {
        let thread = Thread(Arc::new(ThreadData {
            id: TaskId(id),
            space: self.space.clone(),
            boot: self.boot,
            futex: TaskState::default(),
            has_signal: AtomicBool::new(false),
            waiting: Mutex::new(None),
        }));
        let (futexes, task) = (Rc::clone(&self.futexes), thread.clone());
        let life = async move {
            println!("thread {id} calls {name}");
            let call = Call::new(Syscall::Futex, registers);
            let outcome = linux::syscall_async(&futexes, &task, call).await;
            println!("thread {id}: {name} returned {} ({outcome:?})", outcome.raw());
            futexes.exit(&task);
        };
        self.pool.spawner().spawn_local_obj(Box::pin(life).into()).expect("the pool is alive");
        thread
    }
}

fn main() -> Result<(), kfutex::Error> {
    let mut kernel = Kernel {
        futexes: Rc::new(Builder::new(1).build()?),
        pool: LocalPool::new(),
        space: Machine::new().space(),
        boot: Instant::now(),
    };
    let UserAddr(page) = kernel.space.map(1);
    let (ready, never, timespec) = (page, page + 4, page + 16);
    kernel.space.store(UserAddr(timespec + 8), Size::U64, 20_000_000)?;

    kernel.spawn(1, "FUTEX_WAIT", [ready, WAIT_PRIVATE, 0, 0, 0, 0]);
    kernel.spawn(2, "FUTEX_WAIT for 20 ms", [never, WAIT_PRIVATE, 0, timespec, 0, 0]);
    let third = kernel.spawn(3, "FUTEX_WAIT", [never, WAIT_PRIVATE, 0, 0, 0, 0]);
    kernel.pool.run_until_stalled();

    kernel.space.store(UserAddr(ready), Size::U32, 1)?;
    kernel.spawn(4, "FUTEX_WAKE", [ready, WAKE_PRIVATE, 1, 0, 0, 0]);
    third.signal();
    kernel.pool.run();
    assert!(kernel.futexes.is_idle());
    Ok(())
}
