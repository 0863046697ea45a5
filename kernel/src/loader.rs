//! Loading a static ELF executable, and the stack that Linux starts one with.

use alloc::string::String;

use elf::abi::{EM_RISCV, ET_EXEC, PF_W, PF_X, PT_INTERP, PT_LOAD};
use elf::endian::LittleEndian;
use elf::{ElfBytes, file::Class, segment::ProgramHeader};
use linux_raw_sys::auxvec::{AT_NULL, AT_PAGESZ, AT_PHDR, AT_PHENT, AT_PHNUM, AT_RANDOM};
use linux_raw_sys::errno::ENOEXEC;
use linux_raw_sys::general::{PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::arch::trap::{PC, Registers, SP};
use crate::machine::machine;
use crate::mm::{AddressSpace, PAGE, Sharing, user_range};
use crate::task::Task;
use crate::{Errno, signal};

const STACK_SIZE: usize = 8 << 20;
const WRITABLE: u32 = PROT_READ | PROT_WRITE;
const BAD_FORMAT: Errno = Errno(ENOEXEC);

/// Loads `program` into the calling task's empty address space, and returns its first registers.
pub fn load(task: &Task, program: &[u8], arguments: &[String]) -> Result<Registers, Errno> {
    let file = ElfBytes::<LittleEndian>::minimal_parse(program).map_err(|_| BAD_FORMAT)?;
    let (header, segments) = (file.ehdr, file.segments().ok_or(BAD_FORMAT)?);
    if (header.class, header.e_machine, header.e_type) != (Class::ELF64, EM_RISCV, ET_EXEC)
        || segments.iter().any(|segment| segment.p_type == PT_INTERP)
    {
        return Err(BAD_FORMAT);
    }

    let (mut end, mut headers) = (0, 0);
    for segment in segments.iter().filter(|segment| segment.p_type == PT_LOAD) {
        let bytes = file.segment_data(&segment).map_err(|_| BAD_FORMAT)?;
        let (address, size) = (segment.p_vaddr as usize, segment.p_memsz as usize);
        end = place(&task.space, address, size, bytes, protection(&segment))?.max(end);
        if segment.p_offset == 0 {
            headers = address.wrapping_add(header.e_phoff as usize);
        }
    }
    *task.process.heap.lock() = end..end;
    let code = bytemuck::bytes_of(&signal::RETURN_CODE);
    let executable = PROT_READ | PROT_EXEC;
    place(&task.space, signal::RETURN_ADDRESS, PAGE, code, executable)?;
    riscv::asm::fence_i();

    let auxiliary = [
        (AT_PHDR, headers),
        (AT_PHENT, header.e_phentsize.into()),
        (AT_PHNUM, header.e_phnum.into()),
        (AT_PAGESZ, PAGE),
    ];
    let mut registers: Registers = [0; _];
    registers[PC] = header.e_entry as usize;
    registers[SP] = build_stack(&task.space, arguments, &auxiliary)?;
    Ok(registers)
}

fn protection(segment: &ProgramHeader) -> u32 {
    let given = |flag, protection| u32::from(segment.p_flags & flag != 0) * protection;
    PROT_READ | given(PF_W, PROT_WRITE) | given(PF_X, PROT_EXEC)
}

/// Maps `size` bytes at `address`, starting with `bytes`, and returns the end of the last page.
fn place(
    space: &AddressSpace,
    address: usize,
    size: usize,
    bytes: &[u8],
    protection: u32,
) -> Result<usize, Errno> {
    let range = user_range(address, size).filter(|range| !range.is_empty());
    let end = range.ok_or(BAD_FORMAT)?.end.next_multiple_of(PAGE);
    let start = address & !(PAGE - 1);
    space.map(Some(start), end - start, WRITABLE, Sharing::Private)?;
    space.write_bytes(address, bytes)?;
    space.protect(start..end, protection).map(|()| end)
}

fn build_stack(
    space: &AddressSpace,
    arguments: &[String],
    auxiliary: &[(u32, usize)],
) -> Result<usize, Errno> {
    let bottom = space.map(None, STACK_SIZE, WRITABLE, Sharing::Private)?;
    space.protect(bottom..bottom + PAGE, 0)?;
    let mut top = bottom + STACK_SIZE;
    // The stack starts as zeros, so the byte skipped ends each string.
    let mut push = |bytes: &[u8]| {
        top = (top - bytes.len() - 1) & !15;
        space.write_bytes(top, bytes).map(|()| top)
    };

    let mut words = alloc::vec![arguments.len()];
    for argument in arguments {
        words.push(push(argument.as_bytes())?);
    }
    // The ends of the arguments and of the environment.
    words.extend([0, 0]);
    let last = [(AT_RANDOM, push(&machine().seed[16..])?), (AT_NULL, 0)];
    for &(key, value) in auxiliary.iter().chain(&last) {
        words.extend([key as usize, value]);
    }
    push(bytemuck::cast_slice(&words))
}
