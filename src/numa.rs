//! One table for each NUMA node, and the choice of a word's node.

use alloc::boxed::Box;

use lock_api::RawMutex;

use crate::error::{Error, Result, valid};
use crate::mm::{Mm, NodeId};
use crate::table::{Table, try_collect};
use crate::task::Task;
use crate::user::{UserWord, retry};
use crate::word::{Hint, UserAddr, Word};

pub(crate) struct Nodes<T, L: RawMutex> {
    /// The default node's table. It is kept apart, to spare most calls an indirection.
    default: Table<T, L>,
    /// The tables by node, with a gap for the default.
    others: Box<[Option<Table<T, L>>]>,
}

impl<T, L: RawMutex> Nodes<T, L> {
    pub(crate) fn new(
        count: u16,
        default: NodeId,
        mut table: impl FnMut(NodeId) -> Result<Table<T, L>>,
    ) -> Result<Self> {
        valid(default.0 < count)?;
        let others = try_collect(count.into(), |node| {
            let node = NodeId(node as u16);
            (node != default).then(|| table(node)).transpose()
        })?;
        Ok(Self { default: table(default)?, others })
    }

    /// The table for words that name no node.
    #[inline]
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
    /// word's untagged address. May sleep.
    #[inline]
    pub(crate) fn named_by(
        &self,
        task: &T,
        word: Word,
        addr: UserAddr,
    ) -> Result<Option<&Table<T, L>>> {
        let mm = task.mm();
        let by_policy = || word.follows_policy.then(|| mm.policy_node(addr)).flatten();
        if word.hint == Hint::None {
            return Ok(by_policy().and_then(|node| self.table(node.0.into())));
        }
        valid(self.fit(word))?;
        let hint = UserWord::new(mm, addr.offset(word.size.bytes()), word.size)?;
        retry(task, || {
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
        })
    }
}
