//! What the test programs share.
#![allow(dead_code, reason = "each test program uses a part")]

pub mod abi;
pub mod harness;
mod hook;
pub mod hooked;
pub mod pending;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use kfutex::hosted::{Machine, Space, Thread};
use kfutex::{Builder, Futexes, Priority, Size, UserAddr};

/// Futexes and one process, on a machine whose clocks stand still.
pub struct World {
    pub futexes: Futexes<Thread>,
    pub machine: Machine,
    pub space: Space,
    /// A task that makes the calls that do not block.
    pub main: Thread,
}

impl World {
    pub fn new() -> Self {
        Self::with(Builder::new(1))
    }

    pub fn with(builder: Builder) -> Self {
        let machine = Machine::new();
        machine.freeze();
        let space = machine.space();
        Self { futexes: builder.build().unwrap(), main: space.thread(), machine, space }
    }

    pub fn thread_at(&self, priority: u16) -> Thread {
        let thread = self.space.thread();
        thread.set_priority(Priority(priority));
        thread
    }

    pub fn get(&self, addr: UserAddr) -> u32 {
        self.space.load(addr, Size::U32).unwrap() as u32
    }

    pub fn set(&self, addr: UserAddr, value: u32) {
        self.space.store(addr, Size::U32, value.into()).unwrap();
    }
}

/// A future that the test polls by hand. Like an executor, it polls again only after a wake, so
/// a wait that ends without waking its waker stays pending.
pub struct Job<F> {
    pub future: Pin<Box<F>>,
    woken: Arc<Flag>,
}

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

impl<F: Future> Job<F> {
    pub fn new(future: F) -> Self {
        Self { future: Box::pin(future), woken: Arc::new(Flag(AtomicBool::new(true))) }
    }

    /// Starts `future`, which must go to sleep.
    #[track_caller]
    pub fn asleep(future: F) -> Self {
        let mut job = Self::new(future);
        assert!(job.poll().is_none(), "the call did not wait");
        job
    }

    /// The result, if the future has been woken and is done.
    pub fn poll(&mut self) -> Option<F::Output> {
        if self.woken.0.swap(false, SeqCst) { self.poll_unprompted() } else { None }
    }

    /// Polls a future that waits for nothing but its own wakes, to its end.
    #[track_caller]
    pub fn finish(&mut self) -> F::Output {
        loop {
            assert!(self.is_woken(), "the call sleeps");
            if let Some(output) = self.poll() {
                return output;
            }
        }
    }

    pub fn is_woken(&self) -> bool {
        self.woken.0.load(SeqCst)
    }

    /// Polls whether or not the future has been woken.
    pub fn poll_unprompted(&mut self) -> Option<F::Output> {
        let waker = Waker::from(Arc::clone(&self.woken));
        match self.future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => Some(output),
            Poll::Pending => None,
        }
    }
}

/// Waits for another thread to make `condition` true, and fails if it never does.
#[track_caller]
pub fn until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "the condition never came true");
        std::thread::yield_now();
    }
}
