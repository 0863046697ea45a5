//! The operation that `FUTEX_WAKE_OP` packs into its last argument.
//!
//! | Bits | 31 | 30–28 | 27–24 | 23–12 | 11–0 |
//! |---|---|---|---|---|---|
//! | Field | operand is a shift | update | condition | operand | comparand |

use lock_api::RawMutex;

use crate::contract::{Access, Error, Task, Word};
use crate::futexes::Futexes;
use crate::user::{Attempt, Keys};
use crate::wake_op::{Condition, Update, WakeOp};

#[inline]
pub(super) fn run<T: Task, L: RawMutex>(
    futexes: &Futexes<T, L>,
    task: &T,
    keys: &Keys,
    [first, second]: [Word; 2],
    [first_count, second_count]: [usize; 2],
    packed: u32,
) -> Attempt<usize> {
    let Some(update) = update(packed) else {
        // A bad address is reported ahead of a bad update.
        futexes.locate(task, keys, &first, Access::Read)?;
        futexes.locate(task, keys, &second, Access::Write)?;
        return Err(Error::Unsupported.into());
    };
    let (op, test) = (WakeOp::new(first, second, update), condition(packed));
    let op = test.map_or(op, |test| op.wake_first(first_count).wake_second_if(test, second_count));
    let woken = futexes.attempt_wake_op(task, keys, &op)?;
    // A bad condition is found only after the word has changed.
    test.and(Some(woken)).ok_or(Error::Unsupported.into())
}

fn update(packed: u32) -> Option<Update> {
    let operand = twelve_bits(packed >> 12);
    let operand = if packed >> 31 == 0 { operand } else { 1 << (operand & 31) };
    Some(match (packed >> 28) & 7 {
        0 => Update::Set(operand),
        1 => Update::Add(operand),
        2 => Update::Or(operand),
        3 => Update::AndNot(operand),
        4 => Update::Xor(operand),
        _ => return None,
    })
}

fn condition(packed: u32) -> Option<Condition> {
    let comparand = twelve_bits(packed);
    Some(match (packed >> 24) & 15 {
        0 => Condition::Eq(comparand),
        1 => Condition::Ne(comparand),
        2 => Condition::Lt(comparand),
        3 => Condition::Le(comparand),
        4 => Condition::Gt(comparand),
        5 => Condition::Ge(comparand),
        _ => return None,
    })
}

/// The lowest twelve bits, as a signed number.
fn twelve_bits(bits: u32) -> i64 {
    ((bits << 20) as i32 >> 20).into()
}
