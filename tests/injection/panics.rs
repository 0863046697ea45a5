//! Each hook panics once, at each position.

use std::rc::Rc;

use crate::cases::Case;
use crate::plan::*;
use crate::stage::{Stage, TIMEOUT, WORDS};
use crate::sweep::{Sweep, VARIANTS};

fn sweep(hooks: &'static [Hook]) {
    for hooks in hooks.chunks(1) {
        let prepare = if hooks == [Hook::FaultIn] { evict } else { |_: &_, _: &_| true };
        let sweep = Sweep { variants: &VARIANTS[..2], prepare, ..Sweep::new(hooks, Harm::Panic) };
        sweep.run(|trial| {
            assert_eq!(trial.result, None, "the panic was swallowed");
            trial.stage.assert_consistent();
        });
    }
}

fn evict(_: &Case, stage: &Rc<Stage>) -> bool {
    stage.space.evict(WORDS);
    stage.space.evict(TIMEOUT);
    true
}

#[test]
fn in_memory_hooks() {
    use Hook::*;
    sweep(&[SpaceId, IsUser, Untag, LOAD, EXCHANGE, FaultIn, Backing, Policy, Mm]);
}

#[test]
fn in_scheduler_hooks() {
    use Hook::*;
    sweep(&[Now, Node, PreparePark, PARK, CancelPark, UNPARK, WakeOnInterrupt, SignalPending]);
    sweep(&[Reschedule, Find, MayBoost, MayInspect, BasePriority, LendMemory]);
}

#[test]
fn in_the_preemption_hooks() {
    sweep(&[Hook::DisablePreemption, Hook::EnablePreemption]);
}

#[test]
fn in_an_unlock() {
    sweep(&[Hook::Unlocked]);
}

#[test]
fn in_a_lock() {
    sweep(&[TAKE_LOCK]);
}

#[test]
fn in_priority_reports() {
    sweep(&[SET_PRIORITY]);
}

#[test]
fn in_owner_reports() {
    sweep(&[SET_BLOCKED_ON]);
}

/// These are called in the middle of edits to the graph. A panic in one can cost a futex its owner,
/// so its waiters may have to give up. They can, and then nothing is left queued or locked.
#[test]
fn in_the_accessors_of_a_task() {
    for hooks in [&[Hook::Id], &[Hook::State], &[Hook::Clone], &[Hook::Tid]] {
        let sweep = Sweep { variants: &VARIANTS[..2], ..Sweep::new(hooks, Harm::Panic) };
        sweep.run(|trial| {
            assert_eq!(trial.result, None, "the panic was swallowed");
            trial.stage.give_up();
        });
    }
}
