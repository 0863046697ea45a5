//! Sequences of Linux's calls, with any arguments and any memory.
#![no_main]

use kfutex_fuzz::{Config, Linux, Step, World};

libfuzzer_sys::fuzz_target!(|input: (Config, Vec<(u8, Step<Linux>)>)| {
    let mut world = World::new(input.0);
    world.play(input.1);
    world.finish();
});
