//! `FUTEX_ROBUST_UNLOCK` and `FUTEX_ROBUST_LIST32`. The results are from the source of Linux 7.3,
//! and were not measured.

use kfutex::hosted::Protection;
use kfutex::{Bitset, Error, PendingSlot, Size, Task, UserAddr, Width, Word};

use crate::stage::*;
use crate::support::abi::*;

const LITTER: u64 = 0x1111_2222_3333_4444;

/// A robust unlock by `main`.
#[derive(Clone, Copy)]
struct Unlock {
    op: usize,
    word: UserAddr,
    is_shared: bool,
    slot: UserAddr,
    width: Width,
    count: usize,
    bitset: usize,
}

/// A stage, and whether it makes its unlocks through the typed API.
struct Caller(Stage, bool);

fn each_caller() -> impl Iterator<Item = Caller> {
    Stage::each().map(|s| Caller(s, false)).chain([Caller(Stage::new(), true)])
}

const OPS: [usize; 3] = [WAKE, WAKE_BITSET, UNLOCK_PI];

impl Unlock {
    /// Of a private lock that `main` holds, with a slot full of litter.
    fn new(s: &Stage, op: usize) -> Self {
        let (word, slot) = (s.held_by(&s.main), UserAddr(s.record(Size::U64, &[LITTER])));
        Self {
            op,
            word,
            is_shared: false,
            slot,
            width: Width::Bits64,
            count: 1,
            bitset: crate::ANY,
        }
    }

    fn word(self) -> Word {
        if self.is_shared { Word::shared(self.word) } else { Word::private(self.word) }
    }

    /// A task that waits for the lock in the way that goes with the operation.
    fn waiter(self, s: &Stage) -> Waiter {
        match self.op {
            UNLOCK_PI => s.lock_pi(&s.task(), self.word(), None).asleep(),
            _ => s.sleeper(self.word().holds(s.get(self.word).into())),
        }
    }

    fn slot(self, s: &Stage) -> u64 {
        s.space.load(self.slot, Size::U64).unwrap()
    }

    fn by(self, Caller(s, is_typed): &Caller) -> isize {
        if !is_typed {
            let scope = if self.is_shared { 0 } else { PRIVATE };
            let width = if self.width == Width::Bits32 { ROBUST_LIST32 } else { 0 };
            let op = self.op | scope | ROBUST_UNLOCK | width;
            return s.sys(futex([self.word.0, op, self.count, 0, self.slot.0, self.bitset]));
        }
        let (word, slot) = (self.word(), PendingSlot::new(self.slot, self.width));
        let bitset = if self.op == WAKE { Bitset::ANY } else { Bitset(self.bitset as u64) };
        let result = match self.op {
            UNLOCK_PI => s.futexes.robust_unlock_pi(&s.main, word, slot).map(|()| 0),
            _ => s.futexes.robust_unlock(&s.main, word, slot, self.count, bitset),
        };
        result.map_or_else(|error| -error.errno() as isize, |woken| woken as isize)
    }
}

#[test]
fn with_any_other_operation_or_the_realtime_clock_it_is_enosys_and_writes_nothing() {
    for caller in Stage::each().map(|s| Caller(s, false)) {
        let others = (0..16).filter(|op| !OPS.contains(op));
        for op in others.chain((0..16).map(|op| op | CLOCK_REALTIME)) {
            for width in [Width::Bits32, Width::Bits64] {
                let (s, unlock) = (&caller.0, Unlock { width, ..Unlock::new(&caller.0, op) });
                assert_eq!(unlock.by(&caller), -ENOSYS, "{op}");
                assert_eq!((s.get(unlock.word), unlock.slot(s)), (s.main.tid(), LITTER));
            }
        }
    }
}

#[test]
fn a_wake_zeroes_the_word_and_the_slot_and_wakes_its_count() {
    for caller @ Caller(s, _) in &Vec::from_iter(each_caller()) {
        for (op, is_shared) in
            [WAKE, WAKE_BITSET].into_iter().flat_map(|op| [(op, false), (op, true)])
        {
            let unlock = Unlock { is_shared, count: 2, ..Unlock::new(s, op) };
            // Whom the word names plays no part.
            s.set(unlock.word, 77 | WAITERS | OWNER_DIED);
            let waiters = [(); 3].map(|()| unlock.waiter(s));
            [unlock.word, unlock.slot].into_iter().for_each(|page| s.space.evict(page));
            assert_eq!((unlock.by(caller), ended(&waiters)), (2, vec![0, 1]));
            assert_eq!((s.get(unlock.word), unlock.slot(s)), (0, 0));
        }
    }
}

