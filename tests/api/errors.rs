//! How errors and debug output read.

use std::collections::BTreeSet;

use kfutex::hosted::Thread;
use kfutex::{Builder, Error, Fault, linux};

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
