//! What a kernel implements, and the plain types around that.

mod error;
#[expect(unsafe_code)]
mod lock;
mod mm;
mod parker;
#[cfg_attr(kfutex_loom, expect(unsafe_code))]
pub(crate) mod sync;
mod task;
mod time;
pub(crate) mod unwind;
mod word;

pub(crate) use self::error::valid;
pub use self::error::{Error, Fault, Result};
pub use self::lock::{Critical, CriticalLock, SpinLock};
pub use self::mm::{Access, Backing, Mm, NodeId, ObjectId, SpaceId};
pub use self::parker::Parker;
pub(crate) use self::parker::TaskParker;
pub use self::task::{Inheritance, Priority, Task, TaskId, TaskState};
pub(crate) use self::task::{effective_priority, inherits, is_withdrawn, reports_owners};
pub use self::time::{Clock, Deadline, Nanos};
pub use self::word::{Bitset, Size, UserAddr, Watch, Width, Word};
pub(crate) use self::word::{Hint, lock_bits};
