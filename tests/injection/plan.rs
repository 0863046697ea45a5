//! Which call of which hook goes wrong on this thread, and an allocator that obeys.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::mem::discriminant;

use kfutex::{Size, TaskId, UserAddr};

pub use crate::support::hooked::Hook;

// A plan names a hook whatever its arguments are.
pub const LOAD: Hook = Hook::Load(UserAddr(0), Size::U32);
pub const EXCHANGE: Hook = Hook::Exchange(UserAddr(0), Size::U32);
pub const PARK: Hook = Hook::Park(None);
pub const UNPARK: Hook = Hook::Unpark(TaskId(0));
pub const SET_PRIORITY: Hook = Hook::Priority(TaskId(0), 0);
pub const SET_BLOCKED_ON: Hook = Hook::BlockedOn(TaskId(0), None);
pub const TAKE_LOCK: Hook = Hook::Lock(0);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    /// The call fails. A `park` fails by returning for no reason.
    FailOnce,
    /// So does every later one. If they are accesses, no fault mends them.
    FailForGood,
    /// An exchange finds that the program has changed the word, and changed it back.
    Race,
    /// The hook does its job, and then panics. A `lock` or an exchange panics in place of its job.
    Panic,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub hooks: &'static [Hook],
    pub harm: Harm,
    /// How many calls of those hooks go well first.
    pub position: usize,
}

/// What an injected panic carries.
pub struct Injected;

thread_local! {
    static PLAN: Cell<Option<Plan>> = const { Cell::new(None) };
    static CALLS: Cell<usize> = const { Cell::new(0) };
    /// The blocks that this thread has allocated, less those that it has freed.
    pub static LIVE_BLOCKS: Cell<isize> = const { Cell::new(0) };
}

impl Plan {
    /// Runs `work` under the plan. Also returns whether it came as far as the position.
    pub fn apply<R>(self, work: impl FnOnce() -> R) -> (R, bool) {
        CALLS.set(0);
        (under(Some(self), work), CALLS.get() > self.position)
    }
}

/// Runs `work` with nothing going wrong, and nothing counted.
pub fn unharmed<R>(work: impl FnOnce() -> R) -> R {
    under(None, work)
}

fn under<R>(plan: Option<Plan>, work: impl FnOnce() -> R) -> R {
    struct Restore(Option<Plan>);

    impl Drop for Restore {
        fn drop(&mut self) {
            PLAN.set(self.0);
        }
    }

    let _restore = Restore(PLAN.replace(plan));
    work()
}

/// Counts a call of `hook`, and says what goes wrong with it.
pub fn harm_to(hook: Hook) -> Option<Harm> {
    let is_this = |planned: &Hook| discriminant(planned) == discriminant(&hook);
    let plan = PLAN.get().filter(|plan| plan.hooks.iter().any(is_this))?;
    let call = CALLS.replace(CALLS.get() + 1);
    let lasts = plan.harm == Harm::FailForGood;
    (call == plan.position || call > plan.position && lasts).then_some(plan.harm)
}

/// Whether an access has failed for good.
pub fn is_memory_gone() -> bool {
    PLAN.get().is_some_and(|plan| {
        plan.harm == Harm::FailForGood && plan.hooks.contains(&LOAD) && CALLS.get() > plan.position
    })
}

struct Failing;

#[global_allocator]
static ALLOCATOR: Failing = Failing;

// SAFETY: both methods forward to the system's allocator, or report that there is no memory.
unsafe impl GlobalAlloc for Failing {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if harm_to(Hook::Allocate).is_some() {
            return std::ptr::null_mut();
        }
        LIVE_BLOCKS.set(LIVE_BLOCKS.get() + 1);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BLOCKS.set(LIVE_BLOCKS.get() - 1);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}
