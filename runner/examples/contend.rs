//! An ordinary threaded program to try the runner on: four threads take turns.

use std::sync::{Condvar, Mutex};
use std::thread;

const THREADS: u32 = 4;
const ROUNDS: u32 = 1000;

fn main() {
    let (turn, changed) = (&Mutex::new(0), &Condvar::new());
    thread::scope(|scope| {
        for seat in 0..THREADS {
            scope.spawn(move || {
                for _ in 0..ROUNDS {
                    let is_not_mine = |turn: &mut u32| *turn % THREADS != seat;
                    *changed.wait_while(turn.lock().unwrap(), is_not_mine).unwrap() += 1;
                    changed.notify_all();
                }
            });
        }
    });
    println!("{THREADS} threads took {} turns", turn.lock().unwrap());
}
