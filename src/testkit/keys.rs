//! Checks of [`Mm::backing`](crate::Mm::backing), from which the keys of shared futexes are made.

use super::access::SCRATCH_BYTES;
use super::harness::{Harness, Memory};
use super::memory::write_after_fork;
use super::probe::{Check, Probe, Step, Stop, ensure, need};
use crate::{Access, Backing, Fault, ObjectId, UserAddr};

const SMALLEST_PAGE: usize = 4096;

pub(super) const fn checks<H: Harness>() -> [Check<H>; 10] {
    [
        Check {
            name: "key-private",
            rule: "Private anonymous memory is Backing::Anonymous, touched or not.",
            fix: "Decide from the mapping, and not from the page table.",
            body: |probe| stays_anonymous(probe, Memory::Private),
        },
        Check {
            name: "key-private-file",
            rule: "A write to a private file mapping reaches Backing::Anonymous.",
            fix: "Report the file only for shared mappings, and for a read of an uncopied page.",
            body: |probe| stays_anonymous(probe, Memory::PrivateFile),
        },
        Check {
            name: "key-copied-file-page",
            rule: "A written page of a private file mapping is not the file's, even once read-only.",
            fix: "Before reporting the file for Access::Read, see that the page has not been copied.",
            body: copied_file_page,
        },
        Check {
            name: "key-across-copy-on-write",
            rule: "A word's backing stays the same across fork and copy-on-write.",
            fix: "Report private memory as Backing::Anonymous: a copy moves it to another frame.",
            body: across_copy_on_write,
        },
        Check {
            name: "key-offset",
            rule: "Shared memory is Backing::Object, with one id and the word's byte offset.",
            fix: "Add the address's distance from the mapping's start to the mapping's offset.",
            body: offset,
        },
        Check {
            name: "key-across-eviction",
            rule: "A shared word's backing stays the same while its page comes and goes.",
            fix: "Decide from the mapping, and not from the page table.",
            body: across_eviction,
        },
        Check {
            name: "key-across-mappings",
            rule: "One object at two addresses has one backing.",
            fix: "Take the id from the object, and count the offset from the object's start.",
            body: across_mappings,
        },
        Check {
            name: "key-across-processes",
            rule: "One object in two processes has one backing.",
            fix: "Take the id from the object, and give shared anonymous memory an object too.",
            body: across_processes,
        },
        Check {
            name: "object-id",
            rule: "No two objects have the same id, even after the first is freed.",
            fix: "Use Futexes::new_object_id: addresses and inode numbers come back.",
            body: object_id,
        },
        Check {
            name: "key-rights",
            rule: "Mm::backing fails for an access that the program has no right to.",
            fix: "Check the mapping's rights against the access asked for.",
            body: rights,
        },
    ]
}

fn backing<H: Harness>(probe: &Probe<H>, addr: UserAddr) -> Step<Backing> {
    let refused = |Fault| Stop::Found("backing fails for writable memory".into());
    probe.backing(addr, Access::Write)?.map_err(refused)
}

fn object<H: Harness>(probe: &Probe<H>, addr: UserAddr) -> Step<(ObjectId, u64)> {
    match backing(probe, addr)? {
        Backing::Object { id, offset } => Ok((id, offset)),
        Backing::Anonymous => Err(Stop::Found("shared memory is Anonymous".into())),
    }
}

fn is_physical(backing: Backing) -> bool {
    matches!(backing, Backing::Object { offset, .. } if backing == Backing::physical(offset))
}

fn same(one: Backing, other: Backing) -> Step {
    ensure!(one == other, "one word is both {one:?} and {other:?}");
    Ok(())
}

fn stays_anonymous<H: Harness>(probe: &Probe<H>, memory: Memory) -> Step {
    let addr = probe.map(memory)?;
    let fresh = backing(probe, addr)?;
    probe.store(addr, 1)?;
    let found = [fresh, backing(probe, addr)?];
    ensure!(found == [Backing::Anonymous; 2], "before and after a write, it is {found:?}");
    Ok(())
}

fn copied_file_page<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::PrivateFile)?;
    probe.store(addr, 1)?;
    let copy = backing(probe, addr)?;
    need(probe.harness().make_read_only(addr, SCRATCH_BYTES), "Harness::make_read_only")?;
    let refused = |Fault| Stop::Found("backing fails for a read of read-only memory".into());
    same(copy, probe.backing(addr, Access::Read)?.map_err(refused)?)
}

fn across_copy_on_write<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::Private)?;
    probe.store(addr, 1)?;
    let before = backing(probe, addr)?;
    write_after_fork(probe, addr, 2)?;
    same(before, backing(probe, addr)?)
}

fn offset<H: Harness>(probe: &Probe<H>) -> Step {
    let start = probe.map(Memory::Shared)?;
    let (id, base) = object(probe, start)?;
    // The next page's frame can be anywhere.
    let span = if is_physical(backing(probe, start)?) { SMALLEST_PAGE } else { SCRATCH_BYTES };
    for at in [4, span - 4] {
        let expected = Backing::Object { id, offset: base.wrapping_add(at as u64) };
        let found = backing(probe, start.offset(at))?;
        ensure!(found == expected, "byte {at} is {found:?}, not {expected:?}");
    }
    Ok(())
}

fn across_eviction<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::Shared)?;
    probe.store(addr, 1)?;
    let before = backing(probe, addr)?;
    probe.evict(addr)?;
    same(before, backing(probe, addr)?)?;
    probe.store(addr, 2)?;
    same(before, backing(probe, addr)?)
}

fn across_mappings<H: Harness>(probe: &Probe<H>) -> Step {
    let first = probe.map(Memory::Shared)?;
    let second =
        probe.harness().alias(first, SCRATCH_BYTES).ok_or(Stop::Needs("Harness::alias"))?;
    same(backing(probe, first.offset(4))?, backing(probe, second.offset(4))?)
}

fn across_processes<H: Harness>(probe: &Probe<H>) -> Step {
    let addr = probe.map(Memory::Shared)?;
    same(backing(probe, addr)?, probe.join(probe.fork(move |child| backing(child, addr))?)?)
}

fn object_id<H: Harness>(probe: &Probe<H>) -> Step {
    let mut ids = [None; 8];
    for round in 0..ids.len() {
        let addr = probe.map(Memory::Shared)?;
        need(!is_physical(backing(probe, addr)?), "keys that are not physical addresses")?;
        let (id, _) = object(probe, addr)?;
        ensure!(!ids.contains(&Some(id)), "two objects were {id:?}");
        ids[round] = Some(id);
        // The first stays, to compare live objects too.
        if round > 0 {
            probe.unmap(addr)?;
        }
    }
    Ok(())
}

fn rights<H: Harness>(probe: &Probe<H>) -> Step {
    // The default hook never fails, and only a kernel with shared memory must replace it.
    let shared = probe.map(Memory::Shared)?;
    let read_only = probe.map(Memory::ReadOnly)?;
    let allows = |addr, access| probe.backing(addr, access).map(|found| found.is_ok());
    ensure!(allows(read_only, Access::Read)?, "it refuses a read of read-only memory");
    ensure!(!allows(read_only, Access::Write)?, "it allows a write to read-only memory");
    probe.unmap(shared)?;
    ensure!(!allows(shared, Access::Read)?, "it allows a read of unmapped memory");
    Ok(())
}
