//! The accesses that a call makes to structures in user memory, at every alignment.

use kfutex::hosted::{PAGE_SIZE, Protection};
use kfutex::linux::{Call, Syscall};
use kfutex::zircon::{self, Owner};
use kfutex::{Size, Task, UserAddr, Width};

use crate::stage::*;
use crate::support::Job;
use crate::support::abi::*;

const LITTER: u8 = 0xa5;
const HEAD: u64 = 0x1122_3344;

/// A call that stores a value at an address, and gives whether it succeeded; the bytes that it
/// stores; and the value.
type Store = (fn(&Stage, UserAddr) -> bool, usize, u64);

const STORES: [Store; 9] = [
    (|s, at| get_robust_list(s, Width::Bits64, [at, s.page()]), 8, HEAD),
    (|s, at| get_robust_list(s, Width::Bits64, [s.page(), at]), 8, 24),
    (|s, at| get_robust_list(s, Width::Bits32, [at, s.page()]), 4, HEAD),
    (|s, at| get_robust_list(s, Width::Bits32, [s.page(), at]), 4, 12),
    (|s, at| robust_unlock(s, 0, at), 8, 0),
    (|s, at| robust_unlock(s, ROBUST_LIST32, at), 4, 0),
    (get_owner, 8, 1),
    (|s, at| depart(s, at, false), 4, 0),
    (|s, at| depart(s, at, true), 4, 0),
];

fn get_robust_list(s: &Stage, width: Width, [head, length]: [UserAddr; 2]) -> bool {
    s.main.state().set_robust_list(width, UserAddr(HEAD as usize));
    succeeds(s, call(Syscall::GetRobustList, [0, head.0, length.0]).with_width(width))
}

fn robust_unlock(s: &Stage, flags: usize, slot: UserAddr) -> bool {
    succeeds(s, futex([s.page().0, WAKE | ROBUST_UNLOCK | flags, 1, 0, slot.0]))
}

fn succeeds(s: &Stage, call: Call) -> bool {
    let result = s.sys(call);
    assert!([0, -EFAULT].contains(&result), "{result}");
    result == 0
}

fn get_owner(s: &Stage, koid: UserAddr) -> bool {
    let (word, task) = (s.page(), s.task());
    let _wait = Job::asleep(zircon::wait_async(
        &s.futexes,
        &task,
        word,
        0,
        Owner::Thread(&s.main),
        i64::MAX,
    ));
    zircon::get_owner(&s.futexes, &s.main, word, koid) == zircon::Status::OK
}

fn depart(s: &Stage, child_tid: UserAddr, execs: bool) -> bool {
    let task = s.task();
    task.state().set_clear_child_tid(child_tid);
    if execs {
        s.futexes.exec(&task)
    } else {
        s.futexes.exit(&task)
    }
    s.space.load(child_tid, Size::U8) == Ok(0)
}

/// Two pages, and the start of the 32 bytes of litter that lie across their boundary.
fn littered(s: &Stage) -> UserAddr {
    let start = s.space.map(2).offset(PAGE_SIZE - 16);
    write(s, start, &[LITTER; 32]);
    start
}

fn write(s: &Stage, at: UserAddr, bytes: &[u8]) {
    for (index, byte) in bytes.iter().enumerate() {
        s.space.store(at.offset(index), Size::U8, (*byte).into()).unwrap();
    }
}

/// The bytes from `start` on, with litter for those that are not mapped.
fn read(s: &Stage, start: UserAddr) -> [u8; 32] {
    std::array::from_fn(|at| {
        s.space.load(start.offset(at), Size::U8).map_or(LITTER, |byte| byte as u8)
    })
}

/// Runs `body`, which must reach user memory by aligned 32-bit accesses alone.
#[track_caller]
fn in_32_bits<R>(body: impl FnOnce() -> R) -> R {
    let mut accesses = 0;
    let check = |hook| {
        if let Hook::Load(addr, size) | Hook::Exchange(addr, size) = hook {
            assert_eq!((size, addr.0 % 4), (Size::U32, 0), "{hook:?}");
            accesses += 1;
        }
    };
    let result = observe(check, body);
    assert!(accesses > 0);
    result
}

#[test]
fn a_store_at_any_alignment_writes_its_own_bytes_and_no_others() {
    for s in Stage::each() {
        for ((store, bytes, value), at) in
            STORES.into_iter().flat_map(|store| (4..20).map(move |at| (store, at)))
        {
            let (start, mut expected) = (littered(&s), [LITTER; 32]);
            let value = if bytes == 8 {
                value.to_ne_bytes().to_vec()
            } else {
                (value as u32).to_ne_bytes().to_vec()
            };
            expected[at..][..bytes].copy_from_slice(&value);
            [0, 16].into_iter().for_each(|page| s.space.evict(start.offset(page)));
            assert!(in_32_bits(|| store(&s, start.offset(at))));
            assert_eq!(read(&s, start), expected);
        }
    }
}

#[test]
fn a_store_that_runs_off_its_mapping_at_either_end_writes_nothing() {
    for s in Stage::each() {
        for (store, bytes, _) in STORES {
            for (at, bad) in (17 - bytes..16).flat_map(|at| [(at, 0), (at, 16)]) {
                for protection in [Some(Protection::ReadOnly), Some(Protection::None), None] {
                    let start = littered(&s);
                    match protection {
                        Some(protection) => s.space.protect(start.offset(bad), protection),
                        None => s.space.unmap(start.offset(bad)),
                    }
                    assert!(!in_32_bits(|| store(&s, start.offset(at))));
                    assert_eq!(read(&s, start), [LITTER; 32], "{bytes} bytes at {at}");
                }
            }
        }
    }
}

#[test]
fn a_timeout_an_array_and_a_robust_list_are_read_in_32_bits_at_any_alignment() {
    for s in Stage::each() {
        for skew in 0..8 {
            let ([word, page], task) = (s.pages(), s.task());
            let (at, fields) = (page.offset(skew), |fields: &[u64]| {
                Vec::from_iter(fields.iter().flat_map(|it| it.to_ne_bytes()))
            });

            // One nanosecond too many, and then none at all.
            for (nanos, error) in [(SECOND, EINVAL), (0, ETIMEDOUT)] {
                write(&s, at, &fields(&[0, nanos]));
                assert_eq!(in_32_bits(|| s.sys(futex([word.0, WAIT, 0, at.0]))), -error);
            }

            write(
                &s,
                at,
                &[fields(&[1, word.0 as u64]), [SIZE_U32 as u32, 0].map(u32::to_ne_bytes).concat()]
                    .concat(),
            );
            assert_eq!(in_32_bits(|| s.sys(call(Syscall::FutexWaitv, [at.0, 1]))), -EAGAIN);

            // Bit 0 of a pointer is a flag, so only the head can be at an odd address.
            let entry = page.offset(64 + (skew & !1));
            write(&s, at, &fields(&[entry.0, word.0.wrapping_sub(entry.0), 0].map(|it| it as u64)));
            write(&s, entry, &fields(&[at.0 as u64]));
            s.set(word, task.tid());
            task.state().set_robust_list(Width::Bits64, at);
            in_32_bits(|| s.futexes.exit(&task));
            assert_eq!(s.get(word), OWNER_DIED);
        }
    }
}
