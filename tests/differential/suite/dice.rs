//! Random arguments. Each is bad by a throw of its own, so a call can have several errors at once.

use fastrand::Rng;

use super::bench::{Bench, Feature};
use super::layout::*;
use super::step::{Abi, Entry, Timeout, Value, Who};
use crate::support::abi::*;

const UNREADABLE: [usize; 4] = [0, UNMAPPED, NO_ACCESS, KERNEL];

/// A round keeps to a few words and mostly one scope, so that its calls meet.
pub struct Dice<'a> {
    pub rng: Rng,
    bench: &'a Bench,
    /// Chances, in percent.
    bad: u32,
    private: u32,
    compat: u32,
    numa: u32,
    pages: &'static [usize],
    cells: usize,
}

impl<'a> Dice<'a> {
    pub fn new(bench: &'a Bench, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let pages: [&[usize]; 5] = [
            &[ANONYMOUS],
            &[ANONYMOUS],
            &[ALIAS],
            &[FILE, ALIAS],
            &[ANONYMOUS, FILE, ALIAS, READ_ONLY_FILE],
        ];
        let mut chance = |feature, chances: [u32; 3]| {
            rng.choice(chances).filter(|_| bench.has(feature)).unwrap_or(0)
        };
        Self {
            compat: chance(Feature::Compat, [0, 30, 100]),
            numa: chance(Feature::Numa, [0, 10, 90]),
            bad: rng.choice([0, 2, 4, 12, 30]).unwrap(),
            private: rng.choice([0, 0, 100, 100, 10, 50]).unwrap(),
            pages: rng.choice(pages).unwrap(),
            cells: rng.usize(2..=PLAIN_CELLS),
            rng,
            bench,
        }
    }

    pub fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    pub fn pick<V: Copy>(&mut self, among: &[V]) -> V {
        among[self.rng.usize(..among.len())]
    }

    pub fn is_bad(&mut self) -> bool {
        self.chance(self.bad)
    }

    /// `good`, or now and then one of `bad`.
    pub fn spoil<V: Copy>(&mut self, good: V, bad: &[V]) -> V {
        if self.is_bad() { self.pick(bad) } else { good }
    }

    pub fn abi(&mut self) -> Abi {
        if self.chance(self.compat) {
            self.pick(&[Abi::Compat, Abi::CompatTime32])
        } else {
            Abi::Native
        }
    }

    pub fn scope(&mut self) -> usize {
        if self.chance(self.private) { PRIVATE } else { 0 }
    }

    /// The word that serves most as a condition variable.
    pub fn condition(&mut self) -> usize {
        self.pick(self.pages)
    }

    /// A word other than that one.
    pub fn lock(&mut self) -> usize {
        self.pick(self.pages) + CELL * self.rng.usize(1..self.cells)
    }

    pub fn word(&mut self) -> usize {
        if self.chance(40) { self.condition() } else { self.lock() }
    }

    pub fn numa_word(&mut self) -> usize {
        self.pick(self.pages) + CELL * (PLAIN_CELLS + self.rng.usize(..NUMA_CELLS))
    }

    pub fn address(&mut self, good: usize) -> usize {
        let offset = good % PAGE_SIZE;
        let (unreadable, skew) = (self.pick(&UNREADABLE), self.pick(&[1, 2, 3]));
        let read_only = [READ_ONLY_FILE + offset, READ_ONLY_ANONYMOUS + offset];
        let bad =
            [unreadable, unreadable, unreadable + skew, good + skew, read_only[0], read_only[1]];
        self.spoil(good, &bad)
    }

    pub fn place(&mut self) -> Place {
        let unreadable = Place::At(self.pick(&UNREADABLE));
        self.spoil(Place::Aligned, &[Place::Misaligned, Place::Straddling, unreadable])
    }

    pub fn expected(&mut self) -> Value {
        let usual = if self.chance(4) { Value::Is(7) } else { Value::Current };
        self.spoil(usual, &[0, 7, u32::MAX.into(), 1 << 32].map(Value::Is))
    }

    pub fn count(&mut self) -> i32 {
        let usual = self.pick(&[0, 1, 1, 1, 2, 3, i32::MAX]);
        self.spoil(usual, &[-1, i32::MIN])
    }

    pub fn bitset(&mut self) -> u64 {
        let usual = self.pick(&[1, 2, 3, 1 << 31, u32::MAX.into(), u32::MAX.into()]);
        self.spoil(usual, &[0, 1 << 32, u64::MAX])
    }

    /// A timeout is over within microseconds, or is years away.
    pub fn timeout(&mut self, may_sleep: bool) -> Timeout {
        // 1985 has passed on the realtime clock alone.
        let far = [500_000_000, i32::MAX.into(), i64::MAX / 1_000_000_000 + 1, i64::MAX];
        let (seconds, nanos) = if may_sleep && self.chance(75) {
            (self.pick(&far), self.pick(&[0, 999_999_999]))
        } else {
            (0, self.pick(&[0, 1000]))
        };
        let clock = self.pick(&[0, 1]);
        Timeout {
            at: if may_sleep && self.chance(55) { Place::At(0) } else { self.place() },
            seconds: self.spoil(seconds, &[-1, -1 << 31]),
            nanos: self.spoil(nanos, &[-1, 1_000_000_000, 1 << 32]),
            clock: self.spoil(clock, &[-1, 2, 4, 7, 11]),
        }
    }

    /// Valid flags for a futex2 word.
    pub fn flags(&mut self) -> usize {
        let numa = if self.chance(self.numa) { NUMA } else { 0 };
        let policy = if self.numa > 0 && self.chance(25) { MPOL } else { 0 };
        SIZE_U32 | numa | policy | self.scope()
    }

    pub fn spoil_flags(&mut self, flags: usize) -> usize {
        let size = flags & !SIZE_U32 | self.pick(&[SIZE_U8, SIZE_U16, SIZE_U64]);
        self.spoil(flags, &[size, flags | 0x40, flags | 1 << 31])
    }

    pub fn entry(&mut self, flags: usize) -> Entry {
        let word = if flags & NUMA == 0 {
            self.word()
        } else {
            let word = self.numa_word();
            // Aligned for a word, but not for a word and its hint.
            if self.is_bad() && self.chance(30) { word + HINT } else { word }
        };
        let reserved = if self.chance(30) { self.spoil(0, &[1]) } else { 0 };
        Entry { addr: self.address(word), value: self.expected(), flags, reserved }
    }

    pub fn hint(&mut self) -> Value {
        let usual = self.pick(&[u32::MAX, u32::MAX, self.bench.node.0.into()]);
        Value::Is(self.spoil(usual, &[4000, u32::MAX - 1]).into())
    }

    pub fn who(&mut self) -> Who {
        let thread = Who::Thread(self.rng.usize(..THREADS));
        if self.chance(65) {
            thread
        } else {
            self.pick(&[Who::Departed, Who::Stranger, Who::Nobody])
        }
    }

    pub fn lock_bits(&mut self) -> u32 {
        self.pick(&[0, 0, WAITERS, WAITERS, WAITERS, OWNER_DIED, WAITERS | OWNER_DIED])
    }

    /// The last argument of `WAKE_OP`.
    pub fn wake_op(&mut self) -> Value {
        let (update, condition) = (self.rng.u64(..5), self.rng.u64(..6));
        let (update, condition) = (self.spoil(update, &[5, 7]), self.spoil(condition, &[6, 15]));
        let shifts = u64::from(self.chance(20));
        // Linux logs each shift that is out of range, so those are rare.
        let operand = if shifts == 1 && !self.chance(2) {
            self.pick(&[0, 1, 30, 31])
        } else {
            self.pick(&[0, 0, 1, 2, 33, 0x7ff, 0x800, 0xfff])
        };
        let comparand = self.pick(&[0, 0, 1, 2, 0x800, 0xfff]);
        Value::Is(shifts << 31 | update << 28 | condition << 24 | operand << 12 | comparand)
    }

    /// A pointer to the link of a robust lock, PI by `pi` percent.
    pub fn link(&mut self, pi: u32) -> usize {
        let word = self.word();
        (self.address(word) + LINK) & !1 | usize::from(self.chance(pi))
    }
}
