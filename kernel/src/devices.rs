//! The three devices of QEMU's `virt` board that the kernel uses.

use core::fmt::Write;

use crate::arch::page_table::DEVICES;
use crate::lock::SpinLock;

const FINISHER: *mut u32 = (DEVICES.start + 0x10_0000) as _;
const CLOCK: *const u32 = (DEVICES.start + 0x10_1000) as _;
const UART: *mut u8 = (DEVICES.start + 0x1000_0000) as _;

/// QEMU's exit status after a kernel panic.
const PANICKED: u8 = 125;

pub static CONSOLE: SpinLock<Console> = SpinLock::new(Console);

/// Prints a line on the console.
#[macro_export]
macro_rules! log {
    ($($format:tt)*) => {{
        use core::fmt::Write;
        let _ = writeln!($crate::devices::CONSOLE.lock(), "kernel: {}", format_args!($($format)*));
    }};
}

/// The serial port.
pub struct Console;

impl Console {
    pub fn write(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            // SAFETY: these are the 16550's line status and transmit registers.
            unsafe {
                while UART.add(5).read_volatile() & 0x20 == 0 {}
                UART.write_volatile(byte);
            }
        }
    }
}

impl Write for Console {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        self.write(text.as_bytes());
        Ok(())
    }
}

/// Nanoseconds since 1970, from the battery-backed clock.
pub fn date() -> u64 {
    // SAFETY: these are the Goldfish clock's registers. Reading the low half latches the high.
    let (low, high) = unsafe { (CLOCK.read_volatile(), CLOCK.add(1).read_volatile()) };
    u64::from(high) << 32 | u64::from(low)
}

/// Makes QEMU exit with `status`.
pub fn power_off(status: u8) -> ! {
    // SAFETY: this is the test finisher's only register.
    unsafe { FINISHER.write_volatile(u32::from(status) << 16 | 0x3333) };
    loop {
        riscv::asm::wfi();
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    riscv::interrupt::supervisor::disable();
    // Without the lock, which this hart may hold.
    let _ = writeln!(Console, "kernel: {info}");
    power_off(PANICKED)
}
