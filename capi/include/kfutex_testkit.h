/* Checks that a kernel runs at boot against its own kfutex hooks.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * Link libkfutex_testkit.a before whichever library you use. The kit tests the hooks of that
 * library and of the features that you gave to kfutex_init, on tables of its own.
 */
#ifndef KFUTEX_TESTKIT_H
#define KFUTEX_TESTKIT_H

#include "kfutex.h"

#ifdef __cplusplus
extern "C" {
#endif

#define KFUTEX_MEMORY_PRIVATE 0      /* Anonymous, readable and writable. It is required. */
#define KFUTEX_MEMORY_READ_ONLY 1    /* Anonymous. */
#define KFUTEX_MEMORY_SHARED 2       /* A new shared object, readable and writable. */
#define KFUTEX_MEMORY_PRIVATE_FILE 3 /* Readable and writable, and not yet written. */
#define KFUTEX_MEMORY_INACCESSIBLE 4 /* Anonymous, and neither readable nor writable. */

typedef void (*kfutex_test_body)(void *argument, kfutex_task *task);

/* One scratch process, and ways to disturb it. The functions are called with no lock held, from
 * the caller of kfutex_testkit_run and from the threads that you start. An optional one may be
 * null or fail, and the checks that need it are then reported as skipped. */
typedef struct kfutex_harness {
    /* Required. */

    /* Starts a thread in the scratch process. It calls body(argument, its task) in the kernel, with
     * interrupts as in a system call, and then exits. */
    void (*spawn)(kfutex_test_body body, void *argument);
    /* Lets others run for at least that long, whatever signal or unpark comes. It is how the kit
     * notices a hang, so do not build it on the hooks. */
    void (*sleep)(uint64_t nanoseconds);
    /* Maps new zeroes of a KFUTEX_MEMORY_* kind from the start of a page. Returns 0 if it cannot.
     */
    uintptr_t (*map)(uint32_t kind, size_t size);
    /* A heap, of any alignment. A thread can still free memory just after the run has returned. */
    void *(*alloc)(size_t size);
    void (*free)(void *memory, size_t size);
    /* Shows one line, which has no newline. */
    void (*print)(const char *line);
    /* Required with libkfutex_barebones.a alone, which lacks kfutex_kernel_compare_exchange. It is
     * how the kit writes to user memory, and does the same as that hook. */
    bool (*compare_exchange)(void *thread, uintptr_t addr, uint32_t *value, uint32_t desired);

    /* Optional. */

    /* Maps the object of a shared mapping again, elsewhere. Returns 0 if it cannot. */
    uintptr_t (*alias)(uintptr_t addr, size_t size);
    /* Removes a mapping, and frees its object. */
    bool (*unmap)(uintptr_t addr, size_t size);
    /* Takes away the right to write to a mapping, as mprotect would. */
    bool (*make_read_only)(uintptr_t addr, size_t size);
    /* Makes a page absent but keeps its contents, as swapping it out would. */
    bool (*evict)(uintptr_t addr);
    /* As spawn, in a new process with a copy-on-write copy of the scratch process's memory. */
    bool (*fork)(kfutex_test_body body, void *argument);
    /* As fork, but the thread is the first of a new PID namespace, so that its tid is 1. */
    bool (*fork_in_namespace)(kfutex_test_body body, void *argument);
    /* Adds one to a 32-bit word as a program would: with one atomic instruction, and no lock. */
    bool (*increment)(uintptr_t addr);
    /* Sends a signal that stays pending until the thread exits. It must not sleep. */
    bool (*signal)(void *thread);
    /* Sets the realtime clock. The kit moves it forward by hours, and then back. */
    bool (*set_realtime)(uint64_t nanoseconds);
    /* The priority at which the scheduler runs the thread, or -1. */
    int32_t (*scheduled_priority)(void *thread);
    /* Is asked before each check starts. Those refused are neither reported nor counted. */
    bool (*select)(const char *name);
    /* An address that no program may reach, or 0. */
    uintptr_t kernel_address;
    /* The tid by which the scratch process would name a kernel thread, or 0. */
    uint64_t kernel_thread;
    /* Nanoseconds after which a check counts as hung. 0: ten seconds. */
    uint64_t patience;
    /* Whether a thread may take a page fault while it holds your lock. */
    bool lock_allows_faults;
} kfutex_harness;

/* Runs every check and prints each result, then a summary. Returns how many failed, or
 * -KFUTEX_EINVAL. Call it once, after kfutex_init. It copies the harness. */
int kfutex_testkit_run(const kfutex_harness *harness);

#ifdef __cplusplus
}
#endif
#endif
