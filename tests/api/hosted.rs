//! The hosted machine itself.

use std::task::Poll;
use std::time::{Duration, SystemTime};

use kfutex::hosted::{Machine, Namespace, Object, PAGE_SIZE, Protection};
use kfutex::{
    Access, Backing, Builder, Clock, Deadline, Error, Fault, Futexes, Mm, Nanos, Size, Task,
    TaskId, Word,
};

use crate::stage::{KERNEL, PAST, SIZES};
use crate::support::{Job, World, until};

#[test]
fn a_mapping_is_zeroed_and_has_an_unmapped_page_after_it() {
    let space = Machine::new().space();
    let [addr, _next] = [space.map(2), space.map(1)];
    let load = |offset| space.load(addr.offset(offset), Size::U64);
    assert_eq!(
        [0, 2 * PAGE_SIZE - 8, 2 * PAGE_SIZE, 4].map(load),
        [Ok(0), Ok(0), Err(Fault), Err(Fault)]
    );
    space.unmap(addr);
    assert_eq!([0, PAGE_SIZE].map(load), [Err(Fault), Ok(0)]);
    assert!(space.is_user(addr) && !space.is_user(space.untag(KERNEL)));
}

#[test]
fn words_of_all_sizes_overlap_as_in_the_hosts_memory() {
    let space = Machine::new().space();
    let addr = space.map(1);
    space.store(addr, Size::U64, u64::from_ne_bytes([1, 2, 3, 4, 5, 6, 7, 8])).unwrap();
    assert_eq!(space.update(addr.offset(2), Size::U8, |old| old + 0x110), Ok(3));
    assert_eq!(space.load(addr.offset(2), Size::U16), Ok(u16::from_ne_bytes([0x13, 4]).into()));
    assert_eq!(space.load(addr.offset(4), Size::U32), Ok(u32::from_ne_bytes([5, 6, 7, 8]).into()));
    for size in SIZES {
        let addr = space.map(1);
        let exchange = |(current, new)| space.try_compare_exchange(addr, size, current, new);
        assert_eq!([(1, 2), (0, 3), (0, 4)].map(exchange), [Ok(0), Ok(0), Ok(3)]);
    }
}

#[test]
fn protection_binds_the_hooks_but_not_the_debugger() {
    let space = Machine::new().space();
    let addr = space.map(1);
    for (protection, expected) in [
        (Protection::None, [false, false]),
        (Protection::ReadOnly, [true, false]),
        (Protection::ReadWrite, [true, true]),
    ] {
        space.protect(addr, protection);
        let tries =
            [space.try_load(addr, Size::U8), space.try_compare_exchange(addr, Size::U8, 0, 0)];
        assert_eq!(tries.map(|tried| tried.is_ok()), expected);
        let accesses = [Access::Read, Access::Write];
        assert_eq!(accesses.map(|access| space.fault_in(addr, access).is_ok()), expected);
        assert_eq!(accesses.map(|access| space.backing(addr, access).is_ok()), expected);
        assert_eq!(space.store(addr, Size::U8, 0), Ok(()));
    }
}

#[test]
fn an_evicted_page_keeps_its_contents_and_is_absent_until_a_fault() {
    let space = Machine::new().space();
    let addr = space.map(1);
    space.evict(addr);
    space.store(addr, Size::U32, 7).unwrap();
    assert_eq!((space.try_load(addr, Size::U32), space.faults()), (Err(Fault), 0));
    space.fault_in(addr, Access::Read).unwrap();
    assert_eq!((space.try_load(addr, Size::U32), space.faults()), (Ok(7), 1));
}