#[test]
fn a_wake_that_finds_nobody_still_stores_and_a_count_of_zero_is_one_on_the_abi() {
    for caller @ Caller(s, is_typed) in &Vec::from_iter(each_caller()) {
        let unlock = Unlock { count: 0, ..Unlock::new(s, WAKE) };
        assert_eq!((unlock.by(caller), s.get(unlock.word), unlock.slot(s)), (0, 0, 0));
        let _waiters = [(); 2].map(|()| unlock.waiter(s));
        assert_eq!(unlock.by(caller), isize::from(!is_typed));
    }
}

#[test]
fn a_bitset_selects_among_the_waiters() {
    for caller @ Caller(s, _) in &Vec::from_iter(each_caller()) {
        let unlock = Unlock { count: 9, bitset: 2, ..Unlock::new(s, WAKE_BITSET) };
        let watch = unlock.word().holds(s.main.tid().into());
        let waiters = [1, 2, 3].map(|bits| s.sleeper(watch.with_bitset(Bitset(bits))));
        assert_eq!((unlock.by(caller), ended(&waiters)), (2, vec![1, 2]));
    }
}

#[test]
fn a_wake_stores_to_the_word_and_then_to_the_slot_and_only_then_unparks() {
    let caller @ Caller(s, _) = &Caller(Stage::playing(Form::Blocking), false);
    let unlock = Unlock { width: Width::Bits32, ..Unlock::new(s, WAKE) };
    let waiter = unlock.waiter(s);
    let mut hooks = trace(|| assert_eq!(unlock.by(caller), 1));
    hooks.retain(|hook| matches!(hook, Hook::Exchange(..) | Hook::Unpark(_)));
    let [word, slot] = [unlock.word, unlock.slot].map(|addr| Hook::Exchange(addr, Size::U32));
    assert_eq!(hooks, [word, slot, Hook::Unpark(waiter.task.id())]);
}

#[test]
fn the_key_is_found_before_the_stores_so_the_next_owner_may_unmap_the_word() {
    for caller @ Caller(s, _) in &Vec::from_iter(each_caller()) {
        let unlock = Unlock { is_shared: true, ..Unlock::new(s, WAKE) };
        let waiter = unlock.waiter(s);
        let unmap = |hook| {
            if hook == Hook::Load(unlock.slot, Size::U32) {
                s.space.unmap(unlock.word);
            }
        };
        assert_eq!((observe(unmap, || unlock.by(caller)), waiter.end()), (1, Ok(())));
        assert!(s.space.load(unlock.word, Size::U32).is_err());
    }
}

#[test]
fn a_bad_bitset_or_key_is_refused_before_either_store() {
    for caller @ Caller(s, _) in &Vec::from_iter(each_caller()) {
        let good = Unlock::new(s, WAKE_BITSET);
        for (unlock, error) in [
            (Unlock { bitset: 0, ..good }, EINVAL),
            (Unlock { bitset: 0, word: KERNEL, ..good }, EINVAL),
            (Unlock { word: good.word.offset(1), ..good }, EINVAL),
            (Unlock { word: KERNEL, ..good }, EFAULT),
            (Unlock { word: UNMAPPED, is_shared: true, ..good }, EFAULT),
        ] {
            assert_eq!(
                (unlock.by(caller), s.get(good.word), good.slot(s)),
                (-error, s.main.tid(), LITTER)
            );
        }
    }
    let s = Stage::new();
    let (word, slot) =
        (Word::private(s.page()).sized(Size::U64), PendingSlot::new(s.page(), Width::Bits64));
    assert_eq!(s.futexes.robust_unlock(&s.main, word, slot, 1, Bitset::ANY), Err(Error::Invalid));
}

#[test]
fn a_pi_unlock_zeroes_the_slot_only_if_it_succeeds() {
    for caller @ Caller(s, _) in &Vec::from_iter(each_caller()) {
        let alone = Unlock::new(s, UNLOCK_PI);
        assert_eq!((alone.by(caller), s.get(alone.word), alone.slot(s)), (0, 0, 0));

        let unlock = Unlock::new(s, UNLOCK_PI);
        let waiter = unlock.waiter(s);
        assert_eq!((unlock.by(caller), waiter.end(), unlock.slot(s)), (0, Ok(()), 0));
        assert_eq!(s.get(unlock.word), waiter.task.tid() | WAITERS);

        let refused = Unlock { word: unlock.word, ..Unlock::new(s, UNLOCK_PI) };
        assert_eq!((refused.by(caller), refused.slot(s)), (-EPERM, LITTER));
    }
}

