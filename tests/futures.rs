//! What the async forms promise beyond the blocking ones.

mod support;

use kfutex::linux::{self, Call, Syscall};
use kfutex::zircon::{self, Owner};
use kfutex::{Cancel, Error, Word};
use support::{Job, World};

#[test]
fn every_future_can_move_between_threads() {
    fn elsewhere(future: impl Future + Send) {
        std::thread::scope(|scope| drop(scope.spawn(|| drop(future))));
    }
    let World { futexes, space, main, .. } = &World::new();
    let addr = space.map(1);
    let (word, lock) = (Word::private(addr), Word::private(addr.offset(4)));
    let mut wait = Job::asleep(futexes.wait_async(main, word.holds(0), None));
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(wait.future.as_mut().cancel(), Err(Error::Interrupted)));
    });
    elsewhere(futexes.waitv_async(main, &[word.holds(0); 3], None));
    elsewhere(futexes.lock_pi_async(main, lock, None));
    elsewhere(futexes.wait_requeue_pi_async(main, word.holds(0), lock, None));
    elsewhere(linux::syscall_async(futexes, main, Call::new(Syscall::Futex, [0; 6])));
    elsewhere(zircon::wait_async(futexes, main, addr, 0, Owner::None, 0));
    assert!(futexes.is_idle());
}
