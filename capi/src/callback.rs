//! A wait that calls back: a future in the kernel's memory, and a waker that ends it.
//!
//! A wake can still hold the waker after the wait has seen that it was woken. The callback may free
//! the waiter, so it runs only when the last user of the waiter lets go: a waker, or a call here.

use core::ffi::{c_int, c_void};
use core::mem::ManuallyDrop;
use core::pin::Pin;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};

use kfutex::{Cancel, Error, Result};

use crate::abi::{kfutex_callback, kfutex_task, kfutex_waiter};
use crate::init::enter;
use crate::status::{checked, status};
use crate::thread::Lent;
use crate::wait::word;

type Wait = dyn Cancel<Output = Result<()>>;

// The bits of `Head::state`. Every change is `AcqRel`, and pairs with the one before.
/// The wait is queued, so others may touch the future.
const STARTED: u32 = 1;
/// A wake or a cancel wants the wait ended. Whoever sets this after `STARTED` ends it.
const ENDING: u32 = 2;
/// One user of the waiter. They are counted from this bit up.
const USER: u32 = 4;

/// The start of a `kfutex_waiter`.
struct Head {
    state: AtomicU32,
    callback: unsafe extern "C" fn(*mut c_void),
    context: *mut c_void,
    /// The future borrows this.
    thread: Lent,
    wait: NonNull<Wait>,
}

#[repr(C)]
struct Waiter<F> {
    head: Head,
    future: F,
}

/// One counted user of a waiter, which the kernel keeps alive until there is none.
struct User(NonNull<Head>);

impl User {
    fn state(&self) -> &AtomicU32 {
        // SAFETY: the waiter has a user.
        unsafe { &self.0.as_ref().state }
    }

    /// Polls until the wait is over, or is queued and left to the wakers.
    ///
    /// # Safety
    ///
    /// This is the waiter's first user, and the future has not been polled.
    unsafe fn start(&self) -> Result<()> {
        // SAFETY: the waker borrows this user's count, and is not dropped.
        let waker = ManuallyDrop::new(unsafe { Waker::new(self.0.as_ptr().cast(), &WAKER) });
        loop {
            // SAFETY: without `STARTED`, nobody else touches the future, which stays where it is.
            unsafe {
                let wait = Pin::new_unchecked({ self.0.as_ref().wait }.as_mut());
                if let Poll::Ready(result) = wait.poll(&mut Context::from_waker(&waker)) {
                    return self.end(Some(result));
                }
            }
            // A future that keeps meeting faults wakes itself, and is not queued yet.
            let next = |bits| if bits & ENDING == 0 { bits | STARTED } else { bits & !ENDING };
            if self.state().update(AcqRel, Acquire, next) & ENDING == 0 {
                return Ok(());
            }
        }
    }

    /// Drops the future, after cancelling it unless it has given its `result`.
    ///
    /// # Safety
    ///
    /// The future has not been dropped, and nobody else touches it.
    unsafe fn end(&self, result: Option<Result<()>>) -> Result<()> {
        // SAFETY: the caller's promise. The future was pinned where it lies.
        unsafe {
            let mut wait = self.0.as_ref().wait;
            let result = result.unwrap_or_else(|| Pin::new_unchecked(wait.as_mut()).cancel());
            wait.drop_in_place();
            result
        }
    }

    /// Leaves without the callback if the wait took no wake, and so left no waker behind.
    fn leave(self, result: Result<()>) -> Result<()> {
        if result.is_ok() || self.state().load(Acquire) / USER > 1 {
            return Ok(());
        }
        ManuallyDrop::new(self).state().fetch_sub(USER, AcqRel);
        result
    }

