//! Sequences of Zircon's calls, with any arguments and any memory.
#![no_main]

use kfutex_fuzz::{Config, Step, World, Zircon};

libfuzzer_sys::fuzz_target!(|input: (Config, Vec<(u8, Step<Zircon>)>)| {
    let mut world = World::new(input.0);
    world.play(input.1);
    world.finish();
});
