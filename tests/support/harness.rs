//! A harness for the hosted machine, with every ability that it has.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use kfutex::hosted::{Machine, Namespace, Object, PAGE_SIZE, Protection, Space, Thread};
use kfutex::testkit::{Harness, Memory};
use kfutex::{Clock, Nanos, Priority, Size, SpinLock, Task, TaskId, UserAddr};

pub struct Hosted {
    machine: Machine,
    space: Space,
    kernel_thread: Thread,
    objects: Mutex<BTreeMap<UserAddr, Object>>,
}

impl Hosted {
    pub fn new() -> Self {
        let machine = Machine::new();
        let kernel_thread = machine.space().thread();
        kernel_thread.refuse_boosts();
        Self { space: machine.space(), kernel_thread, machine, objects: Mutex::default() }
    }

    pub fn space(&self) -> &Space {
        &self.space
    }
}

pub fn start<T: Send + 'static>(task: T, body: impl FnOnce(&T) + Send + 'static) {
    std::thread::spawn(move || body(&task));
}

fn pages(addr: UserAddr, bytes: usize) -> impl Iterator<Item = UserAddr> {
    (0..bytes).step_by(PAGE_SIZE).map(move |at| addr.offset(at))
}

impl Harness for Hosted {
    type Task = Thread;
    type Lock = SpinLock;

    fn spawn(&self, body: impl FnOnce(&Thread) + Send + 'static) {
        start(self.space.thread(), body);
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn map(&self, memory: Memory, bytes: usize) -> Option<UserAddr> {
        let count = bytes.div_ceil(PAGE_SIZE);
        match memory {
            Memory::Private => Some(self.space.map(count)),
            Memory::ReadOnly => {
                let addr = self.space.map(count);
                self.make_read_only(addr, bytes).then_some(addr)
            }
            Memory::Inaccessible => {
                let addr = self.space.map(count);
                pages(addr, bytes).for_each(|page| self.space.protect(page, Protection::None));
                Some(addr)
            }
            Memory::Shared => {
                let object = Object::new(count);
                let addr = self.space.map_object(&object);
                self.objects.lock().unwrap().insert(addr, object);
                Some(addr)
            }
            Memory::PrivateFile => Some(self.space.map_object_private(&Object::new(count))),
            _ => None,
        }
    }

    fn alias(&self, addr: UserAddr, _: usize) -> Option<UserAddr> {
        Some(self.space.map_object(&self.objects.lock().unwrap()[&addr]))
    }

    fn unmap(&self, addr: UserAddr, bytes: usize) -> bool {
        pages(addr, bytes).for_each(|page| self.space.unmap(page));
        self.objects.lock().unwrap().remove(&addr);
        true
    }

    fn make_read_only(&self, addr: UserAddr, bytes: usize) -> bool {
        pages(addr, bytes).for_each(|page| self.space.protect(page, Protection::ReadOnly));
        true
    }

    fn evict(&self, addr: UserAddr) -> bool {
        self.space.evict(addr);
        true
    }

    fn fork(&self, body: impl FnOnce(&Thread) + Send + 'static) -> bool {
        start(self.space.fork().thread(), body);
        true
    }

    fn fork_in_namespace(&self, body: impl FnOnce(&Thread) + Send + 'static) -> bool {
        start(self.space.fork().thread_in(&Namespace::new()), body);
        true
    }

    fn kernel_thread(&self) -> Option<TaskId> {
        Some(self.kernel_thread.local_id())
    }

    fn increment(&self, addr: UserAddr) -> bool {
        self.space.update(addr, Size::U32, |value| value + 1).is_ok()
    }

    fn kernel_address(&self) -> Option<UserAddr> {
        Some(UserAddr(usize::MAX - 7))
    }

    fn signal(&self, task: &Thread) -> bool {
        task.signal();
        true
    }

    fn set_realtime(&self, time: Nanos) -> bool {
        self.machine.set_clock(Clock::Realtime, time);
        true
    }

    fn scheduled_priority(&self, task: &Thread) -> Option<Priority> {
        Some(task.effective_priority())
    }

    fn all_sizes(&self) -> bool {
        true
    }

    fn patience(&self) -> Duration {
        Duration::from_secs(60)
    }
}
