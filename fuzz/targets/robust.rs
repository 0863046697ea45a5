//! Exits with any memory for robust lists, while other tasks wait.
#![no_main]

use arbitrary::Arbitrary;
use kfutex::{UserAddr, Width};
use kfutex_fuzz::{Config, Linux, Number, Step, WORDS, World};

#[derive(Arbitrary, Debug)]
struct Input {
    config: Config,
    /// The heads of the 64-bit and 32-bit lists, and the child-TID word.
    addresses: [Number; 3],
    memory: [Number; 2 * WORDS],
    waits: [Option<Linux>; 3],
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let mut world = World::new(input.config);
    let halves = (0..).zip(input.memory);
    world.play(halves.map(|(word, value)| (0, Step::<Linux>::StoreHalf { word, value })));
    world.play((1..).zip(input.waits.into_iter().flatten().map(Step::Start)));

    let [wide, narrow, child_tid] = input.addresses.map(|addr| UserAddr(addr.get() as usize));
    let state = world.state(0);
    state.set_robust_list(Width::Bits64, wide);
    state.set_robust_list(Width::Bits32, narrow);
    state.set_clear_child_tid(child_tid);
    world.play::<Linux>([(0, Step::Exit), (1, Step::Poll), (2, Step::Poll), (3, Step::Poll)]);
    world.finish();
});
