//! Which call of which hook goes wrong on this thread, and an allocator that obeys.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

/// Each place where the library calls out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hook {
    Allocate,
    SpaceId,
    IsUser,
    Untag,
    Load,
    Exchange,
    FaultIn,
    Backing,
    Policy,
    CloneTask,
    Mm,
    Id,
    State,
    Priority,
    Now,
    Node,
    PreparePark,
    Park,
    CancelPark,
    Unpark,
    WakeOnInterrupt,
    SignalPending,
    Reschedule,
    Find,
    MayInspect,
    SetPriority,
    SetBlockedOn,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    /// The call fails. A `park` fails by returning for no reason.
    FailOnce,
    /// So does every later one. If they are accesses, no fault mends them.
    FailForGood,
    /// An exchange finds that the program has changed the word, and changed it back.
    Race,
    /// The hook does its job, and then panics.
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
    let plan = PLAN.get().filter(|plan| plan.hooks.contains(&hook))?;
    let call = CALLS.replace(CALLS.get() + 1);
    let lasts = plan.harm == Harm::FailForGood;
    (call == plan.position || call > plan.position && lasts).then_some(plan.harm)
}

/// Whether an access has failed for good.
pub fn is_memory_gone() -> bool {
    PLAN.get().is_some_and(|plan| {
        plan.harm == Harm::FailForGood
            && plan.hooks.contains(&Hook::Load)
            && CALLS.get() > plan.position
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
