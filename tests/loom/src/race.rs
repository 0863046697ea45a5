//! Scoped loom threads that start together and add no ordering until all have ended.

use std::mem;
use std::sync::{Arc, Mutex};

use loom::thread::{self, Thread};

/// In words. Loom's default is too small for a build without optimisation.
const STACK: usize = 1 << 14;

type Racer<'a> = Box<dyn FnOnce() + Send + 'a>;

/// A tuple of closures.
pub trait Racers {
    type Results;

    /// Runs each on a thread of its own. Only this part of a model is explored.
    fn run(self) -> Self::Results;
}

macro_rules! racers {
    ($($closure:ident $result:ident $index:tt),+) => {
        impl<$($closure: FnOnce() -> $result + Send, $result: Send),+> Racers for ($($closure,)+) {
            type Results = ($($result,)+);

            fn run(self) -> Self::Results {
                let mut results = ($(None::<$result>,)+);
                run_all(vec![$(Box::new(|| results.$index = Some(self.$index()))),+]);
                ($(results.$index.unwrap(),)+)
            }
        }
    };
}

racers!(F0 R0 0, F1 R1 1);
racers!(F0 R0 0, F1 R1 1, F2 R2 2);
racers!(F0 R0 0, F1 R1 1, F2 R2 2, F3 R3 3);

fn run_all(racers: Vec<Racer<'_>>) {
    let line = Arc::new(FinishLine { everyone: racers.len() + 1, arrived: Mutex::default() });
    let spawn = |racer| {
        // SAFETY: the thread is joined below, and a panic ends the process.
        let racer = unsafe { mem::transmute::<Racer<'_>, Racer<'static>>(racer) };
        let line = Arc::clone(&line);
        thread::Builder::new().stack_size(STACK).spawn(move || {
            racer();
            line.wait();
        })
    };
    let threads: Vec<_> = racers.into_iter().map(spawn).collect();
    loom::explore();
    line.wait();
    threads.into_iter().for_each(|thread| thread.unwrap().join().unwrap());
}

/// A barrier that loom cannot see, so that it spends no schedules on the order of the joins.
struct FinishLine {
    everyone: usize,
    arrived: Mutex<Vec<Thread>>,
}

impl FinishLine {
    fn wait(&self) {
        let mut arrived = self.arrived.lock().unwrap();
        if arrived.len() + 1 < self.everyone {
            arrived.push(thread::current());
            drop(arrived);
            thread::park();
        } else {
            loom::stop_exploring();
            arrived.iter().for_each(Thread::unpark);
        }
    }
}
