/* kfutex: the futex subsystem for kernels. This header is the reference, and c.md is the guide.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * Link one of three libraries. Each offers the parts of this header up to its own.
 *
 *   libkfutex_barebones.a  Part 1: wait and wake, on six hooks.
 *   libkfutex.a            Part 2: the Linux ABI, robust lists, exit and exec, on one hook more.
 *   libkfutex_pi.a         Part 3: priority inheritance and the Zircon ABI.
 *
 * You define the hooks, kfutex_kernel_*. Those under a kfutex_enable_* function are needed only if
 * you call it. The linker names any that you lack.
 *
 * Each hook is marked with one of these:
 *
 *   [locked]     Locks from kfutex_kernel_lock may be held. Do only what your lock allows, and do
 *                not call kfutex.
 *   [no sleep]   No lock is held, but the hook must not sleep.
 *   [may sleep]  No lock is held.
 *
 * A call that takes a task is made by that task, with none of the locks held that your hooks take,
 * unless it says otherwise. Hooks must not throw or longjmp.
 */
#ifndef KFUTEX_H
#define KFUTEX_H

/* Define this if your kernel has its own bool, size_t, intptr_t, uintptr_t and [u]intN_t. */
#ifndef KFUTEX_NO_STD_HEADERS
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* ==== Part 1: every library ================================================================== */

/* Calls return these negated. They are Linux's numbers. A null or misaligned pointer, an unknown
 * flag, a task that is not initialised, or a call before kfutex_init gives -KFUTEX_EINVAL. */
#define KFUTEX_EPERM 1
#define KFUTEX_ESRCH 3
#define KFUTEX_EINTR 4
#define KFUTEX_EAGAIN 11
#define KFUTEX_ENOMEM 12
#define KFUTEX_EFAULT 14
#define KFUTEX_EINVAL 22
#define KFUTEX_EDEADLK 35
#define KFUTEX_ENOSYS 38
#define KFUTEX_ETIMEDOUT 110

/* Times are nanoseconds on one of two clocks. */
#define KFUTEX_CLOCK_MONOTONIC 0
#define KFUTEX_CLOCK_REALTIME 1
#define KFUTEX_FOREVER 0xffffffffffffffffULL

/* Zero it, set user_end, and pass it to any kfutex_enable_* and then to kfutex_init. */
typedef struct kfutex_config {
    uint64_t seed;           /* Random, so that no program can choose whom it shares a lock with. */
    uintptr_t user_start;    /* Hooks are asked only about addresses from user_start up to, */
    uintptr_t user_end;      /* and not including, user_end. Any other is -KFUTEX_EFAULT. */
    uint32_t buckets;        /* For each node. 0: as many as fit in the memory. */
    uint32_t robust_limit;   /* Entries of a robust list that an exit visits. 0: 1,048,576. */
    uint32_t chain_limit;    /* Owners that a boost passes through. 0: 1,024. */
    uint32_t owner_locks;    /* Locks that guard priorities. 0: one, which orders all boosts. */
    uint16_t nodes;          /* With kfutex_enable_numa: how many there are, */
    uint16_t default_node;   /* and whose table serves the words that name none. */
    void (*hooks[32])(void); /* Private. */
} kfutex_config;

/* Call once, before any call on a task. kfutex keeps `memory` for ever and needs no other; 16 KiB,
 * of any alignment and contents, suits a few CPUs. Returns 0, -KFUTEX_EINVAL or -KFUTEX_ENOMEM. */
int kfutex_init(const kfutex_config *config, void *memory, size_t size);

/* The size that kfutex_init needs for config->buckets, or 0 if the configuration is invalid. */
size_t kfutex_memory_size(const kfutex_config *config);

/* Put one in each thread. It must not move, and it and the thread must stay alive from
 * kfutex_task_init until kfutex_task_retire returns, because an unpark can come late. With
 * kfutex_kernel_retain, they stay alive until the last release instead. */
typedef struct kfutex_task {
    uint64_t opaque[10];
} kfutex_task;

/* Prepares the task of a new thread, forked ones too. Anyone may call it, at any time.
 *   thread  Your own pointer, which the hooks are given.
 *   id      Not 0, and unlike that of any other live task. It is the thread id that goes in robust
 *           and PI words, and so below 2^30, unless you enable PID namespaces.
 *   space   Names the address space. Take it from a counter, so that it is never used again. A
 *           pointer will do if you never requeue. */
int kfutex_task_init(kfutex_task *task, void *thread, uint64_t id, uint64_t space);

