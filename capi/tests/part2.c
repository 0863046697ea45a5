/* The Linux ABI, exit and exec, and the wait that calls back. */
#include "kernel.h"
#include <linux/futex.h>

enum { U8 = 0, U32 = 2, U64 = 3, NUMA = 4, MPOL = 8, PRIVATE = 128 }; /* FUTEX2_* */

static void count_call(void *calls) {
    check_unlocked();
    ++*(int *)calls;
}

static void numbers_are_decoded(void) {
    EXPECT(kfutex_linux_decode(KFUTEX_ABI_X86_64, 202), KFUTEX_SYS_FUTEX);
    EXPECT(kfutex_linux_decode(KFUTEX_ABI_X86_64, 218), KFUTEX_SYS_SET_TID_ADDRESS);
    EXPECT(kfutex_linux_decode(KFUTEX_ABI_I386, 240), KFUTEX_SYS_FUTEX_TIME32);
    EXPECT(kfutex_linux_decode(KFUTEX_ABI_GENERIC, 98), KFUTEX_SYS_FUTEX);
    EXPECT(kfutex_linux_decode(KFUTEX_ABI_GENERIC, 456), KFUTEX_SYS_FUTEX_REQUEUE);
    EXPECT(kfutex_linux_decode(KFUTEX_ABI_GENERIC32, 422), KFUTEX_SYS_FUTEX);
    EXPECT(kfutex_linux_decode(KFUTEX_ABI_X86_64, 98), 0);
    EXPECT(kfutex_linux_decode(99, 202), 0);
}

static void bad_calls_give_errors(void) {
    kfutex_linux_call call = {0};
    EXPECT(kfutex_linux_syscall(&self->task, &call), -KFUTEX_ENOSYS);
    call = (kfutex_linux_call){KFUTEX_SYS_FUTEX, 4, .args = {new_page(), FUTEX_WAKE}};
    EXPECT(kfutex_linux_syscall(&self->task, &call), -KFUTEX_EINVAL);
    call.flags = KFUTEX_CALL_RESUME, call.clock = 2;
    EXPECT(kfutex_linux_syscall(&self->task, &call), -KFUTEX_EINVAL);
    EXPECT(kfutex_linux_syscall(&self->task, NULL), -KFUTEX_EINVAL);
    EXPECT(kfutex_linux_syscall(NULL, &call), -KFUTEX_EINVAL);
    EXPECT(kfutex_exit(NULL), -KFUTEX_EINVAL);
    EXPECT(kfutex_exec(NULL), -KFUTEX_EINVAL);
    EXPECT(kfutex_set_clear_child_tid(NULL, 0), -KFUTEX_EINVAL);
    EXPECT(kfutex_task_rename(&self->task, 0, 1), -KFUTEX_EINVAL);
    EXPECT(kfutex_requeue(&self->task, PAGE, 0, PAGE, 1, 1, 2), -KFUTEX_EINVAL);
    EXPECT(kfutex_wait_start(NULL, &self->task, PAGE, 0, 0, count_call, NULL), -KFUTEX_EINVAL);
    kfutex_waiter waiter;
    EXPECT(kfutex_wait_start(&waiter, &self->task, PAGE, 0, 0, NULL, NULL), -KFUTEX_EINVAL);
    EXPECT(kfutex_wait_cancel(NULL), -KFUTEX_EINVAL);
    EXPECT(SYS(self, FUTEX, new_page(), FUTEX_TRYLOCK_PI), PART > 2 ? 0 : -KFUTEX_ENOSYS);
}

static void a_32_bit_wait_restarts_with_its_first_deadline(void) {
    uintptr_t word = new_page(), junk = (uintptr_t)0xdead << 32;
    WORD(self, word + 8) = 3600; /* A timespec of two 32-bit fields. */
    WORD(self, word + 16) = UINT32_MAX;
    kfutex_linux_call call = {KFUTEX_SYS_FUTEX_TIME32, KFUTEX_CALL_32BIT,
                              .args = {junk | word, FUTEX_WAIT_PRIVATE, 0, junk | (word + 8)}};
    uint64_t soonest = kfutex_kernel_now(self, KFUTEX_CLOCK_MONOTONIC) + 3600000ULL * MILLISECOND;
    self->has_signal = true;
    EXPECT(SYS(self, FUTEX, word, FUTEX_WAIT_PRIVATE, 0), -KFUTEX_ERESTARTSYS);
    EXPECT(kfutex_linux_syscall(&self->task, &call), -KFUTEX_ERESTART_RESTARTBLOCK);
    EXPECT(call.flags, KFUTEX_CALL_32BIT | KFUTEX_CALL_RESUME);
    uint64_t first = call.deadline;
    CHECK(first >= soonest && call.clock == KFUTEX_CLOCK_MONOTONIC);
    EXPECT(kfutex_linux_syscall(&self->task, &call), -KFUTEX_ERESTART_RESTARTBLOCK);
    EXPECT(call.deadline, first);
    self->has_signal = false;
    call.deadline = 1;
    EXPECT(kfutex_linux_syscall(&self->task, &call), -KFUTEX_ETIMEDOUT);
}