    /// # Safety
    ///
    /// `waker` is the data of a waker made from [`WAKER`], whose count this takes over.
    unsafe fn of(waker: *const ()) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { NonNull::new_unchecked(waker.cast_mut().cast()) })
    }

    fn wake(&self) {
        if self.state().fetch_or(ENDING, AcqRel) & (STARTED | ENDING) == STARTED {
            // SAFETY: this user set `ENDING` after the start. The callback is due in any case.
            let _ = unsafe { self.end(None) };
        }
    }
}

impl Drop for User {
    fn drop(&mut self) {
        if self.state().fetch_sub(USER, AcqRel) / USER == 1 {
            // SAFETY: the waiter is alive until the callback, which is the last use of it.
            unsafe {
                let Head { callback, context, .. } = *self.0.as_ptr();
                callback(context);
            }
        }
    }
}

// SAFETY (all four): each waker is one user.
static WAKER: RawWakerVTable = RawWakerVTable::new(
    |waker| {
        ManuallyDrop::new(unsafe { User::of(waker) }).state().fetch_add(USER, AcqRel);
        RawWaker::new(waker, &WAKER)
    },
    |waker| unsafe { User::of(waker) }.wake(),
    |waker| ManuallyDrop::new(unsafe { User::of(waker) }).wake(),
    |waker| drop(unsafe { User::of(waker) }),
);

/// Puts `future` after the head of `waiter`.
///
/// # Safety
///
/// `waiter` points to a `kfutex_waiter` that holds no future.
unsafe fn place<F>(waiter: NonNull<kfutex_waiter>, future: F) -> NonNull<F> {
    const {
        assert!(size_of::<Waiter<F>>() <= size_of::<kfutex_waiter>());
        assert!(align_of::<Waiter<F>>() <= align_of::<kfutex_waiter>());
    }
    // SAFETY: the future fits, as asserted.
    unsafe {
        let place = waiter.byte_add(core::mem::offset_of!(Waiter<F>, future)).cast();
        place.write(future);
        place
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_wait_start(
    waiter: *mut kfutex_waiter,
    task: *mut kfutex_task,
    addr: usize,
    expected: u32,
    flags: u32,
    woken: kfutex_callback,
    context: *mut c_void,
) -> c_int {
    status(|| {
        // SAFETY: the kernel lends the task until the wait is over.
        let (futexes, thread) = unsafe { enter(task) }?;
        let (waiter, callback) = (checked(waiter)?, woken.ok_or(Error::Invalid)?);
        let (head, watch) = (waiter.cast::<Head>(), word(addr, flags)?.holds(expected.into()));
        // SAFETY: the waiter is this call's alone until it starts, and stays where it is until the
        // wait is over.
        let (user, result) = unsafe {
            let lent = &raw mut (*head.as_ptr()).thread;
            lent.write(thread);
            let wait: NonNull<Wait> = place(waiter, futexes.wait_async(&*lent, watch, None));
            (&raw mut (*head.as_ptr()).state).write(USER.into());
            (&raw mut (*head.as_ptr()).callback).write(callback);
            (&raw mut (*head.as_ptr()).context).write(context);
            (&raw mut (*head.as_ptr()).wait).write(wait);
            let user = User(head);
            let result = user.start();
            (user, result)
        };
        user.leave(result)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_wait_cancel(waiter: *mut kfutex_waiter) -> c_int {
    status(|| {
        let head = checked(waiter)?.cast::<Head>();
        // SAFETY: the waiter outlives this call. Its state is the one field that is always valid.
        let state = unsafe { &(*head.as_ptr()).state };
        // While the wait goes on, its waker is a user, so the callback cannot have run.
        let claim = |bits| (bits & (STARTED | ENDING) == STARTED).then(|| (bits | ENDING) + USER);
        state.try_update(AcqRel, Acquire, claim).map_err(|_| Error::Mismatch)?;
        let user = User(head);
        // SAFETY: this call set `ENDING` after the start.
        let result = unsafe { user.end(None) };
        if user.leave(result).is_ok() { Err(Error::Mismatch) } else { Ok(()) }
    })
}