/* The thread's last call. It parks until no other thread is still about to unpark this one, which
 * is seldom. Afterwards the thread may be freed. Not needed with kfutex_kernel_retain. */
int kfutex_task_retire(kfutex_task *task);

/* Flags for the calls below. By default a word is private to its address space, and a timeout is
 * relative and on the monotonic clock. */
#define KFUTEX_SHARED 1   /* Needs kfutex_enable_shared. Waker and waiter must agree on it. */
#define KFUTEX_DEADLINE 2 /* The timeout is a time on the clock, */
#define KFUTEX_REALTIME 4 /* which, with this too, is the realtime one. */
#define KFUTEX_ALL 0xffffffffU

/* Sleeps if the 32-bit word at `addr` holds `expected`. No wake is lost between the two. Returns 0
 * when woken, -KFUTEX_EAGAIN if the word differs, -KFUTEX_ETIMEDOUT, -KFUTEX_EINTR, -KFUTEX_EFAULT,
 * or -KFUTEX_EINVAL for a misaligned word. `timeout` may be KFUTEX_FOREVER. */
int kfutex_wait(kfutex_task *task, uintptr_t addr, uint32_t expected, uint64_t timeout,
                uint32_t flags);

/* Wakes up to `count` waiters, or KFUTEX_ALL. Returns how many it woke, or an error. */
int kfutex_wake(kfutex_task *task, uintptr_t addr, uint32_t count, uint32_t flags);

/* ---- The six hooks, and the panic hook */

/* Takes a lock, which is KFUTEX_LOCK_SIZE bytes of yours, aligned to 8 and zero at first. It may
 * spin or sleep. A kernel that can be preempted turns preemption or interrupts off here. What it
 * returns, such as the interrupt flags, is passed to the unlock. Up to four are held at once, in an
 * order that cannot deadlock, and they are released in reverse. [locked] */
#define KFUTEX_LOCK_SIZE 16
uintptr_t kfutex_kernel_lock(void *lock);
void kfutex_kernel_unlock(void *lock, uintptr_t flags);

/* Reads an aligned user word of the calling thread in one load. Returns false if the program may
 * not read it, or if that would take a page fault that your lock forbids: see
 * kfutex_enable_paging. [locked] */
bool kfutex_kernel_load(void *thread, uintptr_t addr, uint32_t *value);

/* Puts the calling thread to sleep until an unpark, a signal, or `deadline` on `clock`, which may
 * be past or KFUTEX_FOREVER. An unpark that came since the last park must end it at once: leave a
 * token, or see kfutex_enable_prepare_park. Returning early is harmless. [may sleep] */
void kfutex_kernel_park(void *thread, uint64_t deadline, uint32_t clock);

/* Ends the current or next park of `thread`, which must then see what the caller wrote before. It
 * can come late, when the thread runs, sleeps for another reason or is exiting. [no sleep] */
void kfutex_kernel_unpark(void *thread);

/* Reads a clock, as the calling thread sees it. [no sleep] */
uint64_t kfutex_kernel_now(void *thread, uint32_t clock);

/* Reports a bug in kfutex or a broken promise of a hook. It must not return. [locked] */
void kfutex_kernel_panic(const char *message);

/* ---- Futexes between address spaces. Without this, every word belongs to its own. */
int kfutex_enable_shared(kfutex_config *config);

typedef struct kfutex_backing {
    uint64_t object; /* Names a file or shared memory. It is not 0, and never used again. */
    uint64_t offset; /* Of the word, in bytes. */
} kfutex_backing;

#define KFUTEX_BACKING_FAULT 0     /* The program has no right to that access. */
#define KFUTEX_BACKING_ANONYMOUS 1 /* Private memory, or a write to a private file mapping. */
#define KFUTEX_BACKING_OBJECT 2    /* Set object and offset. */
#define KFUTEX_BACKING_PHYSICAL 3  /* Set offset to the word's physical address: see c.md. */

/* Says what memory a read or write of `addr` by the calling thread would reach. [may sleep] */
uint32_t kfutex_kernel_backing(void *thread, uintptr_t addr, bool write, kfutex_backing *backing);

/* ---- Pages that can be absent. Without this, a failed access is -KFUTEX_EFAULT. */
int kfutex_enable_paging(kfutex_config *config);

/* Runs your fault handler after a failed access, which is then made again. Returns false if the
 * program has no right to it. [may sleep] */
bool kfutex_kernel_fault_in(void *thread, uintptr_t addr, bool write);

