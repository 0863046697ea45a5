//! The models' kernel adds no ordering of its own: each surprise here must stay within reach.

use kfutex::Task;

use crate::explore::Search;
use crate::kernel::{A, B};

#[test]
fn a_load_overtakes_a_store() {
    Search::FULL.expect(&[(0, 0), (0, 1), (1, 0), (1, 1)], |k| {
        let store_and_load = |stored, loaded| {
            k.memory().store(stored, 1);
            k.memory().load(loaded)
        };
        k.race((|| store_and_load(A, B), || store_and_load(B, A)))
    });
}

/// Loom finds the second outcome only through the turnstile.
#[test]
fn a_load_races_with_a_load_and_a_store() {
    Search::FULL.expect(&[0, 1], |k| {
        k.race((|| k.memory().load(A), || k.memory().store(A, k.memory().load(A) + 1))).0
    });
}

#[test]
fn an_unpark_shows_nothing_to_a_running_task() {
    Search::FULL.parking_both_ways().expect(&[[0, 0], [0, 1], [1, 0], [1, 1]], |k| {
        let [task] = &k.tasks([0]);
        let write = || {
            k.memory().store(A, 1);
            task.unpark();
            k.memory().store(B, 1);
        };
        k.race((|| [B, A].map(|addr| k.memory().load(addr)), write)).0
    });
}
