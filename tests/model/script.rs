//! The steps of a sequence, and how likely each is.
//!
//! A step is relative to the state that it meets, so that it still means something when shrinking
//! has removed the steps before it. In its [`Request`], an expected value is the bits in which it
//! differs from the word, a deadline is the time left, and an owner counts through the tasks.

use kfutex::{Clock, Condition, Deadline, Nanos, Size, Update, Width};
use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::sample::select;

use crate::layout::{NODES, Page, Place, SLOTS, TICK};
use crate::request::{Expect, Handle, Release, Request, RobustList, Route};

/// An action, and a number that picks its task from those that can take it.
pub type Step = (usize, Action);

#[derive(Clone, Debug)]
pub enum Action {
    Call(Request, Route),
    /// The same call by every task that is free to make one, but for a few.
    Crowd(Request, Route),
    /// An unlock by the task that the word names, if that is free to make one.
    OwnerUnlocks(Place, Route),
    Store(Place, u64),
    StoreHint(Place, u64),
    /// Polls a task whose waker has not been woken.
    Poll,
    /// Polls every task whose waker has been woken.
    PollAll,
    Cancel,
    Drop,
    Signal,
    Advance,
    SetRealtime {
        ticks: i64,
    },
    SetPriority(u16),
    SetNode(u16),
    Exit(Option<RobustList>),
    Exec(Option<RobustList>),
}

const ALL: usize = i32::MAX as usize;
const WIDTHS: &[Width] = &[Width::Bits64, Width::Bits32];

fn sometimes(probability: f64) -> impl Strategy<Value = bool> {
    proptest::bool::weighted(probability)
}

fn route() -> impl Strategy<Value = Route> {
    let abis = WIDTHS.iter().flat_map(|width| [Route::Futex(*width), Route::Futex2(*width)]);
    select([Route::Typed, Route::FutexTime32].into_iter().chain(abis).collect::<Vec<_>>())
}

fn count() -> impl Strategy<Value = usize> {
    select(&[1, 1, 1, 0, 2, 3, 5, 9, ALL][..])
}

fn deadline() -> impl Strategy<Value = Option<Deadline>> {
    let deadline = (select(&[Clock::Monotonic, Clock::Realtime][..]), 0..4_u64);
    weighted(0.25, deadline.prop_map(|(clock, ticks)| Deadline::new(clock, Nanos(ticks * TICK))))
}

/// A word and a value that is mostly right, and else wrong in its lowest or its highest bit.
fn expect(place: impl Strategy<Value = Place>) -> impl Strategy<Value = Expect> {
    (place, 0..30).prop_map(|(at, dice)| match dice {
        28 => (at, 1),
        29 => (at, at.size.mask() / 2 + 1),
        _ => (at, 0),
    })
}

/// Any word, but often one of two, so that long queues form.
fn any_word() -> impl Strategy<Value = Place> {
    let size = select(&[Size::U32, Size::U8, Size::U16, Size::U64][..]);
    let any =
        (select(&Page::ALL[..]), 0..2_usize, size, any::<bool>(), sometimes(0.4), sometimes(0.2));
    prop_oneof![
        3 => Just(Place::new(Page::Object, 0, true)),
        1 => Just(Place::new(Page::Anonymous, 0, false)),
        4 => any.prop_map(|(page, slot, size, shared, hinted, follows_policy)| {
            Place { page, slot, size, shared, hinted, follows_policy }
        }),
    ]
}

/// A word and a bitset that fits in it.
fn masked<W: std::fmt::Debug>(
    word: impl Strategy<Value = W>,
    size: fn(&W) -> Size,
) -> impl Strategy<Value = (W, u64)> {
    let bitset = prop_oneof![20 => Just(!0), 9 => select(&[1, 2, 3, !0 << 7, !0 << 31, 0][..])];
    (word, bitset).prop_map(move |(word, bitset)| {
        let mask = size(&word).mask();
        (word, bitset & mask)
    })
}

fn plain_request() -> impl Strategy<Value = Request> {
    use {Condition::*, Update::*};
    let updates: &[fn(i64) -> Update] = &[Set, Add, Or, AndNot, Xor];
    let tests: &[fn(i64) -> Condition] = &[Eq, Ne, Lt, Le, Gt, Ge];
    let operand = || select(&[0, 1, -1, 127, 128, -128, 2047, -2048][..]);
    let update = (select(updates), operand()).prop_map(|(update, operand)| update(operand));
    let test = (select(tests), operand()).prop_map(|(test, operand)| test(operand));
    prop_oneof![
        10 => (masked(expect(any_word()), |on| on.0.size), deadline())
            .prop_map(|((on, bitset), deadline)| Request::Wait { on, bitset, deadline }),
        5 => (vec(expect(any_word()), 1..6), deadline())
            .prop_map(|(on, deadline)| Request::Waitv { on, deadline }),
        3 => (masked(any_word(), |at| at.size), count())
            .prop_map(|((at, bitset), count)| Request::Wake { at, count, bitset }),
        1 => ((any_word(), count()), (any_word(), count()), update, test)
            .prop_map(|(first, second, update, test)| Request::WakeOp { first, second, update, test }),
        2 => (expect(any_word()), sometimes(0.7), any_word(), 0..2_usize, count()).prop_map(
            |((from, value), compares, to, wake, moves)| {
                Request::Requeue { from, expected: compares.then_some(value), to, wake, moves }
            }
        ),
    ]
}

