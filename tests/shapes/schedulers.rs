//! The ways in which kernels put a task to sleep.

use std::sync::{Condvar, Mutex};
use std::task::Waker;
use std::time::Duration;

pub trait Scheduler: Send + Sync + 'static {
    fn prepare(&self) {}
    fn cancel(&self) {}
    fn park(&self, timeout: Option<Duration>);
    fn unpark(&self);
}

/// A flag that a host thread can sleep on.
#[derive(Default)]
struct Flag(Mutex<bool>, Condvar);

impl Flag {
    fn swap(&self, value: bool) -> bool {
        let old = std::mem::replace(&mut *self.0.lock().unwrap(), value);
        self.1.notify_one();
        old
    }

    /// Sleeps while the flag is `value`, and leaves it false.
    fn sleep_while(&self, value: bool, timeout: Option<Duration>) {
        let limit = timeout.unwrap_or(Duration::from_secs(60));
        let flag = self.0.lock().unwrap();
        let (mut flag, wait) = self.1.wait_timeout_while(flag, limit, |f| *f == value).unwrap();
        *flag = false;
        drop(flag);
        assert!(timeout.is_some() || !wait.timed_out(), "a wake-up was lost");
    }
}

/// An unpark leaves a token, and the next park takes it.
#[derive(Default)]
pub struct StickyToken(Flag);

impl Scheduler for StickyToken {
    fn park(&self, timeout: Option<Duration>) {
        self.0.sleep_while(false, timeout);
    }

    fn unpark(&self) {
        self.0.swap(true);
    }
}

/// A task marks itself blocked, and later switches away if the mark is still there. An unpark of
/// a task with no mark does nothing at all.
#[derive(Default)]
pub struct MarkThenSwitch(Flag);

impl Scheduler for MarkThenSwitch {
    fn prepare(&self) {
        assert!(!self.0.swap(true), "the last mark was neither slept on nor taken back");
    }

    fn cancel(&self) {
        self.0.swap(false);
    }

    fn park(&self, timeout: Option<Duration>) {
        self.0.sleep_while(true, timeout);
    }

    fn unpark(&self) {
        self.0.swap(false);
    }
}

/// The task has no way to park of its own. Whatever it sleeps in leaves a waker here, for a signal
/// to wake.
#[derive(Default)]
pub struct SignalledWaker(Mutex<Option<Waker>>);

impl SignalledWaker {
    pub fn wake_on_signal(&self, waker: Option<&Waker>) {
        *self.0.lock().unwrap() = waker.cloned();
    }
}

impl Scheduler for SignalledWaker {
    fn park(&self, _: Option<Duration>) {
        unreachable!("this task sleeps elsewhere");
    }

    fn unpark(&self) {
        self.0.lock().unwrap().iter().for_each(Waker::wake_by_ref);
    }
}
