//! What a Rust library needs in a program that has no other Rust: a panic handler.

use core::fmt::{self, Write};
use core::panic::PanicInfo;

use crate::abi::kfutex_kernel_panic;

/// A C string that drops what does not fit.
struct Message {
    bytes: [u8; 256],
    length: usize,
}

impl Message {
    fn push(&mut self, text: &[u8]) {
        for &byte in text {
            // The last byte stays zero.
            if self.length < self.bytes.len() - 1 {
                self.bytes[self.length] = byte;
                self.length += 1;
            }
        }
    }

    fn push_number(&mut self, number: u32) {
        if number >= 10 {
            self.push_number(number / 10);
        }
        self.push(&[b'0' + (number % 10) as u8]);
    }
}

impl Write for Message {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    let mut message = Message { bytes: [0; _], length: 0 };
    if cfg!(any(feature = "linux", feature = "testkit")) {
        let _ = write!(message, "{}", info.message());
    } else {
        // Rust's formatting would add a fifth to barebones.
        message.push(info.message().as_str().unwrap_or("a check failed").as_bytes());
    }
    if let Some(place) = info.location() {
        message.push(b" at ");
        message.push(place.file().as_bytes());
        message.push(b":");
        message.push_number(place.line());
    }
    loop {
        // SAFETY: the string is terminated.
        unsafe { kfutex_kernel_panic(message.bytes.as_ptr().cast()) }
    }
}