static void leave_with_a_robust_lock(int (*leave)(kfutex_task *)) {
    struct thread *owner = thread_new(self->space);
    uintptr_t head = new_page(), entry = head + 64, lock = entry + 8, tid_word = head + 128;
    memcpy(host(self->space, head), (uintptr_t[]){entry, 8, 0}, 24);
    memcpy(host(self->space, entry), &head, 8);
    WORD(self, lock) = WORD(self, tid_word) = owner->tid;
    EXPECT(SYS(owner, SET_ROBUST_LIST, head, 24), 0);
    EXPECT(SYS(owner, SET_TID_ADDRESS, 0), owner->tid);
    EXPECT(kfutex_set_clear_child_tid(&owner->task, tid_word), 0);
    int yields = counts.yields;
    memcpy(host(self->space, entry), &entry, 8); /* The list never ends. */
    EXPECT(leave(&owner->task), 0);
    EXPECT(WORD(self, lock), FUTEX_OWNER_DIED);
    EXPECT(WORD(self, tid_word), 0);
    CHECK(counts.yields > yields && counts.yields <= yields + 100);
    thread_end(owner);
}

static void exit_and_exec_release_robust_locks(void) {
    leave_with_a_robust_lock(kfutex_exit);
    leave_with_a_robust_lock(kfutex_exec);
}

static void a_renamed_task_is_in_its_new_space(void) {
    struct job job = {.thread = thread_new(self->space), .call = wait_for_ever, .addr = new_page()};
    struct thread *other = thread_new(space_new());
    job_block(&job);
    EXPECT(kfutex_wake(&other->task, job.addr, 1, 0), 0);
    EXPECT(kfutex_exec(&other->task), 0);
    EXPECT(kfutex_task_rename(&other->task, UINT64_MAX, self->space->id), 0);
    EXPECT(kfutex_wake(&other->task, job.addr, 1, 0), 1);
    EXPECT(job_finish(&job), 0);
    thread_end(other);
}

static void other_threads_are_found_and_released(void) {
    struct thread *near = thread_new(self->space), *far = thread_new(space_new());
    uintptr_t out = new_page();
    EXPECT(SYS(near, SET_ROBUST_LIST, 0x1230, 24), 0);
    EXPECT(SYS(self, GET_ROBUST_LIST, near->tid, out, out + 8), 0);
    EXPECT(WORD(self, out), 0x1230);
    EXPECT(SYS(self, GET_ROBUST_LIST, far->tid, out, out + 8), -KFUTEX_EPERM);
    EXPECT(SYS(self, GET_ROBUST_LIST, 1 << 29, out, out + 8), -KFUTEX_ESRCH);
    EXPECT(near->references + far->references, 2);
    thread_end(near);
    thread_end(far);
}

static int64_t wait_on_eight(struct job *job) {
    return SYS(job->thread, FUTEX_WAITV, job->addr, 8);
}

static void waitv_borrows_memory(void) {
    struct job job = {.thread = thread_new(self->space), .call = wait_on_eight, .addr = new_page()};
    struct futex_waitv *entries = host(self->space, job.addr);
    for (unsigned i = 0; i < 8; i++)
        entries[i] = (struct futex_waitv){.uaddr = job.addr + 512 + 4 * i, .flags = U32 | PRIVATE};
    job_block(&job);
    EXPECT(counts.allocs - counts.frees, 1);
    EXPECT(kfutex_wake(&self->task, job.addr + 512 + 4 * 5, 1, 0), 1);
    EXPECT(job_finish(&job), 5);
    EXPECT(counts.allocs - counts.frees, 0);
}

