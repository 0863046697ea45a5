//! PID namespaces, in which tasks that have nothing to do with each other have the same number.

use kfutex::hosted::{Namespace, Object};
use kfutex::{Error, Task, UserAddr, Word};

use crate::stage::*;
use crate::support::abi::{OWNER_DIED, WAITERS};

/// A process in a namespace of its own, and its tasks 1, 2 and 3 at `priorities`.
fn container(host: &Stage, priorities: [u16; 3]) -> (Stage, [Actor; 3]) {
    let (s, namespace) = (host.process(host.space.fork()), Namespace::new());
    let tasks = priorities.map(|priority| {
        let task = Actor::new(s.space.thread_in(&namespace));
        task.set_priority(kfutex::Priority(priority));
        assert_ne!(task.id().0, task.tid().into());
        task
    });
    assert_eq!(tasks.each_ref().map(Actor::tid), [1, 2, 3]);
    (s, tasks)
}

/// A word that the containers made after it share.
fn shared_word(host: &Stage) -> (UserAddr, Word) {
    let addr = host.space.map_object(&Object::new(1));
    (addr, Word::shared(addr))
}

#[test]
fn every_pi_call_reads_and_writes_the_number_in_the_namespace() {
    for host in Stage::each() {
        let (s, [one, two, three]) = &container(&host, [0, 7, 5]);
        let ([condition], addr) = (s.words(), s.page());
        let lock = Word::private(addr);
        assert_eq!((s.futexes.try_lock_pi(one, lock), s.get(addr)), (Ok(()), 1));
        assert_eq!(s.lock_pi(one, lock, None).end(), Err(Error::Deadlock));
        assert_eq!(s.futexes.try_lock_pi(two, lock), Err(Error::Busy));
        assert_eq!(s.unlock_pi(two, addr), Err(Error::Denied));

        let locker = s.lock_pi(two, lock, None).asleep();
        assert_eq!((one.runs_at(), two.blocked_on()), (7, Some(one.id())));
        assert_eq!(
            (s.unlock_pi(one, addr), locker.end(), s.get(addr)),
            (Ok(()), Ok(()), 2 | WAITERS)
        );

        let requeue = || s.futexes.requeue_pi(one, condition.holds(0), lock, 0).unwrap();
        let waiter = s.wait_requeue_pi(three, condition.holds(0), lock, None).asleep();
        assert_eq!((requeue().moved, three.blocked_on()), (1, Some(two.id())));
        s.futexes.exit(two);
        assert_eq!((waiter.end(), s.get(addr)), (Ok(()), 3 | WAITERS | OWNER_DIED));
        assert_eq!(s.unlock_pi(three, addr), Ok(()));

        let waiter = s.wait_requeue_pi(three, condition.holds(0), lock, None).asleep();
        assert_eq!((requeue().woken, waiter.end(), s.get(addr)), (1, Ok(()), 3));
    }
}

#[test]
fn a_global_id_in_a_lock_word_names_nobody() {
    let host = Stage::new();
    let _first = [(); 3].map(|()| host.task());
    let (s, [one, two, _]) = &container(&host, [0, 7, 0]);
    let addr = s.page();
    s.set(addr, one.id().0 as u32);
    assert_eq!(s.lock_pi(two, Word::private(addr), None).end(), Err(Error::NoSuchTask));
    assert_eq!((s.unlock_pi(one, addr), one.runs_at()), (Err(Error::Denied), 0));
}

#[test]
fn a_robust_lock_is_marked_if_it_holds_the_number_in_the_namespace() {
    for host in Stage::each() {
        let (s, [one, ..]) = &container(&host, [0; 3]);
        let (list, global) = (s.robust_list(one, 2), one.id().0 as u32);
        s.set(list.lock(1), global);
        s.set(list.lock(2), 1 | WAITERS);
        list.set_pending(list.entry(2));
        let waiter = s.sleeper(Word::shared(list.lock(2)).holds((1 | WAITERS).into()));
        s.futexes.exit(one);
        assert_eq!(
            [0, 1, 2].map(|at| s.get(list.lock(at))),
            [OWNER_DIED, global, OWNER_DIED | WAITERS]
        );
        assert_eq!(waiter.end(), Ok(()));
    }
}

