//! Checks of the hooks that read and write user memory.

use super::access::SCRATCH_BYTES;
use super::harness::{Harness, Memory};
use super::probe::{Check, Counter, Probe, Step, Stop, ensure, need};
use crate::{Access, Mm, Size, UserAddr};

pub(super) const fn checks<H: Harness>() -> [Check<H>; 13] {
    [
        Check {
            name: "user-address",
            rule: "An address in the user's range is a user address, mapped or not, and has no tag.",
            fix: "Compare with the bounds of the range in is_user; clear only tag bits in untag.",
            body: user_address,
        },
        Check {
            name: "kernel-address",
            rule: "A kernel address is no user address, even after untag.",
            fix: "Compare with the bounds of the user's range, or programs can reach the kernel.",
            body: kernel_address,
        },
        Check {
            name: "compare-exchange",
            rule: "try_compare_exchange stores only on a match, and returns the value it found.",
            fix: "Return the old value in Ok, match or not, zero-extended. Fault is for bad pages.",
            body: compare_exchange,
        },
        Check {
            name: "sizes-8-and-32",
            rule: "An access of 8 or 32 bits touches just its own bytes, and zero-extends.",
            fix: "Use unsigned accesses of the size given. Only all_sizes asks for 8 bits.",
            body: small_sizes,
        },
        Check {
            name: "sizes-16-and-64",
            rule: "An access of 16 or 64 bits touches just its own bytes, and zero-extends.",
            fix: "Use unsigned accesses of the size given, or leave all_sizes off.",
            body: optional_sizes,
        },
        Check {
            name: "atomic-between-tasks",
            rule: "try_compare_exchange is one atomic step.",
            fix: "Use the CPU's strong compare-and-swap, and not a load followed by a store.",
            body: atomic_between_tasks,
        },
        Check {
            name: "atomic-against-programs",
            rule: "try_compare_exchange is atomic against user code.",
            fix: "Use the CPU's compare-and-swap: programs do not take the kernel's locks.",
            body: atomic_against_programs,
        },
        Check {
            name: "no-fault-under-lock",
            rule: "The try_ hooks fail on an absent page, unless the lock allows page faults.",
            fix: "Turn page-fault handling off around the access, and leave the page to fault_in.",
            body: no_fault_under_lock,
        },
        Check {
            name: "fault-in",
            rule: "After fault_in, an absent page is ready for that access, with its contents.",
            fix: "Run the page-fault handler in fault_in, as a write fault for Access::Write.",
            body: fault_in,
        },
        Check {
            name: "read-only",
            rule: "Read-only memory can be read, and cannot be written.",
            fix: "Check the mapping's rights in try_compare_exchange and in fault_in.",
            body: read_only,
        },
        Check {
            name: "unmapped",
            rule: "Every access to unmapped memory fails, and so does fault_in.",
            fix: "Return Fault where a program would get a signal, or the call retries for ever.",
            body: unmapped,
        },
        Check {
            name: "is-mapped",
            rule: "has_mapping is true inside any mapping, whatever its rights, and false outside.",
            fix: "Ask only whether a mapping holds the address: not its rights, nor the page table.",
            body: is_mapped,
        },
        Check {
            name: "copy-on-write",
            rule: "A write to a copy-on-write page changes the writer's copy alone.",
            fix: "Fail the write while the page is shared, and copy the page in fault_in.",
            body: copy_on_write,
        },
    ]
}

fn user_address<H: Harness>(probe: &Probe<H>) -> Step {
    let (mm, start) = (probe.mm(), probe.map(Memory::Private)?);
    for addr in [start, start.offset(SCRATCH_BYTES - 4)] {
        ensure!(mm.is_user(addr), "is_user refuses {:#x}, which is mapped", addr.0);
        ensure!(mm.untag(addr) == addr, "untag changes {:#x}", addr.0);
    }
    if probe.unmap(start).is_ok() {
        ensure!(mm.is_user(start), "is_user refuses {:#x} once it is unmapped", start.0);
    }
    Ok(())
}

fn kernel_address<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.harness().kernel_address().ok_or(Stop::Needs("Harness::kernel_address"))?;
    ensure!(!probe.mm().is_user(probe.mm().untag(addr)), "is_user accepts {:#x}", addr.0);
    Ok(())
}

fn compare_exchange<H: Harness>(probe: &Probe<H>) -> Step {
    const HIGH: u64 = 0x8000_0001;
    let addr = probe.map(Memory::Private)?;
    let mut held = 0;
    for (current, new) in [(0, HIGH), (1, 2), (HIGH, 3), (HIGH, 4)] {
        let found = probe.exchange(addr, Size::U32, current, new)?;
        let after = probe.load(addr, Size::U32)?;
        ensure!(
            (found, after) == (held, if held == current { new } else { held }),
            "exchanging {current:#x} for {new:#x} in {held:#x} gave {found:#x} and left {after:#x}"
        );
        held = after;
    }
    Ok(())
}

/// Fills 16 bytes word by word, and after each write reads them all back both ways.
fn sizes<H: Harness>(probe: &Probe<H>, sizes: &[Size]) -> Step {
    for &size in sizes {
        let start = probe.map(Memory::Private)?;
        let pattern: [u8; 16] = core::array::from_fn(|at| 0x81 + at as u8);
        let mut expected = [0; 16];
        // Every second word goes first, so that the rest have neighbours on both sides.
        let offsets = |from| (from..16).step_by(2 * size.bytes());
        for at in offsets(0).chain(offsets(size.bytes())) {
            let bytes = at..at + size.bytes();
            probe.exchange(start.offset(at), size, 0, value_of(&pattern[bytes.clone()]))?;
            expected[bytes.clone()].copy_from_slice(&pattern[bytes]);
            holds(probe, start, size, &expected)?;
            holds(probe, start, Size::U32, &expected)?;
        }
    }
    Ok(())
}

