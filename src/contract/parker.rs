//! How one blocking call sleeps.

use core::task::Waker;

use super::task::Task;
use super::time::Deadline;

/// What puts the running thread to sleep, passed with one call such as
/// [`linux::syscall_with`](crate::linux::syscall_with).
///
/// It is for kernels whose parking and signal state belongs to the running thread, and so cannot
/// be reached from a [`Task`] handle. It need not be `Send` or `Sync`. Each method replaces the
/// hook of that name on `Task`, under [the same rules](Task#parking).
pub trait Parker {
    /// As [`Task::park`].
    fn park(&self, deadline: Option<Deadline>);

    /// What another task wakes to end this thread's `park`. With `None`, the default, it calls
    /// [`Task::unpark`]. Called with no lock held, as is the waker.
    fn waker(&self) -> Option<Waker> {
        None
    }

    /// As [`Task::prepare_park`].
    fn prepare_park(&self) {}

    /// As [`Task::cancel_park`].
    fn cancel_park(&self) {}

    /// As [`Task::signal_pending`].
    fn signal_pending(&self) -> bool {
        false
    }
}

/// The parker of a call that was given none: the task's own hooks.
pub(crate) struct TaskParker<'a, T>(pub(crate) &'a T);

impl<T: Task> Parker for TaskParker<'_, T> {
    fn park(&self, deadline: Option<Deadline>) {
        self.0.park(deadline);
    }

    fn prepare_park(&self) {
        self.0.prepare_park();
    }

    fn cancel_park(&self) {
        self.0.cancel_park();
    }

    fn signal_pending(&self) -> bool {
        self.0.signal_pending()
    }
}
