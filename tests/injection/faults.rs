//! Hooks that fail, and memory that changes under a call.

use std::cell::Cell;
use std::rc::Rc;

use kfutex::hosted::Object;
use kfutex::zircon::Status;

use crate::cases::{Abi, Case};
use crate::hooks::{WHILE_FAULTING, WHILE_PARKED};
use crate::plan::{EXCHANGE, Harm, Hook, LOAD, PARK};
use crate::stage::{ACTOR, LOCK, Stage, WORDS};
use crate::support::abi::{EFAULT, ENOMEM};
use crate::sweep::{Sweep, Trial};

const ACCESSES: &[Hook] = &[LOAD, EXCHANGE];

/// The call gave `errno`, did not take the lock, and if it never slept, left the others alone.
fn assert_refused(trial: &Trial<'_>, errno: isize) {
    let Trial { case, stage, before, .. } = trial;
    let expected = match case.abi {
        Abi::Linux => -errno,
        // The first cannot write its result. The others cannot read a word that is mapped.
        Abi::Zircon if case.name == "Zircon get_owner" => Status::INVALID_ARGS.0 as isize,
        Abi::Zircon => Status::ACCESS_DENIED.0 as isize,
        Abi::Kernel => 0,
    };
    assert_eq!(trial.result, Some(expected));
    stage.assert_consistent();
    if case.abi == Abi::Kernel {
        return;
    }
    let after = stage.snapshot();
    assert!(!stage.owns(ACTOR, LOCK) || after.memory[4] == before.memory[4]);
    if !trial.has_slept {
        assert_eq!((&after.sleepers, &after.tasks), (&before.sleepers, &before.tasks));
    }
}

#[test]
fn an_access_that_fails_once_changes_nothing() {
    Sweep::new(ACCESSES, Harm::FailOnce).run(|trial| trial.assert_unaffected());
}

#[test]
fn an_exchange_that_loses_a_race_changes_nothing() {
    Sweep::new(&[EXCHANGE], Harm::Race).run(|trial| trial.assert_unaffected());
}

#[test]
fn an_access_that_fails_for_good_is_a_fault() {
    Sweep::new(ACCESSES, Harm::FailForGood).run(|trial| assert_refused(trial, EFAULT));
}

#[test]
fn a_key_lookup_that_fails_for_good_is_a_fault() {
    Sweep::new(&[Hook::Backing], Harm::FailForGood).run(|trial| assert_refused(trial, EFAULT));
}

/// To a call that only reads, one failed lookup looks like a read-only mapping, which will do.
#[test]
fn a_key_lookup_that_fails_once_is_a_fault_or_changes_nothing() {
    let refusals = Cell::new(0);
    Sweep::new(&[Hook::Backing], Harm::FailOnce).run(|trial| {
        if trial.result == Some(-EFAULT) {
            assert_refused(trial, EFAULT);
            refusals.set(refusals.get() + 1);
        } else {
            trial.assert_unaffected();
        }
    });
    assert!(refusals.get() > 0);
}

#[test]
fn only_a_long_waitv_allocates_and_it_fails_cleanly() {
    Sweep::new(&[Hook::Allocate], Harm::FailForGood).run(|trial| {
        assert_eq!(trial.case.name, "waitv of four");
        assert_refused(trial, ENOMEM);
    });
}

#[test]
fn a_spurious_unpark_changes_nothing() {
    Sweep::new(&[PARK], Harm::FailOnce).run(|trial| trial.assert_unaffected());
}

/// The call starts on a copy of the words, in an object that nobody waits on. Its fault brings the
/// real one back, so a key from before the fault misses the waiters.
#[test]
fn a_remap_during_a_fault_takes_effect() {
    thread_local! {
        /// The call had slept on the copy, and was rightly served there.
        static IS_LATE: Cell<bool> = const { Cell::new(false) };
    }

    fn start_on_a_copy(case: &Case, stage: &Rc<Stage>) -> bool {
        let (words, stage) = (stage.read_words(), Rc::clone(stage));
        stage.space.map_object_at(WORDS, &Object::new(1));
        stage.write(WORDS, &words);
        let sleeps = case.meanwhile.is_some();
        WHILE_FAULTING.set(Some(Box::new(move || {
            stage.space.map_object_at(WORDS, &stage.object);
            IS_LATE.set(sleeps && WHILE_PARKED.with_borrow(Option::is_none));
        })));
        // These make several changes, and those before the fault are the copy's.
        case.abi != Abi::Kernel && case.name != "robust unlock"
    }
    let sweep = Sweep { prepare: start_on_a_copy, ..Sweep::new(ACCESSES, Harm::FailOnce) };
    sweep.run(|trial| match IS_LATE.get() {
        true => trial.stage.assert_consistent(),
        false => trial.assert_unaffected(),
    });
}
