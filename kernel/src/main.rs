//! A small kernel for QEMU's RISC-V `virt` board that runs one static Linux program, and takes
//! its futexes from kfutex. `futex.rs` is the whole embedding.
#![no_std]
#![no_main]

extern crate alloc;

mod arch;
mod devices;
mod futex;
mod loader;
mod lock;
mod machine;
mod mm;
mod process;
mod sched;
mod signal;
mod syscall;
mod task;
mod testkit;
mod time;

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::time::Duration;

use machine::machine;
use mm::AddressSpace;
use process::Process;
use task::Task;

/// QEMU's exit status when the program cannot be loaded, as a shell's would be.
const CANNOT_RUN: u8 = 126;

/// One of Linux's error numbers.
#[derive(Clone, Copy, Debug)]
pub struct Errno(pub u32);

/// Every hart comes here from entry.S. The first one starts the others.
extern "C" fn start(device_tree: usize) -> ! {
    static BOOTED: AtomicBool = AtomicBool::new(false);
    arch::init_hart();
    if !BOOTED.swap(true, Relaxed) {
        // SAFETY: the firmware passes the tree to the first hart, and only that one is here.
        unsafe { machine::discover(device_tree) };
        let (harts, nodes) = (machine().hart_nodes.len(), machine().nodes);
        log!("harts: {harts}, NUMA nodes: {nodes}");
        time::set_date(Duration::from_nanos(devices::date()));
        futex::init();
        start_program().expect("starting the first process");
        (0..harts).filter(|&hart| hart != arch::hart()).for_each(arch::start_hart);
    }
    sched::run()
}

fn start_program() -> Result<(), Errno> {
    let pid = task::new_tid()?;
    let process = Process::new(pid, None);
    let task = Task::new(pid, process.clone(), AddressSpace::new()?);
    process.start_thread(task, |task| {
        if machine().testkit {
            testkit::run();
        }
        loader::load(task, machine().program, &machine().arguments).unwrap_or_else(
            |Errno(errno)| {
                log!("cannot load the program (error {errno}): is it a static riscv64 executable?");
                devices::power_off(CANNOT_RUN)
            },
        )
    })
}
