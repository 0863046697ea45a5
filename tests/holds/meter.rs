//! Counting the steps in each hold: from taking a lock with none held, until none is held again.

use kfutex::field_accesses;

use crate::stage::{Hook, holds_lock, observe};

/// The sizes that are compared.
pub const FEW: usize = 100;
pub const MANY: usize = if cfg!(miri) { 200 } else { 100_000 };

/// The most of each kind of step that any one hold of a call takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Longest {
    /// Locks taken, the first included.
    pub locks: usize,
    /// Calls to the kernel's hooks.
    pub hooks: usize,
    /// Reads and writes of the fields of waiters. No hook sees those, so the library counts them.
    pub fields: usize,
}

/// The calls of one scene, each with its longest hold.
#[derive(Default)]
pub struct Meter(Vec<(&'static str, Longest)>);

impl Meter {
    pub fn measure<R>(&mut self, name: &'static str, call: impl FnOnce() -> R) -> R {
        self.measure_against(name, |_| (), call)
    }

    /// `rival` is shown each hook. What it does on this thread counts as the call's own work.
    pub fn measure_against<R>(
        &mut self,
        name: &'static str,
        mut rival: impl FnMut(Hook),
        call: impl FnOnce() -> R,
    ) -> R {
        let (mut most, mut hold) = (Longest::default(), Longest::default());
        let count = |hook| {
            rival(hook);
            match (hook, holds_lock()) {
                (Hook::Lock(_), false) => {
                    hold = Longest { locks: 1, hooks: 0, fields: field_accesses() }
                }
                (Hook::Lock(_), true) => hold.locks += 1,
                (Hook::Unlocked, false) => {
                    most.locks = most.locks.max(hold.locks);
                    most.hooks = most.hooks.max(hold.hooks);
                    most.fields = most.fields.max(field_accesses() - hold.fields);
                }
                (Hook::Unlocked | Hook::Returned, true) | (_, false) => {}
                (_, true) => hold.hooks += 1,
            }
        };
        let result = observe(count, call);
        assert!(most.locks > 0, "{name} takes no lock");
        self.0.push((name, most));
        result
    }
}

/// Plays `scene` at two sizes, and gives each call's longest hold in both.
fn compare(
    sizes: [usize; 2],
    scene: fn(usize, &mut Meter),
) -> Vec<(&'static str, Longest, Longest)> {
    let [few, many] = sizes.map(|size| {
        let mut meter = Meter::default();
        scene(size, &mut meter);
        meter.0
    });
    assert!(!few.is_empty() && few.len() == many.len());
    let rows: Vec<_> =
        few.into_iter().zip(many).map(|((name, few), (_, many))| (name, few, many)).collect();
    for (name, few, many) in &rows {
        println!("{name}, at {sizes:?}: {few:?}, {many:?}");
    }
    rows
}

/// No hold takes more locks or calls more hooks at the larger size. Waiters are kept in balanced
/// trees, so the field accesses may grow as the depth of one does: 2.5 times from `FEW` to `MANY`,
/// and up to twice that for a red-black tree that leans.
pub fn assert_bounded(sizes: [usize; 2], scene: fn(usize, &mut Meter)) {
    for (name, few, many) in compare(sizes, scene) {
        let is_bounded =
            many.locks <= few.locks && many.hooks <= few.hooks && many.fields <= 5 * few.fields;
        assert!(is_bounded, "{name}: {few:?}, and then {many:?}");
    }
}

/// With twenty times the waiters, each call has a hold that is at least ten times as long.
pub fn assert_linear(scene: fn(usize, &mut Meter)) {
    for (name, few, many) in compare([FEW, 20 * FEW], scene) {
        assert!(many.fields >= 10 * few.fields, "{name}: {few:?}, and then {many:?}");
    }
}
