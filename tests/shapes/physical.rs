//! A kernel that knows shared memory only by its physical addresses, as Redox and many hobby kernels
//! do. A shared page keeps its frame for as long as it is mapped.

use std::sync::Mutex;

use kfutex::hosted::{PAGE_SIZE, Space};
use kfutex::{Access, Backing, Fault, Mm, ObjectId, Size, SpaceId, SpinLock, UserAddr};

use crate::schedulers::StickyToken;
use crate::shape::Shape;

pub struct This;

impl Shape for This {
    type Lock = SpinLock;
    type Scheduler = StickyToken;
    type Mm = Frames;
}

pub struct Frames(Space);

impl From<Space> for Frames {
    fn from(space: Space) -> Self {
        Self(space)
    }
}

/// Stands for a walk of the page table. Frames are handed out from the top of memory down, so the
/// pages of an object are never in order.
fn translate(object: ObjectId, offset: u64) -> u64 {
    static FRAMES: Mutex<Vec<(ObjectId, u64)>> = Mutex::new(Vec::new());
    let (mut frames, size) = (FRAMES.lock().unwrap(), PAGE_SIZE as u64);
    let page = (object, offset / size);
    let index = frames.iter().position(|&used| used == page).unwrap_or_else(|| {
        frames.push(page);
        frames.len() - 1
    });
    (1 << 32) - index as u64 * size + offset % size
}

impl Mm for Frames {
    forward_required_hooks!();

    fn fault_in(&self, addr: UserAddr, access: Access) -> Result<(), Fault> {
        self.0.fault_in(addr, access)
    }

    fn backing(&self, addr: UserAddr, access: Access) -> Result<Backing, Fault> {
        Ok(match self.0.backing(addr, access)? {
            Backing::Object { id, offset } => Backing::physical(translate(id, offset)),
            private => private,
        })
    }
}

mod tests {
    use kfutex::Word;
    use kfutex::hosted::Object;

    use super::*;
    use crate::kernel::Kernel;
    use crate::support::Job;

    #[test]
    fn one_frame_at_two_addresses_is_one_futex() {
        let Kernel { futexes, process } = &Kernel::<This>::new();
        let (object, [waiter, waker]) = (Object::new(2), [0; 2].map(|p| process.thread(p)));
        let [first, second] = [(); 2].map(|()| process.space.map_object(&object));
        let mut wait = Job::asleep(futexes.wait_async(&waiter, Word::shared(first).holds(0), None));
        let wake = |at| futexes.wake(&waker, Word::shared(second.offset(at)), 1);
        assert_eq!([4, PAGE_SIZE, 0].map(wake), [Ok(0), Ok(0), Ok(1)]);
        assert_eq!(wait.poll(), Some(Ok(())));
    }
}