/// Waits, wakes and requeues on words of every size, scope and node.
pub fn plain() -> impl Strategy<Value = Step> {
    let hint = select(&[!0, !0, !0, 0, 1, 2, 3][..]);
    let action = prop_oneof![
        40 => (plain_request(), route()).prop_map(|(request, route)| Action::Call(request, route)),
        1 => (any_word(), any::<u64>()).prop_map(|(at, value)| Action::Store(at, value)),
        4 => (any_word(), hint).prop_map(|(at, node)| Action::StoreHint(at, node)),
        1 => (0..NODES).prop_map(Action::SetNode),
        14 => events(),
    ];
    (0..64_usize, action)
}

/// A PI lock. One of them has two addresses.
fn lock() -> impl Strategy<Value = Place> {
    select(vec![
        Place::new(Page::Object, 0, true),
        Place::new(Page::Alias, 0, true),
        Place::new(Page::Object, 1, true),
        Place::new(Page::Object, 2, true),
        Place::new(Page::Anonymous, 0, false),
    ])
}

/// A condition variable and its lock, or now and then any two words.
fn condvar() -> impl Strategy<Value = (Expect, Place)> {
    let pair = |page, shared| (Place::new(page, SLOTS - 1, shared), Place::new(page, 0, shared));
    prop_oneof![
        8 => Just(pair(Page::Object, true)),
        2 => Just(pair(Page::Anonymous, false)),
        1 => (lock(), lock()),
        1 => (Just(pair(Page::Object, true).0), lock()),
    ]
    .prop_flat_map(|(condvar, lock)| (expect(Just(condvar)), Just(lock)))
}

fn graph_request() -> impl Strategy<Value = Request> {
    let named = || (0..SLOTS).prop_map(|slot| Place::new(Page::Anonymous, slot, false));
    let handle = || {
        prop_oneof![
            3 => Just(Handle::None),
            20 => (0..64_usize).prop_map(Handle::Task),
            1 => Just(Handle::NotStarted),
        ]
    };
    let release = || prop_oneof![Just(Release::SingleOwner), count().prop_map(Release::Count)];
    let monotonic = deadline().prop_map(|it| it.filter(|it| it.clock() == Clock::Monotonic));
    prop_oneof![
        12 => (lock(), deadline()).prop_map(|(at, deadline)| Request::Lock { at, deadline }),
        1 => lock().prop_map(|at| Request::TryLock { at }),
        1 => lock().prop_map(|at| Request::Unlock { at }),
        4 => (condvar(), deadline())
            .prop_map(|((on, lock), deadline)| Request::WaitRequeue { on, lock, deadline }),
        4 => (condvar(), count())
            .prop_map(|((from, lock), more)| Request::RequeueToLock { from, lock, more }),
        12 => (expect(named()), handle(), monotonic)
            .prop_map(|(on, owner, deadline)| Request::NamedWait { on, owner, deadline }),
        3 => (named(), release()).prop_map(|(at, wake)| Request::NamedWake { at, wake }),
        4 => (expect(named()), release(), named(), count(), handle()).prop_map(
            |(from, wake, to, moves, owner)| Request::NamedRequeue { from, wake, to, moves, owner }
        ),
        1 => named().prop_map(|at| Request::GetOwner { at }),
    ]
}

/// PI locks, requeues to them, Zircon's calls and exits, and a program that rewrites lock words.
pub fn graph() -> impl Strategy<Value = Step> {
    let list = || {
        let list = (select(&Page::ALL[..]), select(WIDTHS), sometimes(0.8));
        weighted(0.7, list.prop_map(|(page, width, is_pi)| RobustList { page, width, is_pi }))
    };
    let value = select(&[0, 0, 0, 1, 2, 1 << 30, 3 << 30, 1 << 31 | 3, 999][..]);
    let action = prop_oneof![
        42 => (graph_request(), route()).prop_map(|(request, route)| Action::Call(request, route)),
        6 => (lock(), route()).prop_map(|(at, route)| Action::OwnerUnlocks(at, route)),
        2 => (lock(), value).prop_map(|(at, value)| Action::Store(at, value)),
        3 => list().prop_map(Action::Exit),
        1 => list().prop_map(Action::Exec),
        30 => events(),
    ];
    (0..64_usize, action)
}

/// Most of the tasks in one call, and the calls that release them.
pub fn crowds() -> impl Strategy<Value = Step> {
    let (word, named) = (Place::new(Page::Object, 0, true), Place::new(Page::Anonymous, 0, false));
    let gather = prop_oneof![
        Just(Request::Wait { on: (word, 0), bitset: u32::MAX.into(), deadline: None }),
        Just(Request::Lock { at: Place::new(Page::Object, 1, true), deadline: None }),
        (0..48_usize).prop_map(move |owner| Request::NamedWait {
            on: (named, 0),
            owner: Handle::Task(owner),
            deadline: None
        }),
    ];
    let release = select(&[15, 16, 17, 20, ALL][..]).prop_flat_map(move |count| {
        select(vec![
            Request::Wake { at: word, count, bitset: 1 },
            Request::NamedWake { at: named, wake: Release::Count(count) },
        ])
    });
    prop_oneof![
        1 => (0..64_usize, (gather, route()).prop_map(|(call, route)| Action::Crowd(call, route))),
        2 => (0..64_usize, (release, route()).prop_map(|(call, route)| Action::Call(call, route))),
        3 => plain(),
        6 => graph(),
    ]
}

/// What happens to tasks, other than their calls.
fn events() -> impl Strategy<Value = Action> {
    prop_oneof![
        6 => Just(Action::PollAll),
        3 => Just(Action::Poll),
        1 => Just(Action::Cancel),
        2 => Just(Action::Drop),
        2 => Just(Action::Signal),
        2 => Just(Action::Advance),
        1 => (-2..3_i64).prop_map(|ticks| Action::SetRealtime { ticks }),
        8 => select(&[0, 1, 2, 3, 4, 5, u16::MAX][..]).prop_map(Action::SetPriority),
    ]
}
