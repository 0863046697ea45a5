//! Running every case once for each position of a fault.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use crate::cases::{CASES, Case};
use crate::hooks::{WHILE_FAULTING, WHILE_PARKED};
use crate::plan::{Harm, Hook, Injected, Plan};
use crate::stage::{Snapshot, Stage, Variant};

pub const VARIANTS: &[Variant] = &[
    Variant { is_async: false, is_shared: true, buckets: 8 },
    Variant { is_async: true, is_shared: true, buckets: 1 },
    Variant { is_async: false, is_shared: false, buckets: 1 },
    Variant { is_async: true, is_shared: false, buckets: 8 },
];

/// One run that met its fault.
pub struct Trial<'a> {
    pub case: &'a Case,
    pub stage: &'a Stage,
    /// Nothing, if the call unwound.
    pub result: Option<isize>,
    pub has_slept: bool,
    /// The state before the call, and after one that meets no fault.
    pub before: &'a Snapshot,
    pub clean: &'a Snapshot,
}

impl Trial<'_> {
    pub fn assert_unaffected(&self) {
        assert_eq!(self.result, Some(self.case.result));
        assert_eq!(self.stage.snapshot(), *self.clean);
    }
}

pub struct Sweep {
    pub hooks: &'static [Hook],
    pub harm: Harm,
    pub variants: &'static [Variant],
    /// Runs just before the call. If it returns `false`, the case is left out.
    pub prepare: fn(&Case, &Rc<Stage>) -> bool,
}

impl Sweep {
    pub fn new(hooks: &'static [Hook], harm: Harm) -> Self {
        Self { hooks, harm, variants: VARIANTS, prepare: |_, _| true }
    }

    /// Shows `judge` each trial, and then releases its waiters.
    pub fn run(&self, judge: impl Fn(&Trial<'_>)) {
        let (mut trials, mut failures) = (0, Vec::new());
        for (case, variant) in
            CASES.iter().flat_map(|it| self.variants.iter().map(move |v| (it, v)))
        {
            let position = Cell::new(0);
            let sweep = AssertUnwindSafe(|| self.run_case(case, *variant, &position, &judge));
            if catch_unwind(sweep).is_err() {
                failures.push(format!("{}, {variant:?}, at {}", case.name, position.get()));
            }
            trials += position.get();
        }
        println!("{:?} of {:?}: {trials} positions", self.harm, self.hooks);
        assert!(failures.is_empty(), "{:?} of {:?}: {failures:#?}", self.harm, self.hooks);
        assert!(trials > 0, "no case calls {:?}", self.hooks);
    }

    fn run_case(
        &self,
        case: &Case,
        variant: Variant,
        position: &Cell<usize>,
        judge: impl Fn(&Trial<'_>),
    ) {
        // A snapshot runs the tasks that have been woken, so this one has a stage of its own.
        let before = &arrange(case, variant).snapshot();
        let stage = arrange(case, variant);
        assert_eq!((case.act)(&stage), case.result, "without a fault");
        let clean = &stage.snapshot();
        loop {
            let stage = &arrange(case, variant);
            if !(self.prepare)(case, stage) {
                return;
            }
            let act = || catch_unwind(AssertUnwindSafe(|| (case.act)(stage)));
            let plan = Plan { hooks: self.hooks, harm: self.harm, position: position.get() };
            let (result, has_met_fault) = plan.apply(act);
            let has_slept = case.meanwhile.is_some() && WHILE_PARKED.take().is_none();
            WHILE_FAULTING.take();
            if !has_met_fault {
                return;
            }
            let result =
                result.map_err(|panic| panic.is::<Injected>() || resume_unwind(panic)).ok();
            judge(&Trial { case, stage, result, has_slept, before, clean });
            stage.release_everyone();
            position.set(position.get() + 1);
        }
    }
}

fn arrange(case: &Case, variant: Variant) -> Rc<Stage> {
    let stage = Rc::new(Stage::new(variant));
    (case.arrange)(&stage);
    let seen = Rc::clone(&stage);
    WHILE_PARKED.set(case.meanwhile.map(|meanwhile| Box::new(move || meanwhile(&seen)) as _));
    stage
}