#[test]
fn a_fork_copies_private_pages_and_shares_objects() {
    let parent = Machine::new().space();
    let addrs = [parent.map(1), parent.map_object(&Object::new(2)).offset(PAGE_SIZE + 4)];
    addrs.iter().for_each(|addr| parent.store(*addr, Size::U32, 1).unwrap());
    let child = parent.fork();
    assert_eq!(addrs.map(|addr| child.update(addr, Size::U32, |_| 2)), [Ok(1); 2]);
    assert_eq!(addrs.map(|addr| parent.load(addr, Size::U32)), [Ok(1), Ok(2)]);
    assert!(parent.id() != child.id() && child.map(1) > addrs[1]);

    let backings = addrs.map(|addr| child.backing(addr, Access::Read).unwrap());
    assert!(matches!(backings, [Backing::Anonymous, Backing::Object { offset: 4100, .. }]));
    assert_eq!(parent.backing(addrs[1], Access::Read), Ok(backings[1]));
}

#[test]
fn a_private_mapping_of_a_file_is_the_files_until_each_page_is_written() {
    let (space, file) = (Machine::new().space(), Object::new(2));
    let (shared, private) = (space.map_object(&file), space.map_object_private(&file));
    space.store(shared, Size::U32, 1).unwrap();
    assert_eq!(space.try_load(private, Size::U32), Ok(1));
    assert_eq!(space.backing(private, Access::Read), space.backing(shared, Access::Read));
    assert_eq!(space.backing(private, Access::Write), Ok(Backing::Anonymous));
    assert_eq!(space.try_compare_exchange(private, Size::U32, 1, 2), Err(Fault));

    space.fault_in(private, Access::Write).unwrap();
    assert_eq!(space.try_compare_exchange(private, Size::U32, 1, 2), Ok(1));
    space.store(private.offset(PAGE_SIZE), Size::U32, 3).unwrap();
    assert_eq!([0, PAGE_SIZE].map(|at| space.load(shared.offset(at), Size::U32)), [Ok(1), Ok(0)]);
}

#[test]
fn a_copied_page_takes_none_of_the_files_wakes_once_it_is_read_only() {
    let World { futexes, space, main, .. } = &World::new();
    let (file, waiter) = (Object::new(1), space.thread());
    let shared = space.map_object(&file);
    let [copied, clean] = [(); 2].map(|()| space.map_object_private(&file));
    space.store(copied, Size::U32, 0).unwrap();
    [copied, clean].into_iter().for_each(|addr| space.protect(addr, Protection::ReadOnly));

    let wait = |addr| futexes.wait_async(&waiter, Word::shared(addr).holds(0), None);
    assert_eq!(Job::new(wait(copied)).poll(), Some(Err(Error::Fault)));
    let mut on_the_file = Job::asleep(wait(clean));
    assert_eq!(futexes.wake(main, Word::shared(shared), 1), Ok(1));
    assert_eq!(on_the_file.poll(), Some(Ok(())));
}

#[test]
fn tasks_find_each_other_across_spaces_while_they_live() {
    let machine = Machine::new();
    let first = machine.space().thread();
    let chosen = machine.space().thread_with_id(TaskId(40));
    assert_eq!([first.id(), machine.space().thread().id()], [TaskId(1), TaskId(41)]);
    assert_eq!([40, 41].map(|id| first.find(TaskId(id)).is_some()), [true, false]);
    assert!(Machine::new().space().thread().find(chosen.id()).is_none());
}

#[test]
fn a_namespace_numbers_its_own_tasks_and_hides_the_rest() {
    let (space, [one, other]) = (Machine::new().space(), [(); 2].map(|()| Namespace::new()));
    let outside = space.thread();
    let tasks = [&one, &one, &other].map(|namespace| space.thread_in(namespace));
    assert_eq!(
        tasks.each_ref().map(|task| (task.id().0, task.local_id().0)),
        [(2, 1), (3, 2), (4, 1)]
    );
    for (task, expected) in [
        (&tasks[0], [None, Some(2), Some(3), None]),
        (&tasks[2], [None, Some(4), None, None]),
        (&outside, [None, Some(1), Some(2), Some(3)]),
    ] {
        assert_eq!([0, 1, 2, 3].map(|tid| Some(task.find(TaskId(tid))?.id().0)), expected);
    }
}

