//! The only files: standard output and standard error, both on the console.

use linux_raw_sys::errno::{EBADF, EINVAL};
use linux_raw_sys::general::{S_IFCHR, UIO_MAXIOV};

use super::{Outcome, fail};
use crate::Errno;
use crate::devices::CONSOLE;
use crate::task::Task;

fn check(file: usize) -> Result<(), Errno> {
    matches!(file, 1 | 2).then_some(()).ok_or(Errno(EBADF))
}

pub fn write(task: &Task, file: usize, address: usize, length: usize) -> Outcome {
    check(file)?;
    let mut buffer = [0; 256];
    for done in (0..length).step_by(buffer.len()) {
        let part = (length - done).min(buffer.len());
        task.space.read_bytes(address + done, &mut buffer[..part])?;
        CONSOLE.lock().write(&buffer[..part]);
    }
    Ok(length)
}

pub fn writev(task: &Task, file: usize, vectors: usize, count: usize) -> Outcome {
    if count > UIO_MAXIOV as usize {
        return fail(EINVAL);
    }
    (0..count).try_fold(0, |written, index| {
        let [address, length] = task.space.read(vectors + index * 16)?;
        Ok(written + write(task, file, address, length)?)
    })
}

/// Describes the console as a pseudo-terminal, so that glibc flushes each line.
pub fn stat(task: &Task, file: usize, address: usize) -> Outcome {
    const MODE: usize = 4;
    const DEVICE: usize = 8;
    check(file)?;
    let mut stat = [0_u32; 32];
    (stat[MODE], stat[DEVICE]) = (S_IFCHR | 0o620, 136 << 8);
    task.space.write(address, &stat)?;
    Ok(0)
}