/* ---- Signals that end a wait. A signal must also end a park, as an unpark does. */
int kfutex_enable_signals(kfutex_config *config);

/* Whether the calling thread has a signal or has been killed. [no sleep] */
bool kfutex_kernel_signal_pending(void *thread);

/* ---- Parking by a mark instead of a token. A wait repeats: prepare_park; if woken or signalled,
 * cancel_park and stop; park. It takes no lock while the mark is set. */
int kfutex_enable_prepare_park(kfutex_config *config);

/* Marks the calling thread as blocked, with a full barrier. It runs on, through preemption too.
 * unpark, cancel_park and the end of park clear the mark, and park sleeps only if it is still set.
 * [no sleep] */
void kfutex_kernel_prepare_park(void *thread);
void kfutex_kernel_cancel_park(void *thread);

/* ---- Your own reference counts, in place of kfutex_task_retire. Part 3 always has them. */
int kfutex_enable_references(kfutex_config *config);

/* Takes or drops a reference to a live thread, from any thread. Hold one of your own until the
 * thread's last call returns; then kfutex never drops the last under a lock. [locked] */
void kfutex_kernel_retain(void *thread);
void kfutex_kernel_release(void *thread);

/* ---- Wakes in order of priority, and not of arrival alone. Part 3 always has them. */
int kfutex_enable_priorities(kfutex_config *config);

/* Any thread's own priority, without boosts. Higher is more urgent, and 0 is for every thread that
 * is not real-time. [locked] */
uint16_t kfutex_kernel_priority(void *thread);

/* ---- Tagged pointers. */
int kfutex_enable_tags(kfutex_config *config);

/* Strips the bits that the hardware ignores in the calling thread's pointers. [locked] */
uintptr_t kfutex_kernel_untag(void *thread, uintptr_t addr);

/* ==== Part 2: libkfutex.a and libkfutex_pi.a ================================================= */

/* If the calling thread's word holds *value, stores `desired`. Either way it sets *value to what
 * it found and returns true. It is one sequentially consistent step, atomic against programs.
 * Returns false as kfutex_kernel_load does, or if the page is not yet writable. [locked] */
bool kfutex_kernel_compare_exchange(void *thread, uintptr_t addr, uint32_t *value,
                                    uint32_t desired);

/* ---- Linux's system calls. They read their own structures from user memory. */
#define KFUTEX_SYS_FUTEX 1        /* On a 32-bit ABI, futex_time64. */
#define KFUTEX_SYS_FUTEX_TIME32 2 /* On a 32-bit ABI, futex. */
#define KFUTEX_SYS_FUTEX_WAITV 3
#define KFUTEX_SYS_FUTEX_WAKE 4
#define KFUTEX_SYS_FUTEX_WAIT 5
#define KFUTEX_SYS_FUTEX_REQUEUE 6
#define KFUTEX_SYS_SET_ROBUST_LIST 7
#define KFUTEX_SYS_GET_ROBUST_LIST 8
#define KFUTEX_SYS_SET_TID_ADDRESS 9

#define KFUTEX_ABI_X86_64 1
#define KFUTEX_ABI_I386 2
#define KFUTEX_ABI_GENERIC 3 /* AArch64, RISC-V 64 and LoongArch. */
#define KFUTEX_ABI_GENERIC32 4

/* The KFUTEX_SYS_* that has `number` in `abi`, or 0. */
uint32_t kfutex_linux_decode(uint32_t abi, uintptr_t number);

#define KFUTEX_CALL_32BIT 1  /* The program's pointers have 32 bits, whatever the kernel's have. */
#define KFUTEX_CALL_RESUME 2 /* Use `deadline` and `clock` in place of the call's timeout. */

typedef struct kfutex_linux_call {
    uint32_t syscall; /* KFUTEX_SYS_* */
    uint32_t flags;   /* KFUTEX_CALL_* */
    uintptr_t args[6];
    uint64_t deadline;
    uint32_t clock;
} kfutex_linux_call;

/* With kfutex_enable_signals, a call can return these, negated. No program may see them. */
#define KFUTEX_ERESTARTSYS 512           /* Restart, unless a handler without SA_RESTART runs. */
#define KFUTEX_ERESTARTNOINTR 513        /* Restart after any signal. */
#define KFUTEX_ERESTART_RESTARTBLOCK 516 /* If no handler runs, pass the same *call again. */