#[test]
fn a_namesake_is_not_boosted_and_its_exit_hands_over_only_its_own_lock() {
    for host in Stage::each() {
        let addr = host.page();
        let (a, [a_owner, a_locker, _]) = &container(&host, [0, 9, 0]);
        let (b, [b_owner, b_locker, _]) = &container(&host, [0; 3]);
        [a, b].into_iter().for_each(|s| s.set(addr, 1));
        let in_a = a.lock_pi(a_locker, Word::private(addr), None).asleep();
        let in_b = b.lock_pi(b_locker, Word::private(addr), None).asleep();
        b.futexes.priority_changed(b_owner);
        assert_eq!([a_owner, b_owner].map(Actor::runs_at), [9, 0]);

        b.futexes.exit(b_owner);
        assert_eq!((in_b.end(), b.get(addr)), (Ok(()), 2 | WAITERS | OWNER_DIED));
        assert_eq!((in_a.result(), a.get(addr), a_owner.runs_at()), (None, 1 | WAITERS, 9));
    }
}

#[test]
fn a_lock_is_handed_between_namespaces_under_the_new_owners_own_number() {
    for host in Stage::each() {
        let (addr, lock) = shared_word(&host);
        let (a, [owner, neighbour, _]) = &container(&host, [0, 1, 0]);
        let (b, [bystander, _, foreigner]) = &container(&host, [0, 0, 9]);
        a.futexes.try_lock_pi(owner, lock).unwrap();
        // The first waiter finds the owner by its number, and those after it need not.
        let near = a.lock_pi(neighbour, lock, None).asleep();
        let far = b.lock_pi(foreigner, lock, None).asleep();
        assert_eq!([owner, bystander].map(Actor::runs_at), [9, 0]);

        a.futexes.unlock_pi(owner, lock).unwrap();
        assert_eq!((far.end(), a.get(addr)), (Ok(()), 3 | WAITERS));
        assert_eq!(neighbour.blocked_on(), Some(foreigner.id()));
        b.futexes.exit(foreigner);
        assert_eq!((near.end(), a.get(addr)), (Ok(()), 2 | WAITERS | OWNER_DIED));
    }
}

#[test]
fn a_namesake_of_the_owner_cannot_unlock_a_contended_lock_and_waits_for_it_like_anyone() {
    for host in Stage::each() {
        let (addr, lock) = shared_word(&host);
        let (a, [owner, neighbour, _]) = &container(&host, [0, 1, 0]);
        let (b, [namesake, ..]) = &container(&host, [9, 0, 0]);
        a.futexes.try_lock_pi(owner, lock).unwrap();
        let near = a.lock_pi(neighbour, lock, None).asleep();
        assert_eq!(b.futexes.unlock_pi(namesake, lock), Err(Error::Invalid));
        assert_eq!(b.futexes.try_lock_pi(namesake, lock), Err(Error::Busy));

        let far = b.lock_pi(namesake, lock, None).asleep();
        assert_eq!((owner.runs_at(), namesake.blocked_on()), (9, Some(owner.id())));
        a.futexes.unlock_pi(owner, lock).unwrap();
        assert_eq!((far.end(), a.get(addr)), (Ok(()), 1 | WAITERS));
        assert_eq!(a.futexes.unlock_pi(owner, lock), Err(Error::Invalid));
        assert_eq!((b.futexes.unlock_pi(namesake, lock), near.end()), (Ok(()), Ok(())));
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn set_tid_address_and_get_robust_list_use_the_numbers_in_the_namespace() {
    use kfutex::linux::Syscall::{GetRobustList, SetTidAddress};

    for host in Stage::each() {
        let (s, [one, two, three]) = &container(&host, [0; 3]);
        let (list, out) = (s.robust_list(two, 0), s.page());
        assert_eq!(s.syscall(three, call(SetTidAddress, [out.0])).end().raw(), 3);
        let list_of = |id| s.syscall(one, call(GetRobustList, [id, out.0, out.0 + 8])).end().raw();
        assert_eq!((list_of(2), s.get(out)), (0, list.head.0 as u32));
        assert_eq!(list_of(two.id().0 as usize), -crate::support::abi::ESRCH);
    }
}

#[test]
fn a_task_that_the_kernel_refuses_is_denied_to_every_call_that_would_boost_it() {
    for s in Stage::each() {
        let (kernel_thread, [condition]) = (s.task(), s.words());
        kernel_thread.refuse_boosts();
        let (addr, urgent) = (s.held_by(&kernel_thread), s.task_at(9));
        let waiter = s.condition_waiter(condition, addr, 9);
        assert_eq!(s.lock_pi(&urgent, Word::private(addr), None).end(), Err(Error::Denied));
        assert_eq!(s.futexes.try_lock_pi(&urgent, Word::shared(addr)), Err(Error::Denied));
        assert_eq!(s.requeue_pi(condition, addr, 1), Err(Error::Denied));
        assert_eq!((kernel_thread.runs_at(), waiter.task.blocked_on()), (0, None));

        s.set(addr, 0);
        assert_eq!((s.requeue_pi(condition, addr, 1), waiter.end()), (Ok((1, 0)), Ok(())));
    }
}
