//! A call that may sleep, made in either form and watched the same way.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use super::{Actor, Form, Stage, Subsystem};
use crate::support::{Job, until};

type Boxed<'a, O> = Pin<Box<dyn Future<Output = O> + Send + 'a>>;

/// A call that has started. Dropping it ends the call.
pub struct Sleeper<O> {
    pub task: Actor,
    run: Mutex<Run<O>>,
}

enum Run<O> {
    Async(Job<Boxed<'static, O>>),
    Blocking(Option<JoinHandle<O>>),
    Done(O),
}

impl Stage {
    /// Starts whichever form of a call the stage plays, and lets it run until it sleeps or ends.
    pub fn start<O: Copy + Debug + Send + 'static>(
        &self,
        task: &Actor,
        blocking: impl FnOnce(&Subsystem, &Actor) -> O + Send + 'static,
        future: impl for<'a> FnOnce(&'a Subsystem, &'a Actor) -> Boxed<'a, O> + Send + 'static,
    ) -> Sleeper<O> {
        let (futexes, caller) = (Arc::clone(&self.futexes), task.clone());
        let run = match self.form {
            Form::Async => {
                Run::Async(Job::new(Box::pin(async move { future(&futexes, &caller).await })))
            }
            Form::Blocking => {
                Run::Blocking(Some(std::thread::spawn(move || blocking(&futexes, &caller))))
            }
        };
        let sleeper = Sleeper { task: task.clone(), run: run.into() };
        sleeper.result();
        sleeper
    }

    pub(super) fn finished<O>(&self, result: O) -> Sleeper<O> {
        Sleeper { task: self.main.clone(), run: Run::Done(result).into() }
    }
}

impl<O: Copy + Debug> Sleeper<O> {
    /// Lets the call run as far as it can, and gives its result unless it sleeps.
    pub fn result(&self) -> Option<O> {
        let mut run = self.run.lock().unwrap();
        let result = match &mut *run {
            Run::Async(job) => job.poll()?,
            Run::Blocking(thread) => {
                until(|| thread.as_ref().unwrap().is_finished() || self.task.is_parked());
                thread.take_if(|thread| thread.is_finished())?.join().unwrap()
            }
            Run::Done(result) => *result,
        };
        *run = Run::Done(result);
        Some(result)
    }

    #[track_caller]
    pub fn asleep(self) -> Self {
        if let Some(result) = self.result() {
            panic!("the call ended with {result:?}");
        }
        self
    }

    pub fn is_asleep(&self) -> bool {
        self.result().is_none()
    }

    #[track_caller]
    pub fn end(&self) -> O {
        self.result().expect("the call still sleeps")
    }

    /// The result after a signal, which is then taken away.
    #[track_caller]
    pub fn interrupt(&self) -> O {
        self.task.signal();
        let result = self.end();
        self.task.clear_signal();
        result
    }
}

impl<O> Drop for Sleeper<O> {
    fn drop(&mut self) {
        if let Ok(Run::Blocking(thread)) = self.run.get_mut()
            && let Some(thread) = thread.take()
            && !std::thread::panicking()
        {
            self.task.signal();
            until(|| thread.is_finished());
            thread.join().unwrap();
            self.task.clear_signal();
        }
    }
}

/// The positions of the calls that have ended.
pub fn ended<O: Copy + Debug>(sleepers: &[Sleeper<O>]) -> Vec<usize> {
    (0..sleepers.len()).filter(|&index| !sleepers[index].is_asleep()).collect()
}

/// The order in which the calls that still sleep end, when each `step` must end exactly one.
#[track_caller]
pub fn order<O: Copy + Debug>(sleepers: &[Sleeper<O>], mut step: impl FnMut()) -> Vec<usize> {
    let mut order = ended(sleepers);
    let before = order.len();
    while order.len() < sleepers.len() {
        step();
        let new: Vec<_> = ended(sleepers).into_iter().filter(|at| !order.contains(at)).collect();
        assert_eq!(new.len(), 1, "one step ended {new:?}, after {order:?}");
        order.extend(new);
    }
    order.split_off(before)
}