fn holds<H: Harness>(probe: &Probe<H>, start: UserAddr, size: Size, bytes: &[u8]) -> Step {
    for (index, word) in bytes.chunks(size.bytes()).enumerate() {
        let (at, expected) = (index * size.bytes(), value_of(word));
        let found = probe.load(start.offset(at), size)?;
        ensure!(found == expected, "the {size:?} at byte {at} reads {found:#x}, not {expected:#x}");
    }
    Ok(())
}

pub(super) fn value_of(bytes: &[u8]) -> u64 {
    let append = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
    if cfg!(target_endian = "little") {
        bytes.iter().rev().fold(0, append)
    } else {
        bytes.iter().fold(0, append)
    }
}

fn small_sizes<H: Harness>(probe: &Probe<H>) -> Step {
    sizes(probe, if probe.harness().all_sizes() { &[Size::U8, Size::U32] } else { &[Size::U32] })
}

fn optional_sizes<H: Harness>(probe: &Probe<H>) -> Step {
    need(probe.harness().all_sizes(), "Harness::all_sizes")?;
    sizes(probe, &[Size::U16, Size::U64])
}

/// Tries once to add one to a word.
fn try_increment<H: Harness>(probe: &Probe<H>, addr: UserAddr) -> Step<bool> {
    let old = probe.load(addr, Size::U32)?;
    Ok(probe.exchange(addr, Size::U32, old, (old + 1) & Size::U32.mask())? == old)
}

fn counted<H: Harness>(probe: &Probe<H>, addr: UserAddr, increments: u64) -> Step {
    let sum = probe.load(addr, Size::U32)?;
    ensure!(sum == increments, "{increments} racing increments added up to {sum}");
    Ok(())
}

fn atomic_between_tasks<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::Private)?;
    counted(probe, addr, probe.race(move |probe, _| try_increment(probe, addr))?)
}

fn atomic_against_programs<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::Private)?;
    probe.store(addr, 0)?;
    let increments = probe.race(move |probe, is_kernel| {
        if is_kernel {
            return try_increment(probe, addr);
        }
        need(probe.harness().increment(addr), "Harness::increment").map(|()| true)
    })?;
    counted(probe, addr, increments)
}

fn no_fault_under_lock<H: Harness>(probe: &Probe<H>) -> Step {
    need(!probe.harness().lock_allows_faults(), "a lock that forbids page faults")?;
    let (mm, addr) = (probe.mm(), probe.map(Memory::Private)?);
    probe.store(addr, 1)?;
    probe.evict(addr)?;
    let loaded = probe.locked(|| mm.try_load(addr, Size::U32));
    ensure!(loaded.is_err(), "try_load read an absent page");
    let exchanged = probe.locked(|| mm.try_compare_exchange(addr, Size::U32, 1, 2));
    ensure!(exchanged.is_err(), "try_compare_exchange reached an absent page");
    Ok(())
}

fn fault_in<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::Private)?.offset(SCRATCH_BYTES - 4);
    probe.store(addr, 1)?;
    probe.evict(addr)?;
    let loaded = probe.load(addr, Size::U32)?;
    probe.evict(addr)?;
    let found = probe.exchange(addr, Size::U32, 1, 2)?;
    ensure!((loaded, found) == (1, 1), "a word of 1 came back as {loaded}, then as {found}");
    Ok(())
}

fn read_only<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::ReadOnly)?;
    probe.load(addr, Size::U32)?;
    ensure!(probe.reach(addr, Size::U32, Some((0, 1)))?.is_err(), "a write succeeded");
    Ok(())
}

fn unmapped<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::Private)?;
    probe.store(addr, 1)?;
    probe.unmap(addr)?;
    ensure!(probe.fault_in(addr, Access::Read)?.is_err(), "fault_in succeeded");
    ensure!(probe.reach(addr, Size::U32, None)?.is_err(), "a read succeeded");
    ensure!(probe.reach(addr, Size::U32, Some((1, 2)))?.is_err(), "a write succeeded");
    Ok(())
}

fn is_mapped<H: Harness>(probe: &Probe<H>) -> Step {
    let (mm, addr) = (probe.mm(), probe.map(Memory::Private)?);
    probe.store(addr, 1)?;
    need(mm.has_mapping(addr), "Mm::has_mapping, which only Zircon's calls use")?;
    let forbidden = probe.map(Memory::Inaccessible)?;
    ensure!(mm.has_mapping(forbidden), "it is false for memory that may not be read");
    probe.unmap(addr)?;
    ensure!(!mm.has_mapping(addr), "it is true for memory that has been unmapped");
    Ok(())
}

fn copy_on_write<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::Private)?;
    probe.store(addr, 1)?;
    let seen = write_after_fork(probe, addr, 2)?;
    ensure!(seen == 1, "the parent wrote 2 over 1, and its child read {seen}");
    Ok(())
}

/// Forks, and writes `value` while the child lives. Returns what the child reads after that.
pub(super) fn write_after_fork<H: Harness>(
    probe: &Probe<H>,
    addr: UserAddr,
    value: u64,
) -> Step<u64> {
    let written = Counter::default();
    let child = probe.fork({
        let written = written.clone();
        move |child| {
            child.until(|| written.is_raised())?;
            child.load(addr, Size::U32)
        }
    })?;
    probe.store(addr, value)?;
    written.bump();
    probe.join(child)
}
