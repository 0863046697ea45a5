/* Waits that signals interrupt, and deadlines on both clocks. */
#include "check.h"

#ifndef __riscv
#error "This program sets the date, so it is not for the host."
#endif

static uint32_t word;
static atomic_int handled;

static void count_signal(int signal __attribute__((unused))) { handled++; }

static void handle(void (*handler)(int), int flags) {
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = handler, .sa_flags = flags}, NULL));
    handled = 0;
}

static void *wait_relative(void *timeout) {
    return (void *)futex(&word, FUTEX_WAIT_PRIVATE, 0, timeout);
}

static void await_waiter(void) { AWAIT(waiters(&word, FUTEX_PRIVATE_FLAG) == 1); }

static pthread_t interrupt_a_wait(int flags, struct timespec *timeout) {
    handle(count_signal, flags);
    pthread_t thread = start(wait_relative, timeout);
    await_waiter();
    OK(pthread_kill(thread, SIGUSR1));
    AWAIT(handled == 1);
    return thread;
}

static void a_handler_ends_a_wait(void) { EQUAL(join(interrupt_a_wait(0, NULL)), -EINTR); }

static void sa_restart_resumes_a_wait(void) {
    pthread_t thread = interrupt_a_wait(SA_RESTART, NULL);
    await_waiter();
    EQUAL(futex(&word, FUTEX_WAKE_PRIVATE, 1, NULL), 1);
    OK(join(thread));
}

static void sa_restart_does_not_resume_a_timed_wait(void) {
    EQUAL(join(interrupt_a_wait(SA_RESTART, &(struct timespec){3600, 0})), -EINTR);
}

/* This kernel interrupts a wait for an ignored signal too. A timeout that began afresh each time
 * would never end. */
static void a_timed_wait_keeps_its_first_deadline(void) {
    handle(SIG_IGN, 0);
    long began = now(CLOCK_MONOTONIC);
    pthread_t thread = start(wait_relative, &(struct timespec){0, 300 * MILLISECOND});
    void *result;
    AWAIT((pthread_kill(thread, SIGUSR1), pthread_tryjoin_np(thread, &result) == 0));
    EQUAL(result, -ETIMEDOUT);
    CHECK(now(CLOCK_MONOTONIC) - began >= 300 * MILLISECOND);
}

static void *lock_pi(void *lock) { return (void *)futex(lock, FUTEX_LOCK_PI_PRIVATE, 0, NULL); }

static void a_pi_lock_restarts_after_any_handler(void) {
    handle(count_signal, 0);
    atomic_uint lock = gettid();
    pthread_t thread = start(lock_pi, &lock);
    AWAIT(lock & FUTEX_WAITERS);
    OK(pthread_kill(thread, SIGUSR1));
    AWAIT(handled == 1);
    OK(futex(&lock, FUTEX_UNLOCK_PI_PRIVATE, 0, NULL));
    OK(join(thread));
}

static long wait_until(clockid_t clock, long deadline) {
    int flag = clock == CLOCK_REALTIME ? FUTEX_CLOCK_REALTIME : 0;
    struct timespec time = timespec_of(deadline);
    return futex(&word, FUTEX_WAIT_BITSET_PRIVATE | flag, 0, &time);
}

static void deadlines_are_never_early(void) {
    for (clockid_t clock = CLOCK_REALTIME; clock <= CLOCK_MONOTONIC; clock++) {
        long deadline = now(clock) + 20 * MILLISECOND;
        EQUAL(wait_until(clock, deadline), -ETIMEDOUT);
        CHECK(now(clock) >= deadline);
    }
}

static void *wait_for_date(void *date) { return (void *)wait_until(CLOCK_REALTIME, (long)date); }

static void a_realtime_deadline_follows_the_clock(void) {
    long tomorrow = now(CLOCK_REALTIME) + 86400 * SECOND;
    pthread_t thread = start(wait_for_date, (void *)tomorrow);
    await_waiter();
    struct timespec date = timespec_of(tomorrow);
    OK(clock_settime(CLOCK_REALTIME, &date));
    EQUAL(join(thread), -ETIMEDOUT);
}

int main(void) {
    RUN(a_handler_ends_a_wait);
    RUN(sa_restart_resumes_a_wait);
    RUN(sa_restart_does_not_resume_a_timed_wait);
    RUN(a_timed_wait_keeps_its_first_deadline);
    RUN(a_pi_lock_restarts_after_any_handler);
    RUN(deadlines_are_never_early);
    RUN(a_realtime_deadline_follows_the_clock);
}
