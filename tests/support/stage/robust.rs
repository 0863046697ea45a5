//! A robust list, laid out as a C library would.

use kfutex::hosted::{PAGE_SIZE, Space};
use kfutex::{Size, Task, UserAddr, Width};

use super::{Actor, Stage};

pub struct RobustList {
    pub head: UserAddr,
    space: Space,
    pointer: Size,
    offset: isize,
}

impl Stage {
    /// Gives `task` a list of `held` locks that name it as their owner.
    pub fn robust_list(&self, task: &Actor, held: usize) -> RobustList {
        self.robust_list_of(task, held, Width::NATIVE, 16)
    }

    /// `offset`, from an entry to its lock, is within 32 bytes either way.
    pub fn robust_list_of(
        &self,
        task: &Actor,
        held: usize,
        width: Width,
        offset: isize,
    ) -> RobustList {
        let head = self.space.map(64 * (held + 2) / PAGE_SIZE + 1);
        let pointer = if width == Width::Bits32 { Size::U32 } else { Size::U64 };
        let list = RobustList { head, space: self.space.clone(), pointer, offset };
        let mut last = head;
        for index in 0..held {
            list.point(last, list.entry(index));
            last = list.entry(index);
            self.set(list.lock(index), task.tid());
        }
        list.point(last, head);
        list.point(head.offset(pointer.bytes()), UserAddr(offset.cast_unsigned()));
        task.state().set_robust_list(width, head);
        list
    }
}

impl RobustList {
    /// There is room for one more than are held.
    pub fn entry(&self, index: usize) -> UserAddr {
        self.head.offset(64 * (index + 1))
    }

    pub fn lock(&self, index: usize) -> UserAddr {
        self.entry(index).offset(self.offset.cast_unsigned())
    }

    /// Makes the head or an entry point at `next`.
    pub fn point(&self, link: UserAddr, next: UserAddr) {
        self.space.store(link, self.pointer, next.0 as u64).unwrap();
    }

    /// Marks a listed lock as a PI lock.
    pub fn mark_pi(&self, index: usize) {
        let link = index.checked_sub(1).map_or(self.head, |before| self.entry(before));
        self.point(link, self.entry(index).offset(1));
    }

    pub fn set_pending(&self, entry: UserAddr) {
        self.point(self.head.offset(2 * self.pointer.bytes()), entry);
    }
}