#[test]
fn a_task_that_refuses_boosts_cannot_be_named_as_an_owner() {
    let world = World::new();
    let (owner, lock) = (world.space.thread(), world.space.map(1));
    owner.refuse_boosts();
    world.set(lock, owner.local_id().0 as u32);
    assert_eq!(world.futexes.lock_pi(&world.main, Word::private(lock), PAST), Err(Error::Denied));
}

#[test]
fn a_signal_ends_every_wait_until_it_is_cleared() {
    let World { futexes, space, main, .. } = &World::new();
    let watch = Word::private(space.map(1)).holds(0);
    main.signal();
    assert_eq!([(); 2].map(|()| futexes.wait(main, watch, None)), [Err(Error::Interrupted); 2]);
    main.clear_signal();
    drop(Job::asleep(futexes.wait_async(main, watch, None)));
    assert!(futexes.is_idle());
}

#[test]
fn an_unpark_before_the_park_is_kept_and_used_once() {
    let World { main, .. } = &World::new();
    main.unpark();
    main.park(None);
    std::thread::scope(|scope| {
        let sleeper = scope.spawn(|| main.park(None));
        until(|| main.is_parked() || sleeper.is_finished());
        assert!(main.is_parked());
        main.unpark();
    });
    assert!(!main.is_parked());
}

#[test]
fn frozen_clocks_move_only_when_told() {
    let World { machine, main, .. } = &World::new();
    machine.set_clock(Clock::Monotonic, Nanos(5));
    machine.set_clock(Clock::Realtime, Nanos(70));
    machine.advance(Duration::from_nanos(3));
    assert_eq!([Clock::Monotonic, Clock::Realtime].map(|clock| main.now(clock).0), [8, 73]);
}

#[test]
fn an_alarm_that_is_already_due_rings_at_once() {
    let World { main, .. } = &World::new();
    let mut job = Job::asleep(std::future::poll_fn({
        let mut is_set = false;
        move |cx| {
            main.wake_on_interrupt(PAST, cx.waker());
            if std::mem::replace(&mut is_set, true) { Poll::Ready(()) } else { Poll::Pending }
        }
    }));
    assert_eq!(job.poll(), Some(()));
}

#[test]
fn running_clocks_end_blocking_and_async_waits_by_themselves_and_never_early() {
    let futexes: Futexes<_> = Builder::new(1).build().unwrap();
    let today = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    let space = Machine::new().space();
    let (task, watch) = (space.thread(), Word::private(space.map(1)).holds(0));
    assert!(Duration::from_nanos(task.now(Clock::Realtime).0) >= today);
    for clock in [Clock::Monotonic, Clock::Realtime] {
        let soon = || Deadline::new(clock, Nanos(task.now(clock).0 + 2_000_000));
        let deadline = soon();
        assert_eq!(futexes.wait(&task, watch, Some(deadline)), Err(Error::TimedOut));
        assert!(task.now(clock) >= deadline.time());

        let deadline = soon();
        let mut job = Job::new(futexes.wait_async(&task, watch, Some(deadline)));
        until(|| job.poll() == Some(Err(Error::TimedOut)));
        assert!(task.now(clock) >= deadline.time());
    }
    assert!(futexes.is_idle());
}

#[test]
fn setting_a_clock_neither_stops_nor_starts_it() {
    let machine = Machine::new();
    let (thread, host) = (machine.space().thread(), std::time::Instant::now);
    machine.set_clock(Clock::Monotonic, Nanos(7));
    crate::support::until(|| thread.now(Clock::Monotonic) > Nanos(7));

    machine.freeze();
    machine.set_clock(Clock::Monotonic, Nanos(7));
    let start = host();
    crate::support::until(|| host() > start);
    assert_eq!(thread.now(Clock::Monotonic), Nanos(7));
}