/* Makes the call, and returns what goes in the result register, or a restart code. If you do not
 * restart, the result is -KFUTEX_EINTR. *call is written only for KFUTEX_ERESTART_RESTARTBLOCK,
 * which sets deadline, clock and KFUTEX_CALL_RESUME. */
intptr_t kfutex_linux_syscall(kfutex_task *task, kfutex_linux_call *call);

/* For CLONE_CHILD_CLEARTID: the word that exit clears and wakes. The parent may call it before the
 * thread starts. */
int kfutex_set_clear_child_tid(kfutex_task *task, uintptr_t addr);

/* Call one of these whenever a thread leaves its address space, killed or not, while the memory is
 * still mapped. They walk its robust lists, pass on its PI locks, and clear its tid word. */
int kfutex_exit(kfutex_task *task);
int kfutex_exec(kfutex_task *task);

/* Gives a task the id and the address space that it has after an exec. If the id changes, call
 * kfutex_exit, then this, then kfutex_exec, so that nobody can name the old id in between. */
int kfutex_task_rename(kfutex_task *task, uint64_t id, uint64_t space);

/* If `from` holds `expected`, wakes up to `wake` of its waiters and moves up to `move` more to
 * `to`. Returns the sum, or an error. The only flag is KFUTEX_SHARED. */
int kfutex_requeue(kfutex_task *task, uintptr_t from, uint32_t expected, uintptr_t to,
                   uint32_t wake, uint32_t move, uint32_t flags);

/* ---- A wait that calls back, for kernels built on coroutines or continuations. */
typedef struct kfutex_waiter {
    uint64_t opaque[96];
} kfutex_waiter;

typedef void (*kfutex_callback)(void *context);

/* Queues `waiter` if the word holds `expected`, and returns 0. Then either a wake calls
 * woken(context), once, or kfutex_wait_cancel succeeds. Until then the waiter must not move, and
 * it and the task must stay alive. The callback runs with no lock held, in the waker's call, in
 * this one or in a cancel; it may call kfutex and free the waiter. On an error, as for kfutex_wait,
 * nothing is queued or called. The only flag is KFUTEX_SHARED. For a timeout or a signal, cancel.
 */
int kfutex_wait_start(kfutex_waiter *waiter, kfutex_task *task, uintptr_t addr, uint32_t expected,
                      uint32_t flags, kfutex_callback woken, void *context);

/* Returns 0 if the wait is over without having taken a wake, and the callback will never run.
 * Returns -KFUTEX_EAGAIN if the callback has run or is about to, or the wait was cancelled before.
 * Anyone may call it once kfutex_wait_start has returned 0. The waiter must outlive the call,
 * and must not be started again before the call has returned. */
int kfutex_wait_cancel(kfutex_waiter *waiter);

/* ---- futex_waitv on more than two words. Without this it is -KFUTEX_ENOMEM. */
int kfutex_enable_waitv(kfutex_config *config);

/* Lends memory of any alignment for the length of one call, or returns null. [may sleep] */
void *kfutex_kernel_alloc(size_t size);
void kfutex_kernel_free(void *memory, size_t size);

/* ---- Giving up the CPU in long work, such as a robust list of a million entries. */
int kfutex_enable_yield(kfutex_config *config);

/* Runs other threads if any is due. [may sleep] */
void kfutex_kernel_yield(void *thread);

/* ---- get_robust_list on other threads. It enables references too. Part 3 always has it. */
int kfutex_enable_lookup(kfutex_config *config);

/* Finds the thread that the caller knows as `tid`, retains it, and returns its task, or null. A
 * thread must be found until its kfutex_exit has returned. [may sleep] */
kfutex_task *kfutex_kernel_find(void *thread, uint64_t tid);

/* Whether the caller may read the robust-list address of `other`. [may sleep] */
bool kfutex_kernel_may_inspect(void *thread, void *other);

/* ---- PID namespaces. A task's id may then be any unique number, such as its address. */
int kfutex_enable_pid_namespaces(kfutex_config *config);

/* What gettid returns to any thread, in that thread's own namespace. [locked] */
uint32_t kfutex_kernel_tid(void *thread);

/* ---- A table for each NUMA node, for FUTEX2_NUMA and FUTEX2_MPOL. Set config->nodes. */
int kfutex_enable_numa(kfutex_config *config);

/* Gives kfutex_init memory of any alignment on each node but the default one, for ever, or returns
 * null. [may sleep] */
void *kfutex_kernel_node_memory(uint16_t node, size_t size);

