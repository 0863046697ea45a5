/* glibc's synchronisation under contention. Holders yield, so that one hart contends too. */
#include "check.h"
#include <semaphore.h>

enum { THREADS = 8, ROUNDS = 100 };

static pthread_mutex_t lock;
static pthread_barrier_t gate;
static volatile long counter;

/* Loses counts unless the callers exclude one another. */
static void count_slowly(void) {
    long seen = counter;
    sched_yield();
    counter = seen + 1;
}

static void (*round_body)(long thread, long round);

static void *run_rounds(void *thread) {
    pthread_barrier_wait(&gate);
    for (long round = 0; round < ROUNDS; round++)
        round_body((long)thread, round);
    return thread;
}

/* Has every thread call `body` each round, and returns the count. */
static long contend(void (*body)(long thread, long round)) {
    pthread_t threads[THREADS];
    counter = 0;
    round_body = body;
    for (long i = 0; i < THREADS; i++)
        threads[i] = start(run_rounds, (void *)i);
    for (long i = 0; i < THREADS; i++)
        EQUAL(join(threads[i]), i);
    return counter;
}

#define ROUND(name) \
    static void name(long thread __attribute__((unused)), long round __attribute__((unused)))

ROUND(count_under_mutex) {
    OK(pthread_mutex_lock(&lock));
    count_slowly();
    OK(pthread_mutex_unlock(&lock));
}

static void mutex(void) {
    OK(pthread_mutex_init(&lock, NULL));
    EQUAL(contend(count_under_mutex), THREADS * ROUNDS);
}

static void inheriting_mutex(void) {
    init_mutex(&lock, PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_STALLED, PTHREAD_PROCESS_PRIVATE);
    EQUAL(contend(count_under_mutex), THREADS * ROUNDS);
}

static pthread_cond_t turn_changed = PTHREAD_COND_INITIALIZER;

ROUND(count_in_turn) {
    OK(pthread_mutex_lock(&lock));
    while (counter % THREADS != thread)
        OK(pthread_cond_wait(&turn_changed, &lock));
    EQUAL(counter++, round * THREADS + thread);
    OK(pthread_cond_broadcast(&turn_changed));
    OK(pthread_mutex_unlock(&lock));
}

static void condition_variable(void) {
    OK(pthread_mutex_init(&lock, NULL));
    EQUAL(contend(count_in_turn), THREADS * ROUNDS);
}

static pthread_rwlock_t shared_lock = PTHREAD_RWLOCK_INITIALIZER;

ROUND(read_or_count) {
    if ((thread + round) % 2) {
        OK(pthread_rwlock_wrlock(&shared_lock));
        count_slowly();
    } else {
        OK(pthread_rwlock_rdlock(&shared_lock));
        long seen = counter;
        sched_yield();
        EQUAL(counter, seen);
    }
    OK(pthread_rwlock_unlock(&shared_lock));
}

static void rwlock(void) { EQUAL(contend(read_or_count), THREADS * ROUNDS / 2); }

ROUND(count_between_barriers) {
    if (pthread_barrier_wait(&gate) == PTHREAD_BARRIER_SERIAL_THREAD)
        count_slowly();
    pthread_barrier_wait(&gate);
    EQUAL(counter, round + 1);
}

static void barrier(void) { EQUAL(contend(count_between_barriers), ROUNDS); }

static sem_t permit;

ROUND(count_with_permit) {
    OK(sem_wait(&permit));
    count_slowly();
    OK(sem_post(&permit));
}

static void semaphore(void) {
    OK(sem_init(&permit, 0, 1));
    EQUAL(contend(count_with_permit), THREADS * ROUNDS);
}

static void *echo(void *value) { return value; }

ROUND(start_and_join) {
    if (round % 4 == 0)
        EQUAL(join(start(echo, (void *)round)), round);
}

static void joins(void) { contend(start_and_join); }

static void *wait_for_permit(void *unused) {
    sem_wait(&permit);
    return unused;
}

static void cancellation(void) {
    OK(sem_init(&permit, 0, 0));
    pthread_t thread = start(wait_for_permit, NULL);
    AWAIT(waiters(&permit, FUTEX_PRIVATE_FLAG) == 1);
    OK(pthread_cancel(thread));
    EQUAL(join(thread), PTHREAD_CANCELED);
}

int main(void) {
    OK(pthread_barrier_init(&gate, NULL, THREADS));
    RUN(mutex);
    RUN(inheriting_mutex);
    RUN(condition_variable);
    RUN(rwlock);
    RUN(barrier);
    RUN(semaphore);
    RUN(joins);
    RUN(cancellation);
}
