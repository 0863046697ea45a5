//! A ready [`Mm`](crate::Mm) and [`Task`](crate::Task) on the host's threads, for tests and examples.
//!
//! A [`Machine`] has clocks and tasks. A [`Space`] has pages, which can be shared, read-only or
//! absent. A [`Thread`] is a task that any host thread can act as, and a [`Namespace`] gives
//! tasks numbers of their own.
//!
//! ```
//! use kfutex::hosted::Machine;
//! use kfutex::{Builder, Error, Futexes, Size, Word};
//!
//! let futexes: Futexes<_> = Builder::new(1).build()?;
//! let space = Machine::new().space();
//! let (waiter, waker) = (space.thread(), space.thread());
//! let flag = space.map(1);
//!
//! std::thread::scope(|scope| {
//!     scope.spawn(|| {
//!         let result = futexes.wait(&waiter, Word::private(flag).holds(0), None);
//!         assert!(matches!(result, Ok(()) | Err(Error::Mismatch)));
//!     });
//!     space.store(flag, Size::U32, 1)?;
//!     futexes.wake(&waker, Word::private(flag), 1)
//! })?;
//! # Ok::<(), Error>(())
//! ```

mod clock;
mod machine;
mod memory;
mod pages;
mod parker;
mod thread;

pub use self::machine::{Machine, Space};
pub use self::memory::{Object, PAGE_SIZE};
pub use self::pages::{Pages, Protection};
pub use self::thread::{Namespace, Thread};