static void futex2_words_have_sizes_and_nodes(void) {
    uintptr_t word = new_page();
    WORD(self, word + 4) = UINT32_MAX;
    EXPECT(SYS(self, FUTEX_WAIT, word, 0, 1, U64 | PRIVATE), -KFUTEX_EAGAIN);
    EXPECT(SYS(self, FUTEX_WAIT, word + 5, 0, 1, U8 | PRIVATE), -KFUTEX_EAGAIN);
    EXPECT(SYS(self, FUTEX_WAKE, word, 1, 1, U32 | NUMA | PRIVATE), 0);
    EXPECT(WORD(self, word + 4), 1);            /* From kfutex_kernel_node. */
    for (uint32_t node = 0; node < 2; node++) { /* The policy is node 0, and then none. */
        WORD(self, word + 4) = UINT32_MAX;
        EXPECT(SYS(self, FUTEX_WAKE, word, 1, 1, U32 | NUMA | MPOL | PRIVATE), 0);
        EXPECT(WORD(self, word + 4), node);
    }
}

static void a_callback_runs_once_unless_cancelled(void) {
    uintptr_t word = new_page();
    kfutex_waiter waiters[3];
    int calls[3] = {0};
    kfutex_task *task = &self->task;
    EXPECT(kfutex_wait_start(waiters, task, word, 1, 0, count_call, calls), -KFUTEX_EAGAIN);
    for (int i = 0; i < 3; i++)
        EXPECT(kfutex_wait_start(&waiters[i], task, word, 0, 0, count_call, &calls[i]), 0);
    EXPECT(kfutex_wait_cancel(&waiters[0]), 0);
    EXPECT(kfutex_wait_cancel(&waiters[0]), -KFUTEX_EAGAIN);
    EXPECT(kfutex_requeue(task, word, 1, word + 4, 1, 1, 0), -KFUTEX_EAGAIN);
    EXPECT(kfutex_requeue(task, word, 0, word + 4, 1, KFUTEX_ALL, 0), 2);
    CHECK(calls[1] == 1 && calls[2] == 0);
    EXPECT(kfutex_wait_cancel(&waiters[1]), -KFUTEX_EAGAIN);
    EXPECT(kfutex_wake(task, word + 4, KFUTEX_ALL, 0), 1);
    CHECK(calls[0] == 0 && calls[1] == 1 && calls[2] == 1);
}

static void a_slow_start_is_no_wake(void) {
    uintptr_t word = new_page();
    struct page *page = &self->space->pages[word / PAGE];
    page->is_absent = true;
    page->evictions = 1000;
    kfutex_waiter waiter;
    int calls = 0;
    EXPECT(kfutex_wait_start(&waiter, &self->task, word, 0, 0, count_call, &calls), 0);
    EXPECT(calls, 0);
    EXPECT(kfutex_wake(&self->task, word, 1, 0), 1);
    EXPECT(calls, 1);
}

static kfutex_waiter *second;

static void cancel_second_and_free(void *first) {
    EXPECT(kfutex_wait_cancel(second), -KFUTEX_EAGAIN);
    free(first);
}

/* One wake takes both waiters, so the second is cancelled between its wake and its callback. */
static void a_cancel_loses_no_wake(void) {
    uintptr_t word = new_page();
    kfutex_waiter *first = malloc(sizeof *first), waiter;
    int calls = 0;
    second = &waiter;
    EXPECT(kfutex_wait_start(first, &self->task, word, 0, 0, cancel_second_and_free, first), 0);
    EXPECT(kfutex_wait_start(second, &self->task, word, 0, 0, count_call, &calls), 0);
    EXPECT(kfutex_wake(&self->task, word, 2, 0), 2);
    EXPECT(calls, 1);
    second = NULL;
}

void test_part2(void) {
    RUN(numbers_are_decoded);
    RUN(bad_calls_give_errors);
    RUN(a_32_bit_wait_restarts_with_its_first_deadline);
    RUN(exit_and_exec_release_robust_locks);
    RUN(a_renamed_task_is_in_its_new_space);
    RUN(other_threads_are_found_and_released);
    RUN(waitv_borrows_memory);
    RUN(futex2_words_have_sizes_and_nodes);
    RUN(a_callback_runs_once_unless_cancelled);
    RUN(a_slow_start_is_no_wake);
    RUN(a_cancel_loses_no_wake);
}
