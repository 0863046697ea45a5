//! The numbers of the system calls, against those in Linux's headers.

use kfutex::linux::Syscall;

fn served(lookup: fn(usize) -> Option<Syscall>) -> Vec<(usize, Syscall)> {
    (0..4096).filter_map(|number| Some((number, lookup(number)?))).collect()
}

const FUTEX2: [(usize, Syscall); 4] = [
    (449, Syscall::FutexWaitv),
    (454, Syscall::FutexWake),
    (455, Syscall::FutexWait),
    (456, Syscall::FutexRequeue),
];

#[test]
fn the_generic_table_serves_eight_calls() {
    let old = [
        (96, Syscall::SetTidAddress),
        (98, Syscall::Futex),
        (99, Syscall::SetRobustList),
        (100, Syscall::GetRobustList),
    ];
    assert_eq!(served(Syscall::from_generic), [old, FUTEX2].concat());
}

#[test]
fn the_x86_64_table_serves_eight_calls() {
    let old = [
        (202, Syscall::Futex),
        (218, Syscall::SetTidAddress),
        (273, Syscall::SetRobustList),
        (274, Syscall::GetRobustList),
    ];
    assert_eq!(served(Syscall::from_x86_64), [old, FUTEX2].concat());
}

#[test]
fn the_32_bit_tables_have_a_futex_for_each_size_of_time() {
    let generic = [
        (96, Syscall::SetTidAddress),
        (98, Syscall::FutexTime32),
        (99, Syscall::SetRobustList),
        (100, Syscall::GetRobustList),
        (422, Syscall::Futex),
    ];
    let i386 = [
        (240, Syscall::FutexTime32),
        (258, Syscall::SetTidAddress),
        (311, Syscall::SetRobustList),
        (312, Syscall::GetRobustList),
        (422, Syscall::Futex),
    ];
    assert_eq!(served(Syscall::from_generic32), [&generic[..], &FUTEX2].concat());
    assert_eq!(served(Syscall::from_i386), [&i386[..], &FUTEX2].concat());
}
