//! Contended programs. Every call meets an absent page, and signals come in between.

use std::sync::atomic::Ordering::SeqCst;

use kfutex::hosted::Object;
use kfutex::{Size, Task, UserAddr};

use crate::kernel::Kernel;
use crate::program::{Protocol, User};
use crate::shape::Shape;
use crate::support::abi::PRIVATE;
use crate::support::until;

const THREADS: u32 = 4;
const ROUNDS: u32 = 100;

/// Runs `worker` on threads of different priorities and `main` beside them, joins them as
/// `pthread_join` does, and checks that nothing is left.
fn run<S: Shape>(
    kernel: &Kernel<S>,
    worker: impl Fn(&User<'_, S>, u32) + Sync,
    main: impl FnOnce(&User<'_, S>, &dyn Fn()),
) {
    let user = |priority: u32| User { kernel, thread: kernel.process.thread(priority as u16) };
    let (first, tids) = (user(0), kernel.process.space.map(1));
    let tid = |index: u32| tids.offset(4 * index as usize);
    first.thread.enter();
    std::thread::scope(|scope| {
        main(&first, &|| {
            for index in 0..THREADS {
                let (user, worker) = (user(index + 1), &worker);
                first.update(tid(index), |_| 1);
                user.thread.state().set_clear_child_tid(tid(index));
                scope.spawn(move || {
                    user.thread.enter();
                    worker(&user, index);
                    S::exit(&kernel.futexes, &user.thread);
                });
            }
        });
        for index in 0..THREADS {
            while first.get(tid(index)) != 0 {
                first.wait(tid(index), 0, 1, UserAddr(0));
            }
        }
    });
    assert!(kernel.futexes.is_idle());
    assert!(kernel.process.parks.load(SeqCst) > 0 && kernel.process.space.faults() > 0);
    for thread in kernel.process.threads() {
        assert_eq!(thread.effective_priority(), thread.priority());
    }
}

/// A new word, which is in shared memory if the protocol's calls are shared ones.
fn word<S: Shape>(kernel: &Kernel<S>, protocol: Protocol) -> UserAddr {
    let space = &kernel.process.space;
    if protocol == Protocol::Plain(0) { space.map_object(&Object::new(1)) } else { space.map(1) }
}

/// Now and then signals a thread, and gives the CPU away.
fn disturb<S: Shape>(user: &User<'_, S>, round: u32) {
    if round.is_multiple_of(8) {
        let threads = user.kernel.process.threads();
        threads[round as usize / 8 % threads.len()].signal();
        std::thread::yield_now();
    }
}

/// Counts under two nested locks. Half the threads take the inner one alone, which makes chains.
pub fn mutexes<S: Shape>(kernel: &Kernel<S>, protocol: Protocol) {
    let [outer, inner, count] = [(); 3].map(|()| word(kernel, protocol));
    let worker = |user: &User<'_, S>, index: u32| {
        let locks = &[outer, inner][index as usize % 2..];
        for round in 0..ROUNDS {
            locks.iter().for_each(|&lock| user.lock(lock, protocol));
            let seen = user.get(count);
            disturb(user, round);
            user.update(count, |_| seen + 1);
            locks.iter().for_each(|&lock| user.unlock(lock, protocol));
        }
    };
    run(kernel, worker, |user, start| {
        user.lock(inner, protocol);
        start();
        until(|| kernel.futexes.waiters() == THREADS as usize);
        user.unlock(inner, protocol);
    });
    assert_eq!(kernel.process.space.load(count, Size::U32), Ok((THREADS * ROUNDS).into()));
}

/// The threads take turns in a fixed order, through a condition variable that requeues.
pub fn turns<S: Shape>(kernel: &Kernel<S>, protocol: Protocol) {
    let [lock, condition, turn] = [(); 3].map(|()| word(kernel, protocol));
    let worker = |user: &User<'_, S>, index: u32| {
        for round in 0..ROUNDS {
            user.lock(lock, protocol);
            while user.get(turn) % THREADS != index {
                user.await_broadcast(condition, lock, protocol);
            }
            assert_eq!(user.update(turn, |turn| turn + 1), round * THREADS + index);
            user.broadcast(condition, lock, protocol);
            disturb(user, round);
            user.unlock(lock, protocol);
        }
    };
    run(kernel, worker, |_, start| start());
}

/// The threads meet at a barrier. Half wait on many words, and half with a short timeout.
pub fn barrier<S: Shape>(kernel: &Kernel<S>) {
    let space = &kernel.process.space;
    let [arrivals, generation, timeout] = [(); 3].map(|()| space.map(1));
    space.store(timeout.offset(8), Size::U64, 50_000).unwrap();
    let worker = |user: &User<'_, S>, index: u32| {
        let array = space.map(1);
        for round in 0..ROUNDS {
            disturb(user, round);
            let arrived = user.update(arrivals, |count| count + 1);
            assert_eq!(arrived / THREADS, round);
            if arrived % THREADS == THREADS - 1 {
                user.update(generation, |_| round + 1);
                user.wake_all(generation);
            } else if index.is_multiple_of(2) {
                user.await_change(generation, round, array);
            }
            while user.get(generation) == round {
                user.wait(generation, PRIVATE, round, timeout);
            }
        }
    };
    run(kernel, worker, |_, start| start());
}
