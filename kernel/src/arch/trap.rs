//! Traps: running user code until one comes, and surviving those in the kernel.

use riscv::interrupt::supervisor::Exception;
use riscv::register::{scause, stval};

use crate::mm::Access;

/// A thread's registers, laid out as in Linux's signal frame: the program counter, `x1` to `x31`,
/// `f0` to `f31` and `fcsr`. The last word belongs to entry.S.
pub type Registers = [usize; 66];

pub const PC: usize = 0;
pub const RA: usize = 1;
pub const SP: usize = 2;
pub const TP: usize = 4;
pub const A0: usize = 10;
pub const A7: usize = 17;

/// Why code stopped running.
#[derive(Debug)]
pub enum Trap {
    Interrupt,
    SystemCall,
    PageFault(usize, Access),
    Misaligned(usize),
    Illegal,
}

/// The result of touching user memory, which fails if the page is not mapped for that access.
#[repr(C)]
pub struct Attempt {
    succeeded: usize,
    value: u64,
}

impl Attempt {
    /// The value read, unless the access faulted.
    pub fn value(self) -> Option<u64> {
        (self.succeeded != 0).then_some(self.value)
    }
}

unsafe extern "C" {
    fn enter_user(registers: &mut Registers);
    pub fn user_load(address: usize) -> Attempt;
    pub fn user_compare_exchange(address: usize, old: u64, new: u64) -> Attempt;
    pub fn user_copy(to: usize, from: usize, length: usize) -> Attempt;
    fn user_access_failed();
}

/// Runs user code in the active address space until it traps.
pub fn run_user(registers: &mut Registers) -> Trap {
    super::without_interrupts(|| {
        // SAFETY: interrupts are off, and user mode reaches user pages only.
        unsafe { enter_user(registers) };
        last_trap()
    })
}

fn last_trap() -> Trap {
    let scause::Trap::Exception(code) = scause::read().cause() else {
        return Trap::Interrupt;
    };
    let address = stval::read();
    match riscv::ExceptionNumber::from_number(code) {
        Ok(Exception::UserEnvCall) => Trap::SystemCall,
        Ok(Exception::InstructionPageFault) => Trap::PageFault(address, Access::Execute),
        Ok(Exception::LoadPageFault) => Trap::PageFault(address, Access::Read),
        Ok(Exception::StorePageFault) => Trap::PageFault(address, Access::Write),
        Ok(Exception::LoadMisaligned | Exception::StoreMisaligned) => Trap::Misaligned(address),
        _ => Trap::Illegal,
    }
}

/// Handles a trap from the kernel, which is preemptible wherever it holds no lock.
pub(super) extern "C" fn kernel_trap(registers: &mut Registers) {
    let may_fault = user_load as *const () as usize..user_access_failed as *const () as usize;
    match last_trap() {
        Trap::Interrupt => crate::sched::reschedule(),
        Trap::PageFault(..) if may_fault.contains(&registers[PC]) => {
            crate::mm::tripwire::after_fault();
            registers[PC] = may_fault.end;
        }
        trap => panic!("{trap:x?} in the kernel at {:#x}", registers[PC]),
    }
}
