//! Zircon's calls, made on a stage.

use kfutex::zircon::{self, Owner, Status, TIME_INFINITE};
use kfutex::{Size, UserAddr};

use super::{Actor, Form, Sleeper, Stage};

/// The calls, on words that hold zero unless a test says otherwise.
impl Stage {
    pub fn zx_wait(
        &self,
        task: &Actor,
        addr: UserAddr,
        current: i32,
        owner: Option<&Actor>,
        deadline: i64,
    ) -> Sleeper<Status> {
        let (owner, copy) = (owner.cloned(), owner.cloned());
        self.start(
            task,
            move |futexes, task| {
                zircon::wait(futexes, task, addr, current, named(owner.as_ref()), deadline)
            },
            move |futexes, task| {
                Box::pin(async move {
                    let owner = named(copy.as_ref());
                    zircon::wait_async(futexes, task, addr, current, owner, deadline).await
                })
            },
        )
    }

    /// Puts `task` to sleep for good.
    #[track_caller]
    pub fn zx_block(&self, task: &Actor, addr: UserAddr, owner: Option<&Actor>) -> Sleeper<Status> {
        self.zx_wait(task, addr, 0, owner, TIME_INFINITE).asleep()
    }

    /// A new task, asleep.
    #[track_caller]
    pub fn zx_sleeper(
        &self,
        priority: u16,
        addr: UserAddr,
        owner: Option<&Actor>,
    ) -> Sleeper<Status> {
        self.zx_block(&self.task_at(priority), addr, owner)
    }

    /// What `wait`, `requeue` and `requeue_single_owner` say to naming `owner` for `target`. The
    /// wait has a deadline in the past, and the requeues are from `source`.
    pub fn zx_assign(
        &self,
        [source, target]: [UserAddr; 2],
        current: i32,
        owner: Owner<'_, Actor>,
    ) -> [Status; 3] {
        let (futexes, task) = (&*self.futexes, &self.main);
        let wait = match self.form {
            Form::Blocking => zircon::wait(futexes, task, target, current, owner, 0),
            Form::Async => {
                let wait = zircon::wait_async(futexes, task, target, current, owner, 0);
                crate::support::Job::new(wait).poll().unwrap()
            }
        };
        [
            wait,
            zircon::requeue(futexes, task, source, 1, current, target, 1, owner),
            zircon::requeue_single_owner(futexes, task, source, current, target, 1, owner),
        ]
    }

    #[track_caller]
    pub fn zx_wake(&self, addr: UserAddr, count: u32) {
        assert_eq!(zircon::wake(&self.futexes, &self.main, addr, count), Status::OK);
    }

    #[track_caller]
    pub fn zx_wake_single_owner(&self, addr: UserAddr) {
        assert_eq!(zircon::wake_single_owner(&self.futexes, &self.main, addr), Status::OK);
    }

    #[track_caller]
    pub fn zx_requeue(
        &self,
        [from, to]: [UserAddr; 2],
        wake: u32,
        moves: u32,
        owner: Option<&Actor>,
    ) {
        let status =
            zircon::requeue(&self.futexes, &self.main, from, wake, 0, to, moves, named(owner));
        assert_eq!(status, Status::OK);
    }

    #[track_caller]
    pub fn zx_requeue_single_owner(
        &self,
        [from, to]: [UserAddr; 2],
        moves: u32,
        owner: Option<&Actor>,
    ) {
        let (futexes, task) = (&*self.futexes, &self.main);
        let status = zircon::requeue_single_owner(futexes, task, from, 0, to, moves, named(owner));
        assert_eq!(status, Status::OK);
    }

    /// The owner's koid, or zero.
    #[track_caller]
    pub fn zx_owner(&self, addr: UserAddr) -> u32 {
        let koid = UserAddr(self.record(Size::U64, &[u64::MAX]));
        assert_eq!(zircon::get_owner(&self.futexes, &self.main, addr, koid), Status::OK);
        self.space.load(koid, Size::U64).unwrap().try_into().unwrap()
    }
}

fn named(owner: Option<&Actor>) -> Owner<'_, Actor> {
    owner.map_or(Owner::None, Owner::Thread)
}
