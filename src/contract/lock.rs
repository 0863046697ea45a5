//! The locks that come with the library.

use core::cell::UnsafeCell;
use core::fmt;
use core::mem::MaybeUninit;

use lock_api::{GuardNoSend, GuardSend, RawMutex};

/// The default lock: it spins, and leaves interrupts and preemption as they are.
///
/// A kernel that can be preempted, or that wakes futexes from interrupts, uses a
/// [`CriticalLock`], or passes its own [`RawMutex`] to [`Futexes`](crate::Futexes).
#[derive(Debug)]
pub struct SpinLock(spin::mutex::SpinMutex<()>);

// SAFETY: every method forwards to spin's implementation of the same trait.
unsafe impl RawMutex for SpinLock {
    const INIT: Self = Self(RawMutex::INIT);

    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        RawMutex::lock(&self.0);
    }

    #[inline]
    fn try_lock(&self) -> bool {
        RawMutex::try_lock(&self.0)
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller holds this lock, and so the inner one.
        unsafe { RawMutex::unlock(&self.0) }
    }
}

/// A kernel's way to turn interrupts or preemption off for a while.
///
/// ```
/// use kfutex::{Critical, CriticalLock, Futexes};
///
/// # struct IrqGuard;
/// # fn disable_interrupts() -> IrqGuard { IrqGuard }
/// struct NoInterrupts;
///
/// impl Critical for NoInterrupts {
///     type Guard = IrqGuard;
///     fn enter() -> IrqGuard {
///         disable_interrupts()
///     }
/// }
///
/// type KernelFutexes<T> = Futexes<T, CriticalLock<NoInterrupts>>;
/// ```
pub trait Critical {
    /// Restores what [`enter`](Self::enter) found, when it is dropped. It is dropped by the thread
    /// that made it, and nested guards are dropped innermost first.
    type Guard;

    /// Turns interrupts or preemption off on this CPU. They may be off already.
    fn enter() -> Self::Guard;
}

/// A spin lock that is taken and held inside the critical section `C`.
pub struct CriticalLock<C: Critical> {
    spin: SpinLock,
    /// The holder's guard, while the lock is held.
    guard: UnsafeCell<MaybeUninit<C::Guard>>,
}

// SAFETY: only the holder touches the guard, and `GuardNoSend` keeps a holder on its thread.
unsafe impl<C: Critical> Sync for CriticalLock<C> {}
// SAFETY: a lock that is moved while held never drops or hands out its guard.
unsafe impl<C: Critical> Send for CriticalLock<C> {}

impl<C: Critical> CriticalLock<C> {
    /// Enters the critical section, and stays in it if `take` gets the spin lock.
    #[inline]
    fn acquire(&self, take: impl FnOnce(&SpinLock) -> bool) -> bool {
        let guard = C::enter();
        let is_taken = take(&self.spin);
        if is_taken {
            // SAFETY: the spin lock is held, so nobody else touches the cell.
            unsafe { (*self.guard.get()).write(guard) };
        }
        is_taken
    }
}

// SAFETY: whoever holds this lock holds the spin lock inside it.
unsafe impl<C: Critical> RawMutex for CriticalLock<C> {
    const INIT: Self = Self { spin: SpinLock::INIT, guard: UnsafeCell::new(MaybeUninit::uninit()) };

    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock(&self) {
        self.acquire(|spin| {
            spin.lock();
            true
        });
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.acquire(SpinLock::try_lock)
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller holds this lock, so `acquire` wrote the guard on this thread.
        unsafe {
            let _guard = (*self.guard.get()).assume_init_read();
            self.spin.unlock();
        }
    }
}

impl<C: Critical> fmt::Debug for CriticalLock<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CriticalLock").finish_non_exhaustive()
    }
}
