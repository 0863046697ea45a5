//! Waits by task id: how a chain walk finds what a task is blocked on, and how the waits of a dead
//! task are found.

use core::cell::Cell;
use core::ptr::NonNull;

use intrusive_collections::{KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use lock_api::RawMutex;

use super::memory::Striped;
use super::node::Node;
use crate::contract::TaskId;

/// A node that can be listed under its task.
#[repr(C)] // A pointer to the node is a pointer to the entry.
pub(crate) struct Entry<T> {
    pub(crate) node: Node<T>,
    link: RBTreeLink,
    /// The task, and whether this is its PI or Zircon wait. They are written while not listed.
    task: Cell<TaskId>,
    is_pi: Cell<bool>,
    /// The task's own: whether it has listed the entry. Another task may have taken it off since.
    is_listed: Cell<bool>,
}

impl<T> Entry<T> {
    pub(crate) fn new() -> Self {
        let (task, is_pi, is_listed) = (Cell::new(TaskId(0)), Cell::new(false), Cell::new(false));
        Self { node: Node::new(), link: RBTreeLink::new(), task, is_pi, is_listed }
    }

    /// Whether the entry's own task has listed it. No other task may ask.
    pub(crate) fn is_listed(&self) -> bool {
        self.is_listed.get()
    }
}

intrusive_adapter!(ByTask<T> = UnsafeRef<Entry<T>>: Entry<T> { link => RBTreeLink });

impl<T> KeyAdapter<'_> for ByTask<T> {
    type Key = (TaskId, bool);

    fn get_key(&self, entry: &Entry<T>) -> Self::Key {
        (entry.task.get(), entry.is_pi.get())
    }
}

/// The waits of some tasks. An entry stays alive while its list is locked.
pub(crate) struct WaitList<T>(RBTree<ByTask<T>>);

pub(crate) type WaitLists<T, L> = Striped<L, WaitList<T>>;

// SAFETY: the links belong to whoever has the list, and the tasks in the entries are `Sync`.
unsafe impl<T: Send + Sync> Send for WaitList<T> {}

impl<T> Default for WaitList<T> {
    fn default() -> Self {
        Self(RBTree::new(ByTask::NEW))
    }
}

impl<T> WaitList<T> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The PI or Zircon wait of the task `id`, or else one of its plain waits.
    pub(crate) fn find(&self, id: TaskId, is_pi: bool) -> Option<NonNull<Entry<T>>> {
        self.0.find(&(id, is_pi)).get_ptr()
    }

    /// Takes off the list what [`find`](Self::find) finds.
    pub(crate) fn take(&mut self, id: TaskId, is_pi: bool) {
        self.0.find_mut(&(id, is_pi)).remove();
    }

    /// # Safety
    ///
    /// This is the list of `id`. The caller is the task of `entry`, which is pinned and not listed,
    /// and goes through [`WaitLists::remove`] before it is dropped. If `is_pi`, the pointer is to a
    /// whole graph `Edge`; if not, the waiter is plain.
    pub(crate) unsafe fn insert(&mut self, entry: NonNull<Entry<T>>, id: TaskId, is_pi: bool) {
        // SAFETY: the caller's promise.
        let entry = unsafe { UnsafeRef::from_raw(entry.as_ptr()) };
        entry.task.set(id);
        entry.is_pi.set(is_pi);
        entry.is_listed.set(true);
        self.0.insert(entry);
    }
}

impl<T, L: RawMutex> WaitLists<T, L> {
    /// Takes `entry` off its list, and if it was still there, calls `then` under the list's lock.
    ///
    /// # Safety
    ///
    /// The caller is the entry's task, and has listed it in these lists.
    pub(crate) unsafe fn remove(&self, entry: &Entry<T>, then: impl FnOnce()) {
        let mut list = self.lock(entry.task.get());
        entry.is_listed.set(false);
        if entry.link.is_linked() {
            // SAFETY: the caller's promise.
            unsafe { list.0.cursor_mut_from_ptr(entry) }.remove();
            then();
        }
    }
}