#[test]
fn the_slot_is_32_bits_with_the_flag_and_64_without_whatever_the_programs_width() {
    let halves = |s: &Stage, slot: UserAddr| [0, 4].map(|at| s.get(slot.offset(at)) == 0);
    for caller @ Caller(s, _) in &Vec::from_iter(each_caller()) {
        for op in OPS {
            for (width, flag, zeroed) in
                [(Width::Bits32, ROBUST_LIST32, [true, false]), (Width::Bits64, 0, [true; 2])]
            {
                let unlock = Unlock { width, ..Unlock::new(s, op) };
                assert_eq!((unlock.by(caller), halves(s, unlock.slot)), (0, zeroed));

                let Unlock { word, slot, .. } = Unlock::new(s, op);
                let call = futex([word.0, op | ROBUST_UNLOCK | flag, 1, 0, slot.0, 1]);
                assert_eq!((s.sys(call.with_width(Width::Bits32)), halves(s, slot)), (0, zeroed));
            }
        }
    }
}

#[test]
fn the_width_flag_alone_is_ignored() {
    for s in Stage::each() {
        let Unlock { word, slot, .. } = Unlock::new(&s, WAKE);
        let with_flag = |op, val| futex([word.0, op | PRIVATE | ROBUST_LIST32, val, 0, slot.0, 1]);
        let waiter = s.asleep_in(with_flag(WAIT, s.main.tid() as usize));
        assert_eq!(
            (s.sys(with_flag(WAKE, 1)), waiter.end().raw(), s.get(word)),
            (1, 0, s.main.tid())
        );
        assert_eq!([UNLOCK_PI, LOCK_PI, FD].map(|op| s.sys(with_flag(op, 0))), [0, 0, -ENOSYS]);
        assert_eq!(s.space.load(slot, Size::U64), Ok(LITTER));
    }
}

/// Gives `main` a list of each width, and returns a function that says which it still has.
fn lists(s: &Stage) -> ([UserAddr; 2], impl Fn() -> [bool; 2]) {
    const WIDTHS: [Width; 2] = [Width::Bits32, Width::Bits64];
    let [narrow, wide] = WIDTHS.map(|width| s.robust_list_of(&s.main, 0, width, 8).head);
    ([narrow.offset(8), wide.offset(16)], || {
        WIDTHS.map(|width| s.main.state().robust_list(width).0 != 0)
    })
}

#[test]
fn a_word_that_cannot_be_written_is_a_fault_that_leaves_the_slot_and_the_list() {
    for caller @ Caller(s, _) in &Vec::from_iter(each_caller()) {
        for op in OPS {
            let ([_, slot], registered) = lists(s);
            s.space.store(slot, Size::U64, LITTER).unwrap();
            let unlock = Unlock { slot, ..Unlock::new(s, op) };
            let waiter = unlock.waiter(s);
            s.space.protect(unlock.word, Protection::ReadOnly);
            assert_eq!((unlock.by(caller), waiter.result()), (-EFAULT, None));
            assert_eq!((unlock.slot(s), registered()), (LITTER, [true; 2]));
        }
    }
}

#[test]
fn a_slot_that_cannot_be_written_is_a_fault_after_the_unlock_and_costs_the_task_that_list() {
    for caller @ Caller(s, _) in &Vec::from_iter(each_caller()) {
        for (op, case) in OPS.into_iter().flat_map(|op| (0..7).map(move |case| (op, case))) {
            let ([narrow, wide], registered) = lists(s);
            [narrow, wide].into_iter().for_each(|slot| s.space.protect(slot, Protection::ReadOnly));
            let (slot, width, left) = [
                (narrow, Width::Bits32, [false, true]),
                (wide, Width::Bits64, [true, false]),
                (narrow, Width::Bits64, [true; 2]),
                (wide, Width::Bits32, [true; 2]),
                (wide.offset(8), Width::Bits64, [true; 2]),
                (UserAddr(0), Width::Bits64, [true; 2]),
                (KERNEL, Width::Bits32, [true; 2]),
            ][case];
            let unlock = Unlock { slot, width, ..Unlock::new(s, op) };
            let waiter = unlock.waiter(s);
            assert_eq!((unlock.by(caller), registered()), (-EFAULT, left), "case {case}");
            let handed_over = (waiter.task.tid() | WAITERS, Some(Ok(())));
            assert_eq!(
                (s.get(unlock.word), waiter.result()),
                if op == UNLOCK_PI { handed_over } else { (0, None) }
            );
        }
    }
}

#[test]
fn an_exit_after_it_leaves_the_locks_memory_to_its_next_user() {
    for caller @ Caller(s, _) in &Vec::from_iter(each_caller()) {
        let list = s.robust_list(&s.main, 0);
        list.set_pending(list.entry(0));
        assert_eq!(
            Unlock { word: list.lock(0), slot: list.head.offset(16), ..Unlock::new(s, WAKE) }
                .by(caller),
            0
        );
        // The memory now holds something else, that looks like the task's id.
        s.set(list.lock(0), s.main.tid());
        s.futexes.exit(&s.main);
        assert_eq!(s.get(list.lock(0)), s.main.tid());
    }
}
