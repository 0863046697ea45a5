//! One table for each NUMA node, and the choice of a word's node.

use core::alloc::Layout;

use lock_api::RawMutex;

use crate::bucket::{Array, Memory, Table};
use crate::contract::{Error, Hint, Mm, NodeId, Result, Task, UserAddr, Word, valid};
use crate::user::{Attempt, UserWord};

#[repr(C)]
pub(crate) struct Nodes<T, L: RawMutex> {
    /// The default node's table. It is kept apart, to spare most calls an indirection.
    default: Table<T, L>,
    /// The tables by node, with a gap for the default.
    others: Array<Option<Table<T, L>>>,
}

impl<T, L: RawMutex> Nodes<T, L> {
    /// What [`new`](Self::new) takes from its memory.
    pub(crate) fn layout(count: u16) -> Result<Layout> {
        Array::<Option<Table<T, L>>>::layout(count.into())
    }

    /// `other` makes the table of each node, or nothing for the default node.
    pub(crate) fn new(
        memory: &mut Memory,
        count: u16,
        default: Table<T, L>,
        mut other: impl FnMut(NodeId) -> Result<Option<Table<T, L>>>,
    ) -> Result<Self> {
        Ok(Self {
            default,
            others: Array::new(memory, count.into(), |node| other(NodeId(node as u16)))?,
        })
    }

    /// The table for words that name no node.
    pub(crate) fn default(&self) -> &Table<T, L> {
        &self.default
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = &Table<T, L>> {
        self.others.iter().flatten().chain([&self.default])
    }

    /// Whether a hint of the word's size can name every node, and -1 besides.
    pub(crate) fn fit(&self, word: Word) -> bool {
        word.hint == Hint::None || (self.others.len() as u64) < word.size.mask()
    }

    fn table(&self, node: u64) -> Option<&Table<T, L>> {
        let table = self.others.get(usize::try_from(node).ok()?)?;
        Some(table.as_ref().unwrap_or(&self.default))
    }
}

impl<T: Task, L: RawMutex> Nodes<T, L> {
    /// The table that the hint or the memory policy of `word` names, if either does. `addr` is the
    /// word's untagged address.
    pub(crate) fn named_by(
        &self,
        task: &T,
        word: Word,
        addr: UserAddr,
    ) -> Attempt<Option<&Table<T, L>>> {
        let mm = task.mm();
        let by_policy = || word.follows_policy.then(|| mm.policy_node(addr)).flatten();
        if word.hint == Hint::None {
            return Ok(by_policy().and_then(|node| self.table(node.0.into())));
        }
        valid(self.fit(word))?;
        let hint = UserWord::new(mm, addr.offset(word.size.bytes()), word.size)?;
        let found = hint.load(mm)?;
        if found != word.size.mask() {
            return Ok(Some(self.table(found).ok_or(Error::Invalid)?));
        }
        let node = by_policy().unwrap_or_else(|| task.node()).0.into();
        let table = self.table(node).ok_or(Error::Invalid)?;
        if word.hint == Hint::WriteBack {
            // Of two callers on different nodes, the loser reads the winner's choice.
            hint.replace(mm, found, node)?;
        }
        Ok(Some(table))
    }
}
