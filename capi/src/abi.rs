//! The headers, in Rust. `cargo xtask c bindings --update` writes this file.

#![allow(non_camel_case_types)]

pub const KFUTEX_EPERM: u32 = 1;
pub const KFUTEX_ESRCH: u32 = 3;
pub const KFUTEX_EINTR: u32 = 4;
pub const KFUTEX_EAGAIN: u32 = 11;
pub const KFUTEX_ENOMEM: u32 = 12;
pub const KFUTEX_EFAULT: u32 = 14;
pub const KFUTEX_EINVAL: u32 = 22;
pub const KFUTEX_EDEADLK: u32 = 35;
pub const KFUTEX_ENOSYS: u32 = 38;
pub const KFUTEX_ETIMEDOUT: u32 = 110;
pub const KFUTEX_CLOCK_MONOTONIC: u32 = 0;
pub const KFUTEX_CLOCK_REALTIME: u32 = 1;
pub const KFUTEX_SHARED: u32 = 1;
pub const KFUTEX_DEADLINE: u32 = 2;
pub const KFUTEX_REALTIME: u32 = 4;
pub const KFUTEX_ALL: u32 = 4294967295;
pub const KFUTEX_LOCK_SIZE: u32 = 16;
pub const KFUTEX_BACKING_FAULT: u32 = 0;
pub const KFUTEX_BACKING_ANONYMOUS: u32 = 1;
pub const KFUTEX_BACKING_OBJECT: u32 = 2;
pub const KFUTEX_BACKING_PHYSICAL: u32 = 3;
pub const KFUTEX_SYS_FUTEX: u32 = 1;
pub const KFUTEX_SYS_FUTEX_TIME32: u32 = 2;
pub const KFUTEX_SYS_FUTEX_WAITV: u32 = 3;
pub const KFUTEX_SYS_FUTEX_WAKE: u32 = 4;
pub const KFUTEX_SYS_FUTEX_WAIT: u32 = 5;
pub const KFUTEX_SYS_FUTEX_REQUEUE: u32 = 6;
pub const KFUTEX_SYS_SET_ROBUST_LIST: u32 = 7;
pub const KFUTEX_SYS_GET_ROBUST_LIST: u32 = 8;
pub const KFUTEX_SYS_SET_TID_ADDRESS: u32 = 9;
pub const KFUTEX_ABI_X86_64: u32 = 1;
pub const KFUTEX_ABI_I386: u32 = 2;
pub const KFUTEX_ABI_GENERIC: u32 = 3;
pub const KFUTEX_ABI_GENERIC32: u32 = 4;
pub const KFUTEX_CALL_32BIT: u32 = 1;
pub const KFUTEX_CALL_RESUME: u32 = 2;
pub const KFUTEX_ERESTARTSYS: u32 = 512;
pub const KFUTEX_ERESTARTNOINTR: u32 = 513;
pub const KFUTEX_ERESTART_RESTARTBLOCK: u32 = 516;
pub const KFUTEX_OWNER_NONE: u32 = 0;
pub const KFUTEX_OWNER_THREAD: u32 = 1;
pub const KFUTEX_OWNER_BAD_HANDLE: u32 = 2;
pub const KFUTEX_OWNER_WRONG_TYPE: u32 = 3;
pub const KFUTEX_OWNER_NOT_STARTED: u32 = 4;
pub const KFUTEX_MEMORY_PRIVATE: u32 = 0;
pub const KFUTEX_MEMORY_READ_ONLY: u32 = 1;
pub const KFUTEX_MEMORY_SHARED: u32 = 2;
pub const KFUTEX_MEMORY_PRIVATE_FILE: u32 = 3;
pub const KFUTEX_MEMORY_INACCESSIBLE: u32 = 4;
#[repr(C)]
#[derive(Copy, Clone)]
pub struct kfutex_config {
    pub seed: u64,
    pub user_start: usize,
    pub user_end: usize,
    pub buckets: u32,
    pub robust_limit: u32,
    pub chain_limit: u32,
    pub owner_locks: u32,
    pub nodes: u16,
    pub default_node: u16,
    pub hooks: [Option<unsafe extern "C" fn()>; 32usize],
}
unsafe extern "C" {
    pub fn kfutex_init(
        config: *const kfutex_config,
        memory: *mut core::ffi::c_void,
        size: usize,
    ) -> core::ffi::c_int;
    pub fn kfutex_memory_size(config: *const kfutex_config) -> usize;
}
#[repr(C)]
#[derive(Copy, Clone)]
pub struct kfutex_task {
    pub opaque: [u64; 10usize],
}
unsafe extern "C" {
    pub fn kfutex_task_init(
        task: *mut kfutex_task,
        thread: *mut core::ffi::c_void,
        id: u64,
        space: u64,
    ) -> core::ffi::c_int;
    pub fn kfutex_task_retire(task: *mut kfutex_task) -> core::ffi::c_int;
    pub fn kfutex_wait(
        task: *mut kfutex_task,
        addr: usize,
        expected: u32,
        timeout: u64,
        flags: u32,
    ) -> core::ffi::c_int;
    pub fn kfutex_wake(
        task: *mut kfutex_task,
        addr: usize,
        count: u32,
        flags: u32,
    ) -> core::ffi::c_int;
    pub fn kfutex_kernel_lock(lock: *mut core::ffi::c_void) -> usize;
    pub fn kfutex_kernel_unlock(lock: *mut core::ffi::c_void, flags: usize);
    pub fn kfutex_kernel_load(thread: *mut core::ffi::c_void, addr: usize, value: *mut u32)
    -> bool;
    pub fn kfutex_kernel_park(thread: *mut core::ffi::c_void, deadline: u64, clock: u32);
    pub fn kfutex_kernel_unpark(thread: *mut core::ffi::c_void);
    pub fn kfutex_kernel_now(thread: *mut core::ffi::c_void, clock: u32) -> u64;
    pub fn kfutex_kernel_panic(message: *const core::ffi::c_char);
    pub fn kfutex_enable_shared(config: *mut kfutex_config) -> core::ffi::c_int;
}
#[repr(C)]
#[derive(Copy, Clone)]
pub struct kfutex_backing {
    pub object: u64,
    pub offset: u64,
}
unsafe extern "C" {
    pub fn kfutex_kernel_backing(
        thread: *mut core::ffi::c_void,
        addr: usize,
        write: bool,
        backing: *mut kfutex_backing,
    ) -> u32;
    pub fn kfutex_enable_paging(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_fault_in(thread: *mut core::ffi::c_void, addr: usize, write: bool)
    -> bool;
    pub fn kfutex_enable_signals(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_signal_pending(thread: *mut core::ffi::c_void) -> bool;
    pub fn kfutex_enable_prepare_park(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_prepare_park(thread: *mut core::ffi::c_void);
    pub fn kfutex_kernel_cancel_park(thread: *mut core::ffi::c_void);
    pub fn kfutex_enable_references(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_retain(thread: *mut core::ffi::c_void);
    pub fn kfutex_kernel_release(thread: *mut core::ffi::c_void);
    pub fn kfutex_enable_priorities(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_priority(thread: *mut core::ffi::c_void) -> u16;
    pub fn kfutex_enable_tags(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_untag(thread: *mut core::ffi::c_void, addr: usize) -> usize;
    pub fn kfutex_kernel_compare_exchange(
        thread: *mut core::ffi::c_void,
        addr: usize,
        value: *mut u32,
        desired: u32,
    ) -> bool;
    pub fn kfutex_linux_decode(abi: u32, number: usize) -> u32;
}
#[repr(C)]
#[derive(Copy, Clone)]
pub struct kfutex_linux_call {
    pub syscall: u32,
    pub flags: u32,
    pub args: [usize; 6usize],
    pub deadline: u64,
    pub clock: u32,
}
unsafe extern "C" {
    pub fn kfutex_linux_syscall(task: *mut kfutex_task, call: *mut kfutex_linux_call) -> isize;
    pub fn kfutex_set_clear_child_tid(task: *mut kfutex_task, addr: usize) -> core::ffi::c_int;
    pub fn kfutex_exit(task: *mut kfutex_task) -> core::ffi::c_int;
    pub fn kfutex_exec(task: *mut kfutex_task) -> core::ffi::c_int;
    pub fn kfutex_task_rename(task: *mut kfutex_task, id: u64, space: u64) -> core::ffi::c_int;
    pub fn kfutex_requeue(
        task: *mut kfutex_task,
        from: usize,
        expected: u32,
        to: usize,
        wake: u32,
        move_: u32,
        flags: u32,
    ) -> core::ffi::c_int;
}
#[repr(C)]
#[derive(Copy, Clone)]
pub struct kfutex_waiter {
    pub opaque: [u64; 96usize],
}
pub type kfutex_callback = Option<unsafe extern "C" fn(context: *mut core::ffi::c_void)>;
unsafe extern "C" {
    pub fn kfutex_wait_start(
        waiter: *mut kfutex_waiter,
        task: *mut kfutex_task,
        addr: usize,
        expected: u32,
        flags: u32,
        woken: kfutex_callback,
        context: *mut core::ffi::c_void,
    ) -> core::ffi::c_int;
    pub fn kfutex_wait_cancel(waiter: *mut kfutex_waiter) -> core::ffi::c_int;
    pub fn kfutex_enable_waitv(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_alloc(size: usize) -> *mut core::ffi::c_void;
    pub fn kfutex_kernel_free(memory: *mut core::ffi::c_void, size: usize);
    pub fn kfutex_enable_yield(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_yield(thread: *mut core::ffi::c_void);
    pub fn kfutex_enable_lookup(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_find(thread: *mut core::ffi::c_void, tid: u64) -> *mut kfutex_task;
    pub fn kfutex_kernel_may_inspect(
        thread: *mut core::ffi::c_void,
        other: *mut core::ffi::c_void,
    ) -> bool;
    pub fn kfutex_enable_pid_namespaces(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_tid(thread: *mut core::ffi::c_void) -> u32;
    pub fn kfutex_enable_numa(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_node_memory(node: u16, size: usize) -> *mut core::ffi::c_void;
    pub fn kfutex_kernel_node(thread: *mut core::ffi::c_void) -> u16;
    pub fn kfutex_kernel_policy_node(thread: *mut core::ffi::c_void, addr: usize) -> i32;
    pub fn kfutex_enable_all_sizes(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_load_sized(
        thread: *mut core::ffi::c_void,
        addr: usize,
        size: usize,
        value: *mut u64,
    ) -> bool;
    pub fn kfutex_kernel_compare_exchange_sized(
        thread: *mut core::ffi::c_void,
        addr: usize,
        size: usize,
        value: *mut u64,
        desired: u64,
    ) -> bool;
    pub fn kfutex_kernel_set_effective_priority(thread: *mut core::ffi::c_void, priority: u16);
    pub fn kfutex_kernel_may_boost(
        thread: *mut core::ffi::c_void,
        owner: *mut core::ffi::c_void,
    ) -> bool;
    pub fn kfutex_priority_changed(task: *mut kfutex_task) -> core::ffi::c_int;
    pub fn kfutex_lock_pi(
        task: *mut kfutex_task,
        addr: usize,
        timeout: u64,
        flags: u32,
    ) -> core::ffi::c_int;
    pub fn kfutex_try_lock_pi(task: *mut kfutex_task, addr: usize, flags: u32) -> core::ffi::c_int;
    pub fn kfutex_unlock_pi(task: *mut kfutex_task, addr: usize, flags: u32) -> core::ffi::c_int;
    pub fn kfutex_enable_preemption(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_preempt_disable(thread: *mut core::ffi::c_void);
    pub fn kfutex_kernel_preempt_enable(thread: *mut core::ffi::c_void);
    pub fn kfutex_enable_zircon(config: *mut kfutex_config) -> core::ffi::c_int;
    pub fn kfutex_kernel_is_mapped(thread: *mut core::ffi::c_void, addr: usize) -> bool;
}
#[repr(C)]
#[derive(Copy, Clone)]
pub struct kfutex_owner {
    pub kind: u32,
    pub task: *mut kfutex_task,
}
unsafe extern "C" {
    pub fn kfutex_zircon_wait(
        task: *mut kfutex_task,
        addr: usize,
        expected: i32,
        owner: *const kfutex_owner,
        deadline: i64,
    ) -> i32;
    pub fn kfutex_zircon_wake(task: *mut kfutex_task, addr: usize, count: u32) -> i32;
    pub fn kfutex_zircon_wake_single_owner(task: *mut kfutex_task, addr: usize) -> i32;
    pub fn kfutex_zircon_requeue(
        task: *mut kfutex_task,
        from: usize,
        wake: u32,
        expected: i32,
        to: usize,
        move_: u32,
        owner: *const kfutex_owner,
    ) -> i32;
    pub fn kfutex_zircon_requeue_single_owner(
        task: *mut kfutex_task,
        from: usize,
        expected: i32,
        to: usize,
        move_: u32,
        owner: *const kfutex_owner,
    ) -> i32;
    pub fn kfutex_zircon_get_owner(task: *mut kfutex_task, addr: usize, koid_addr: usize) -> i32;
}
pub type kfutex_test_body =
    Option<unsafe extern "C" fn(argument: *mut core::ffi::c_void, task: *mut kfutex_task)>;
#[repr(C)]
#[derive(Copy, Clone)]
pub struct kfutex_harness {
    pub spawn:
        Option<unsafe extern "C" fn(body: kfutex_test_body, argument: *mut core::ffi::c_void)>,
    pub sleep: Option<unsafe extern "C" fn(nanoseconds: u64)>,
    pub map: Option<unsafe extern "C" fn(kind: u32, size: usize) -> usize>,
    pub alloc: Option<unsafe extern "C" fn(size: usize) -> *mut core::ffi::c_void>,
    pub free: Option<unsafe extern "C" fn(memory: *mut core::ffi::c_void, size: usize)>,
    pub print: Option<unsafe extern "C" fn(line: *const core::ffi::c_char)>,
    pub compare_exchange: Option<
        unsafe extern "C" fn(
            thread: *mut core::ffi::c_void,
            addr: usize,
            value: *mut u32,
            desired: u32,
        ) -> bool,
    >,
    pub alias: Option<unsafe extern "C" fn(addr: usize, size: usize) -> usize>,
    pub unmap: Option<unsafe extern "C" fn(addr: usize, size: usize) -> bool>,
    pub make_read_only: Option<unsafe extern "C" fn(addr: usize, size: usize) -> bool>,
    pub evict: Option<unsafe extern "C" fn(addr: usize) -> bool>,
    pub fork: Option<
        unsafe extern "C" fn(body: kfutex_test_body, argument: *mut core::ffi::c_void) -> bool,
    >,
    pub fork_in_namespace: Option<
        unsafe extern "C" fn(body: kfutex_test_body, argument: *mut core::ffi::c_void) -> bool,
    >,
    pub increment: Option<unsafe extern "C" fn(addr: usize) -> bool>,
    pub signal: Option<unsafe extern "C" fn(thread: *mut core::ffi::c_void) -> bool>,
    pub set_realtime: Option<unsafe extern "C" fn(nanoseconds: u64) -> bool>,
    pub scheduled_priority: Option<unsafe extern "C" fn(thread: *mut core::ffi::c_void) -> i32>,
    pub select: Option<unsafe extern "C" fn(name: *const core::ffi::c_char) -> bool>,
    pub kernel_address: usize,
    pub kernel_thread: u64,
    pub patience: u64,
    pub lock_allows_faults: bool,
}
unsafe extern "C" {
    pub fn kfutex_testkit_run(harness: *const kfutex_harness) -> core::ffi::c_int;
}

// Each pair is a declaration and its definition, which must have one type.
const _: () = {
    let _ = [kfutex_init, crate::kfutex_init];
    let _ = [kfutex_memory_size, crate::kfutex_memory_size];
    let _ = [kfutex_task_init, crate::kfutex_task_init];
    let _ = [kfutex_task_retire, crate::kfutex_task_retire];
    let _ = [kfutex_wait, crate::kfutex_wait];
    let _ = [kfutex_wake, crate::kfutex_wake];
    let _ = [kfutex_enable_shared, crate::kfutex_enable_shared];
    let _ = [kfutex_enable_paging, crate::kfutex_enable_paging];
    let _ = [kfutex_enable_signals, crate::kfutex_enable_signals];
    let _ = [kfutex_enable_prepare_park, crate::kfutex_enable_prepare_park];
    let _ = [kfutex_enable_references, crate::kfutex_enable_references];
    let _ = [kfutex_enable_priorities, crate::kfutex_enable_priorities];
    let _ = [kfutex_enable_tags, crate::kfutex_enable_tags];
};
#[cfg(feature = "linux")]
const _: () = {
    let _ = [kfutex_linux_decode, crate::kfutex_linux_decode];
    let _ = [kfutex_linux_syscall, crate::kfutex_linux_syscall];
    let _ = [kfutex_set_clear_child_tid, crate::kfutex_set_clear_child_tid];
    let _ = [kfutex_exit, crate::kfutex_exit];
    let _ = [kfutex_exec, crate::kfutex_exec];
    let _ = [kfutex_task_rename, crate::kfutex_task_rename];
    let _ = [kfutex_requeue, crate::kfutex_requeue];
    let _ = [kfutex_wait_start, crate::kfutex_wait_start];
    let _ = [kfutex_wait_cancel, crate::kfutex_wait_cancel];
    let _ = [kfutex_enable_waitv, crate::kfutex_enable_waitv];
    let _ = [kfutex_enable_yield, crate::kfutex_enable_yield];
    let _ = [kfutex_enable_lookup, crate::kfutex_enable_lookup];
    let _ = [kfutex_enable_pid_namespaces, crate::kfutex_enable_pid_namespaces];
    let _ = [kfutex_enable_numa, crate::kfutex_enable_numa];
    let _ = [kfutex_enable_all_sizes, crate::kfutex_enable_all_sizes];
};
#[cfg(feature = "pi")]
const _: () = {
    let _ = [kfutex_priority_changed, crate::kfutex_priority_changed];
    let _ = [kfutex_lock_pi, crate::kfutex_lock_pi];
    let _ = [kfutex_try_lock_pi, crate::kfutex_try_lock_pi];
    let _ = [kfutex_unlock_pi, crate::kfutex_unlock_pi];
    let _ = [kfutex_enable_preemption, crate::kfutex_enable_preemption];
    let _ = [kfutex_enable_zircon, crate::kfutex_enable_zircon];
    let _ = [kfutex_zircon_wait, crate::kfutex_zircon_wait];
    let _ = [kfutex_zircon_wake, crate::kfutex_zircon_wake];
    let _ = [kfutex_zircon_wake_single_owner, crate::kfutex_zircon_wake_single_owner];
    let _ = [kfutex_zircon_requeue, crate::kfutex_zircon_requeue];
    let _ = [kfutex_zircon_requeue_single_owner, crate::kfutex_zircon_requeue_single_owner];
    let _ = [kfutex_zircon_get_owner, crate::kfutex_zircon_get_owner];
};
#[cfg(feature = "testkit")]
const _: () = {
    let _ = [kfutex_testkit_run, crate::kfutex_testkit_run];
};
