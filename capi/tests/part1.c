/* Wait and wake. */
#include "kernel.h"

static void bad_arguments_give_errors(void) {
    uintptr_t word = new_page();
    kfutex_task *task = &self->task, zeroed = {{0}};
    kfutex_task *bad_tasks[] = {NULL, &zeroed, (kfutex_task *)((uintptr_t)task + 1)};
    for (int i = 0; i < 3; i++) {
        EXPECT(kfutex_wait(bad_tasks[i], word, 0, 0, 0), -KFUTEX_EINVAL);
        EXPECT(kfutex_wake(bad_tasks[i], word, 1, 0), -KFUTEX_EINVAL);
        EXPECT(kfutex_task_retire(bad_tasks[i]), -KFUTEX_EINVAL);
    }
    EXPECT(kfutex_task_init(NULL, self, 1, 1), -KFUTEX_EINVAL);
    EXPECT(kfutex_task_init(&zeroed, self, 0, 1), -KFUTEX_EINVAL);
    EXPECT(kfutex_wait(task, word, 0, 0, 8), -KFUTEX_EINVAL);
    EXPECT(kfutex_wait(task, word, 0, 0, KFUTEX_REALTIME), -KFUTEX_EINVAL);
    EXPECT(kfutex_wake(task, word, 1, KFUTEX_DEADLINE), -KFUTEX_EINVAL);
    EXPECT(kfutex_wait(task, word + 1, 0, 0, 0), -KFUTEX_EINVAL);
    EXPECT(kfutex_wait(task, word, 1, 0, 0), -KFUTEX_EAGAIN);
    uintptr_t bad_words[] = {PAGE - 4, USER_END - 4, USER_END, UINTPTR_MAX - 3};
    for (int i = 0; i < 4; i++)
        EXPECT(kfutex_wait(task, bad_words[i], 0, 0, 0), -KFUTEX_EFAULT);
}

static void timeouts_reach_the_park_hook(void) {
    uintptr_t word = new_page();
    uint32_t flags[] = {0, KFUTEX_DEADLINE, KFUTEX_DEADLINE | KFUTEX_REALTIME};
    for (int i = 0; i < 3; i++) {
        uint32_t clock = i == 2 ? KFUTEX_CLOCK_REALTIME : KFUTEX_CLOCK_MONOTONIC;
        uint64_t end = 0;
        /* On a busy host, the time can be up before the first park. */
        for (self->last_deadline = 0; self->last_deadline == 0;) {
            end = kfutex_kernel_now(self, clock) + 2 * MILLISECOND;
            uint64_t timeout = i ? end : 2 * MILLISECOND;
            EXPECT(kfutex_wait(&self->task, word, 0, timeout, flags[i]), -KFUTEX_ETIMEDOUT);
        }
        EXPECT(self->last_clock, clock);
        CHECK(i ? self->last_deadline == end : self->last_deadline >= end);
        CHECK(kfutex_kernel_now(self, clock) >= end);
    }
}

static int64_t wait_for_ages(struct job *job) {
    return kfutex_wait(&job->thread->task, job->addr, 0, KFUTEX_FOREVER - 1, 0);
}

static void a_signal_ends_the_longest_wait(void) {
    struct job job = {.thread = thread_new(self->space), .call = wait_for_ages, .addr = new_page()};
    job_block(&job);
    EXPECT(job.thread->last_deadline, KFUTEX_FOREVER);
    thread_signal(job.thread);
    EXPECT(job_finish(&job), -KFUTEX_EINTR);
}

static void wakes_go_by_priority_and_count(void) {
    uintptr_t word = new_page();
    struct job jobs[3];
    for (int i = 0; i < 3; i++) {
        jobs[i] = (struct job){.thread = thread_new(self->space), wait_for_ever, .addr = word};
        jobs[i].thread->priority = i == 1 ? 9 : 0;
        job_block(&jobs[i]);
    }
    EXPECT(kfutex_wake(&self->task, word, 0, 0), 0);
    EXPECT(kfutex_wake(&self->task, word, 1, 0), 1);
    EXPECT(job_finish(&jobs[1]), 0);
    EXPECT(kfutex_wake(&self->task, word | TAG, KFUTEX_ALL, 0), 2);
    EXPECT(job_finish(&jobs[0]) | job_finish(&jobs[2]), 0);
}

static void an_absent_page_is_faulted_in(void) {
    uintptr_t word = new_page();
    self->space->pages[word / PAGE].is_absent = true;
    EXPECT(kfutex_wait(&self->task, word, 1, 0, 0), -KFUTEX_EAGAIN);
}

static void only_shared_words_cross_address_spaces(void) {
    uint32_t kinds[] = {KFUTEX_BACKING_OBJECT, KFUTEX_BACKING_PHYSICAL};
    for (int i = 0; i < 2; i++) {
        struct space *other = space_new();
        uintptr_t ours = map(self->space, PAGE, kinds[i], true);
        uintptr_t theirs = alias(other, self->space, ours, PAGE);
        struct job shared = {thread_new(other), wait_for_ever, theirs + 8, .flags = KFUTEX_SHARED};
        struct job private = {thread_new(other), wait_for_ever, .addr = theirs + 8};
        job_block(&shared);
        job_block(&private);
        EXPECT(kfutex_wake(&self->task, theirs + 8, 1, 0), 0);
        EXPECT(kfutex_wake(&self->task, ours + 4, 1, KFUTEX_SHARED), 0);
        EXPECT(kfutex_wake(&self->task, ours + 8, KFUTEX_ALL, KFUTEX_SHARED), 1);
        EXPECT(job_finish(&shared), 0);
        thread_signal(private.thread);
        EXPECT(job_finish(&private), -KFUTEX_EINTR);
    }
    EXPECT(kfutex_wake(&self->task, USER_END - 4, 1, KFUTEX_SHARED), -KFUTEX_EFAULT);
}

static atomic_bool has_ended;

static int64_t wait_and_end(struct job *job) {
    int64_t result = wait_for_ever(job);
    thread_end(job->thread);
    has_ended = true;
    return result;
}

/* Holds an unpark back until its thread has left the wait by itself, and is trying to end. */
static void delay_unpark(struct thread *thread) {
    thread_signal(thread);
    UNTIL(has_ended || thread->last_deadline != KFUTEX_FOREVER);
    EXPECT(has_ended, PART > 1); /* Part 1 is still in kfutex_task_retire. */
    EXPECT(thread->references, 1);
}

static void a_thread_outlives_a_late_unpark(void) {
    struct job job = {.thread = thread_new(self->space), .call = wait_and_end, .addr = new_page()};
    job_block(&job);
    before_unpark = delay_unpark;
    EXPECT(kfutex_wake(&self->task, job.addr, 1, 0), 1);
    before_unpark = NULL;
    pthread_join(job.host, NULL);
    EXPECT(job.result, 0);
}

void test_part1(void) {
    RUN(bad_arguments_give_errors);
    RUN(timeouts_reach_the_park_hook);
    RUN(a_signal_ends_the_longest_wait);
    RUN(wakes_go_by_priority_and_count);
    RUN(an_absent_page_is_faulted_in);
    RUN(only_shared_words_cross_address_spaces);
    RUN(a_thread_outlives_a_late_unpark);
}
