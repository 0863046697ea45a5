//! Two buckets, locked together to move waiters from one to the other.

use core::ptr;

use lock_api::RawMutex;

use super::node::{InList, Kind, NodeList, NodeRef};
use super::queue::Selection;
use super::{Bucket, Locked};
use crate::contract::Result;
use crate::key::Key;

/// Two locked buckets, which may be the same one.
pub(crate) struct Pair<'a, T, L: RawMutex> {
    // Declared first so that it is unlocked first: a lock may restore the interrupt state that it found.
    higher: Option<Locked<'a, T, L>>,
    lower: Locked<'a, T, L>,
    source_is_higher: bool,
}

impl<'a, T, L: RawMutex> Pair<'a, T, L> {
    /// Locks both buckets in address order.
    pub(crate) fn lock(source: &'a Bucket<T, L>, target: &'a Bucket<T, L>) -> Self {
        let source_is_higher = source.as_place() > target.as_place();
        let (lower, higher) = if source_is_higher { (target, source) } else { (source, target) };
        let lower = lower.lock();
        let higher = (!ptr::eq(source, target)).then(|| higher.lock());
        Self { higher, lower, source_is_higher }
    }

    /// Locks both buckets at a moment when no wake is under way on either key.
    pub(crate) fn lock_words(
        (source, from): (&'a Bucket<T, L>, &Key),
        (target, to): (&'a Bucket<T, L>, &Key),
    ) -> Self {
        loop {
            let mut pair = Self::lock(source, target);
            if pair.settle(from, to) {
                return pair;
            }
        }
    }

    /// As [`Queue::settle`](super::queue::Queue::settle), for both words.
    pub(crate) fn settle(&mut self, from: &Key, to: &Key) -> bool {
        self.source().settle(from) && self.target().settle(to)
    }

    pub(crate) fn source(&mut self) -> &mut Locked<'a, T, L> {
        self.higher.as_mut().filter(|_| self.source_is_higher).unwrap_or(&mut self.lower)
    }

    pub(crate) fn target(&mut self) -> &mut Locked<'a, T, L> {
        self.higher.as_mut().filter(|_| !self.source_is_higher).unwrap_or(&mut self.lower)
    }

    /// As [`Bucket::check_move`].
    pub(crate) fn check_move(&mut self) -> Result<()> {
        self.source().bucket.check_move(self.target().bucket)
    }

    /// Moves up to `count` plain waiters from the front of `from` to `to`, and returns how many. A
    /// waiter that is not plain stops it with an error.
    pub(crate) fn move_plain(&mut self, from: &Key, to: &Key, count: usize) -> Result<usize> {
        self.check_move()?;
        if self.source().first_pi(from).is_some() {
            return self.move_each(from, to, count);
        }
        let (place, arrival) = (self.target().bucket.as_place(), self.target().tick());
        let mut moved = 0;
        while moved < count {
            let Some(head) = self.source().plain.head(from) else { break };
            let (members, head) = (head.fields().member_count.get() as usize, head.as_ptr());
            if members > count - moved {
                return Ok(moved + self.move_each(from, to, count - moved)?);
            }
            // SAFETY: both locks are held, so the group is ours from leaving one queue to joining
            // the other, and no hook runs meanwhile. The target outlives its waits.
            unsafe {
                let head = NodeRef::new(head);
                let source = &mut self.source().queue;
                source.plain.remove_group(head, |node| node.address(place, to, arrival));
                source.len -= members;
                let target = &mut self.target().queue;
                target.plain.push_group(head);
                target.len += members;
            }
            moved += members;
        }
        Ok(moved)
    }

    /// Moves a part of a group, or waiters that share their word with a PI waiter.
    fn move_each(&mut self, from: &Key, to: &Key, count: usize) -> Result<usize> {
        let (place, arrival) = (self.target().bucket.as_place(), self.target().tick());
        let (mut selection, mut nodes) =
            (Selection::new(Kind::Plain, count), NodeList::new(InList::NEW));
        // SAFETY: as for a group.
        unsafe {
            self.source()
                .queue
                .select(from, &mut selection, usize::MAX, |node| nodes.push_back(node.as_link()));
            while let Some(node) = nodes.pop_front() {
                self.source().queue.len -= 1;
                self.target().queue.len += 1;
                node.address(place, to, arrival);
                self.target().queue.link(NodeRef::from_link(node), Kind::Plain);
            }
        }
        selection.result()
    }
}
