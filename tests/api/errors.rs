//! How errors read, and what a kernel gets for the parts that it leaves out.

use std::collections::BTreeSet;

use kfutex::hosted::{Machine, Pages, Thread};
use kfutex::zircon::{self, Owner, Status};
use kfutex::{
    Builder, Clock, Deadline, Error, Fault, Futexes, Nanos, Task, TaskId, TaskState, Word, linux,
};

use crate::stage::futex;
use crate::support::abi::*;

#[test]
fn each_error_has_its_linux_number_and_a_message_of_its_own() {
    let errors = [
        (Error::Mismatch, EAGAIN),
        (Error::Busy, EAGAIN),
        (Error::TimedOut, ETIMEDOUT),
        (Error::Interrupted, EINTR),
        (Error::Fault, EFAULT),
        (Error::Invalid, EINVAL),
        (Error::NoMemory, ENOMEM),
        (Error::Unsupported, ENOSYS),
        (Error::Deadlock, EDEADLK),
        (Error::Denied, EPERM),
        (Error::NoSuchTask, ESRCH),
    ];
    for (error, number) in errors {
        assert_eq!((error.errno() as isize, linux::Outcome::Error(error).raw()), (number, -number));
    }
    let messages = BTreeSet::from(errors.map(|(error, _)| error.to_string()));
    assert_eq!(messages.len(), errors.len());
    assert!(messages.contains("the deadline passed"));
}

#[test]
fn a_fault_is_an_error() {
    assert_eq!(Error::from(Fault), Error::Fault);
    assert_eq!(Box::<dyn std::error::Error>::from(Fault).to_string(), Error::Fault.to_string());
}

#[test]
fn debug_output_keeps_the_hash_seed_secret() {
    let debug = |seed| {
        let builder = Builder::new(seed);
        format!("{builder:?} {:?}", builder.build::<Thread, kfutex::SpinLock>().unwrap())
    };
    assert_eq!(debug(1), debug(2));
}

/// A task with the required hooks only.
#[derive(Clone)]
struct Minimal(Thread);

impl Task for Minimal {
    type Mm = Pages;

    fn mm(&self) -> &Pages {
        self.0.mm()
    }

    fn id(&self) -> TaskId {
        self.0.id()
    }

    fn state(&self) -> &TaskState {
        self.0.state()
    }

    fn now(&self, clock: Clock) -> Nanos {
        self.0.now(clock)
    }

    fn park(&self, deadline: Option<Deadline>) {
        self.0.park(deadline);
    }

    fn unpark(&self) {
        self.0.unpark();
    }
}

#[test]
fn without_inheritance_the_pi_and_zircon_calls_are_unsupported() {
    let futexes: &Futexes<Minimal> = &Builder::new(1).build().unwrap();
    let space = Machine::new().space();
    let (task, word) = (&Minimal(space.thread()), space.map(1));
    for op in [LOCK_PI, LOCK_PI2, TRYLOCK_PI, UNLOCK_PI, WAIT_REQUEUE_PI, CMP_REQUEUE_PI] {
        let call = futex([word.0, op]);
        assert_eq!(linux::syscall(futexes, task, call).raw(), -ENOSYS, "{op}");
        let outcome = crate::support::Job::new(linux::syscall_async(futexes, task, call)).poll();
        assert_eq!(outcome.unwrap().raw(), -ENOSYS, "{op}");
    }
    let statuses = [
        zircon::wait(futexes, task, word, 0, Owner::None, 0),
        zircon::wake(futexes, task, word, 1),
        zircon::wake_single_owner(futexes, task, word),
        zircon::requeue(futexes, task, word, 1, 0, word, 1, Owner::None),
        zircon::requeue_single_owner(futexes, task, word, 0, word, 1, Owner::None),
        zircon::get_owner(futexes, task, word, word),
    ];
    assert_eq!(statuses, [Status::NOT_SUPPORTED; 6]);

    let wait = futexes.wait(task, Word::private(word).holds(0), crate::stage::PAST);
    assert_eq!(wait, Err(Error::TimedOut));
    futexes.priority_changed(task);
    futexes.exit(task);
    assert!(futexes.is_idle());
}
