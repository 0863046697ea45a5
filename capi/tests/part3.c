/* Priority inheritance and Zircon. */
#include "kernel.h"
#include <linux/futex.h>

enum { NOT_FOUND = -25, BAD_STATE = -20, TIMED_OUT = -21, ACCESS_DENIED = -30 };
enum { INVALID_ARGS = -10, BAD_HANDLE = -11, WRONG_TYPE = -12 };

static struct thread *urgent_thread(uint16_t priority) {
    struct thread *thread = thread_new(self->space);
    thread->priority = priority;
    return thread;
}

static int64_t lock_pi(struct job *job) {
    return kfutex_lock_pi(&job->thread->task, job->addr, KFUTEX_FOREVER, 0);
}

static void an_owner_is_boosted_until_it_unlocks(void) {
    struct job job = {.thread = urgent_thread(50), .call = lock_pi, .addr = new_page()};
    kfutex_task *other = &job.thread->task;
    EXPECT(kfutex_try_lock_pi(&self->task, job.addr, 0), 0);
    EXPECT(WORD(self, job.addr), self->tid);
    EXPECT(kfutex_lock_pi(&self->task, job.addr, 0, 0), -KFUTEX_EDEADLK);
    EXPECT(kfutex_try_lock_pi(other, job.addr, 0), -KFUTEX_EAGAIN);
    EXPECT(kfutex_lock_pi(other, job.addr, MILLISECOND, 0), -KFUTEX_ETIMEDOUT);
    EXPECT(kfutex_unlock_pi(other, job.addr, 0), -KFUTEX_EPERM);
    job_block(&job);
    EXPECT(self->effective, 50);
    job.thread->priority = 60;
    EXPECT(kfutex_priority_changed(other), 0);
    EXPECT(self->effective, 60);
    int disables = counts.preempt_disables;
    EXPECT(kfutex_unlock_pi(&self->task, job.addr, 0), 0);
    CHECK(counts.preempt_disables > disables);
    EXPECT(self->effective, 0);
    EXPECT(WORD(self, job.addr) & FUTEX_TID_MASK, job.thread->tid);
    EXPECT(job_finish(&job), 0);
}

static void a_lock_call_checks_the_owner_and_restarts(void) {
    struct thread *owner = thread_new(self->space);
    uintptr_t word = new_page();
    WORD(self, word) = owner->tid;
    self->has_signal = true;
    EXPECT(SYS(self, FUTEX, word, FUTEX_LOCK_PI_PRIVATE), -KFUTEX_ERESTARTNOINTR);
    self->has_signal = false;
    owner->is_kernel_thread = true;
    EXPECT(kfutex_lock_pi(&self->task, word, KFUTEX_FOREVER, 0), -KFUTEX_EPERM);
    EXPECT(owner->references, 1);
    thread_end(owner);
    EXPECT(kfutex_lock_pi(&self->task, word, KFUTEX_FOREVER, 0), -KFUTEX_ESRCH);
}

static int64_t zircon_wait(struct job *job) {
    kfutex_owner owner = {KFUTEX_OWNER_THREAD, &self->task};
    return kfutex_zircon_wait(&job->thread->task, job->addr, 0, &owner, INT64_MAX);
}

static uint64_t owner_of(uintptr_t word) {
    uintptr_t out = word / PAGE * PAGE + 64;
    EXPECT(kfutex_zircon_get_owner(&self->task, word, out), 0);
    return *(uint64_t *)host(self->space, out);
}

static void zircon_owners_follow_wakes_and_requeues(void) {
    uintptr_t a = new_page(), b = a + 4, c = a + 8;
    kfutex_task *task = &self->task;
    kfutex_owner none = {KFUTEX_OWNER_NONE, NULL}, me = {KFUTEX_OWNER_THREAD, task};
    struct job jobs[5];
    for (int i = 0; i < 5; i++) {
        jobs[i] = (struct job){.thread = urgent_thread(20 - i), .call = zircon_wait, .addr = a};
        job_block(&jobs[i]);
    }
    EXPECT(owner_of(a), ID_OFFSET + self->tid);
    EXPECT(self->effective, 20);
    EXPECT(kfutex_zircon_wake_single_owner(task, a), 0);
    EXPECT(owner_of(a), ID_OFFSET + jobs[0].thread->tid);
    EXPECT(kfutex_zircon_requeue(task, a, 1, 7, b, 3, &me), BAD_STATE);
    EXPECT(kfutex_zircon_requeue(task, a, 1, 0, b, 3, &me), 0);
    EXPECT(self->effective, 18);
    EXPECT(kfutex_zircon_requeue_single_owner(task, b, 0, c, 1, &none), 0);
    EXPECT(owner_of(b), ID_OFFSET + jobs[2].thread->tid);
    EXPECT(owner_of(c), 0);
    EXPECT(kfutex_zircon_wake(task, b, 1) | kfutex_zircon_wake(task, c, 1), 0);
    for (int i = 0; i < 5; i++)
        EXPECT(job_finish(&jobs[i]), 0);
}

static void zircon_errors_are_statuses(void) {
    uintptr_t word = new_page();
    kfutex_task *task = &self->task;
    /* By kind. The second has no task, and the last is no kind. */
    int32_t statuses[] = {TIMED_OUT,  INVALID_ARGS, BAD_HANDLE,
                          WRONG_TYPE, INVALID_ARGS, INVALID_ARGS};
    for (uint32_t kind = 0; kind < 6; kind++)
        EXPECT(kfutex_zircon_wait(task, word, 0, &(kfutex_owner){kind, NULL}, 0), statuses[kind]);
    EXPECT(kfutex_zircon_wait(task, word, 0, NULL, 0), INVALID_ARGS);
    EXPECT(kfutex_zircon_wake(NULL, word, 1), INVALID_ARGS);
    self->space->pages[word / PAGE].is_forbidden = true;
    EXPECT(kfutex_zircon_wait(task, word, 0, &(kfutex_owner){0}, 0), ACCESS_DENIED);
    EXPECT(kfutex_zircon_wait(task, USER_END - 4, 0, &(kfutex_owner){0}, 0), NOT_FOUND);
}

void test_part3(void) {
    RUN(an_owner_is_boosted_until_it_unlocks);
    RUN(a_lock_call_checks_the_owner_and_restarts);
    RUN(zircon_owners_follow_wakes_and_requeues);
    RUN(zircon_errors_are_statuses);
}