/* The node that the calling thread runs on. [no sleep] */
uint16_t kfutex_kernel_node(void *thread);

/* The node that the memory policy of `addr` prefers, or -1. [may sleep] */
int32_t kfutex_kernel_policy_node(void *thread, uintptr_t addr);

/* ---- futex2 words of 1, 2 and 8 bytes, which Linux itself refuses. */
int kfutex_enable_all_sizes(kfutex_config *config);

/* As kfutex_kernel_load and kfutex_kernel_compare_exchange, zero-extended. [locked] */
bool kfutex_kernel_load_sized(void *thread, uintptr_t addr, size_t size, uint64_t *value);
bool kfutex_kernel_compare_exchange_sized(void *thread, uintptr_t addr, size_t size,
                                          uint64_t *value, uint64_t desired);

/* ==== Part 3: libkfutex_pi.a ================================================================= */

/* This library also needs the hooks of references, priorities and lookup. Without it, Linux's PI
 * calls give -KFUTEX_ENOSYS. */

/* Schedules any thread at `priority` from now on: the highest of its own and of all who wait for
 * it. A lock is always held, which orders the calls for one thread. A new thread starts at its own
 * priority, whatever its parent has inherited. [locked] */
void kfutex_kernel_set_effective_priority(void *thread, uint16_t priority);

/* Whether a PI word of the caller's may name `owner`. Refuse kernel threads. [may sleep] */
bool kfutex_kernel_may_boost(void *thread, void *owner);

/* Anyone calls this after changing a thread's own priority, with no scheduler lock held. */
int kfutex_priority_changed(kfutex_task *task);

/* FUTEX_LOCK_PI2, FUTEX_TRYLOCK_PI and FUTEX_UNLOCK_PI, with the flags and timeout of kfutex_wait.
 * After -KFUTEX_EINTR nothing has changed: deal with the signal, and call again. */
int kfutex_lock_pi(kfutex_task *task, uintptr_t addr, uint64_t timeout, uint32_t flags);
int kfutex_try_lock_pi(kfutex_task *task, uintptr_t addr, uint32_t flags);
int kfutex_unlock_pi(kfutex_task *task, uintptr_t addr, uint32_t flags);

/* ---- Kernels that are preempted in kernel mode, and whose lock does not sleep. */
int kfutex_enable_preemption(kfutex_config *config);

/* Keeps the CPU from the hand-over of a lock until its new owner is unparked. [locked] */
void kfutex_kernel_preempt_disable(void *thread);
/* [no sleep] */
void kfutex_kernel_preempt_enable(void *thread);

/* ---- Zircon's system calls. They return a zx_status_t, and NOT_SUPPORTED unless enabled. */
int kfutex_enable_zircon(kfutex_config *config);

/* After a failed access: true gives ACCESS_DENIED, and false NOT_FOUND. [may sleep] */
bool kfutex_kernel_is_mapped(void *thread, uintptr_t addr);

/* What you found for an owner's handle. Hold a reference to the thread during the call. */
#define KFUTEX_OWNER_NONE 0 /* ZX_HANDLE_INVALID */
#define KFUTEX_OWNER_THREAD 1
#define KFUTEX_OWNER_BAD_HANDLE 2
#define KFUTEX_OWNER_WRONG_TYPE 3
#define KFUTEX_OWNER_NOT_STARTED 4

typedef struct kfutex_owner {
    uint32_t kind;     /* KFUTEX_OWNER_* */
    kfutex_task *task; /* For KFUTEX_OWNER_THREAD. Its id is its koid. */
} kfutex_owner;

int32_t kfutex_zircon_wait(kfutex_task *task, uintptr_t addr, int32_t expected,
                           const kfutex_owner *owner, int64_t deadline);
int32_t kfutex_zircon_wake(kfutex_task *task, uintptr_t addr, uint32_t count);
int32_t kfutex_zircon_wake_single_owner(kfutex_task *task, uintptr_t addr);
int32_t kfutex_zircon_requeue(kfutex_task *task, uintptr_t from, uint32_t wake, int32_t expected,
                              uintptr_t to, uint32_t move, const kfutex_owner *owner);
int32_t kfutex_zircon_requeue_single_owner(kfutex_task *task, uintptr_t from, int32_t expected,
                                           uintptr_t to, uint32_t move, const kfutex_owner *owner);
int32_t kfutex_zircon_get_owner(kfutex_task *task, uintptr_t addr, uintptr_t koid_addr);

#ifdef __cplusplus
}
#endif
#endif
