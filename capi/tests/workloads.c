/* Contended workloads. No wait has a timeout to cover for a lost wake, and the counters are plain,
 * so that ThreadSanitizer sees a missing order. */
#include "kernel.h"
#include <linux/futex.h>

enum { THREADS = 4, ROUNDS = 500 };

static uintptr_t mutex, condvar;
static unsigned counter;
static _Thread_local unsigned seed;

/* Gives up the CPU now and then, so that the threads overlap even on one. */
static void dawdle(void) {
    if (rand_r(&seed) % 4 == 0)
        sched_yield();
}

static void count(void) {
    unsigned seen = counter;
    dawdle();
    counter = seen + 1;
}

static void (*each_round)(struct thread *, unsigned round);

/* Each round runs on a new thread, which is freed while others may still be waking it. */
static int64_t play(struct job *job) {
    seed = job->flags;
    for (unsigned round = 0; round < ROUNDS; round++) {
        struct thread *thread = thread_new(self->space);
        thread->priority = rand_r(&seed) % 3;
        each_round(thread, round);
        thread_end(thread);
    }
    return 0;
}

static void contend(void (*round)(struct thread *, unsigned)) {
    mutex = new_page(), condvar = mutex + 4, counter = 0, each_round = round;
    struct job jobs[THREADS];
    for (unsigned i = 0; i < THREADS; i++) {
        jobs[i] = (struct job){.call = play, .flags = i};
        job_start(&jobs[i]);
    }
    for (unsigned i = 0; i < THREADS; i++)
        job_finish(&jobs[i]);
    EXPECT(counter, THREADS * ROUNDS);
}

static void sleep_on(struct thread *me, uintptr_t word, uint32_t value, uint32_t flags) {
    int result = kfutex_wait(&me->task, word, value, KFUTEX_FOREVER, flags);
    CHECK(result == 0 || result == -KFUTEX_EAGAIN);
}

static void lock(struct thread *me) {
    while (atomic_exchange(&WORD(me, mutex), 2) != 0)
        sleep_on(me, mutex, 2, 0);
}

static void unlock(struct thread *me) {
    WORD(me, mutex) = 0;
    CHECK(kfutex_wake(&me->task, mutex, 1, 0) >= 0);
}

static void mutex_round(struct thread *me, unsigned round) {
    /* A wait that times out races the wakes, and passes on any that it takes. */
    if (round % 8 == 0 && kfutex_wait(&me->task, mutex, 2, 20000, 0) == 0)
        kfutex_wake(&me->task, mutex, 1, 0);
    lock(me);
    count();
    unlock(me);
}

static void a_mutex_excludes(void) { contend(mutex_round); }

static void broadcast(struct thread *me, uint32_t value) {
#if PART > 1
    (void)SYS(me, FUTEX, condvar, FUTEX_CMP_REQUEUE_PRIVATE, 1, INT32_MAX, mutex, value);
#else
    (void)value;
    kfutex_wake(&me->task, condvar, KFUTEX_ALL, 0);
#endif
}

static void barrier_round(struct thread *me, unsigned round) {
    lock(me);
    if (++counter % THREADS == 0) {
        broadcast(me, ++WORD(me, condvar));
    } else {
        unlock(me);
        sleep_on(me, condvar, round, 0);
        lock(me);
        EXPECT(WORD(me, condvar), round + 1);
    }
    unlock(me);
}

static void a_broadcast_releases_everyone(void) { contend(barrier_round); }

#if PART > 1
static void robust_round(struct thread *me, unsigned round) {
    (void)round;
    _Atomic uint32_t *word = &WORD(me, mutex);
    for (uint32_t mine = me->tid;; mine |= FUTEX_WAITERS) {
        uint32_t found = *word;
        bool is_free = !(found & FUTEX_TID_MASK);
        uint32_t new = is_free ? (found & FUTEX_WAITERS) | mine : found | FUTEX_WAITERS;
        if (!atomic_compare_exchange_strong(word, &found, new))
            continue;
        if (is_free)
            break;
        sleep_on(me, mutex, new, KFUTEX_SHARED);
    }
    count();
    /* Every holder exits with the lock. They all use one list, which holds only that. */
    uintptr_t head = mutex + 64, entry = mutex + 128;
    if (counter == 1) {
        memcpy(host(me->space, head), (uintptr_t[]){entry, mutex - entry, 0}, 24);
        memcpy(host(me->space, entry), &head, 8);
    }
    EXPECT(SYS(me, SET_ROBUST_LIST, head, 24), 0);
}

static void every_death_passes_a_robust_lock_on(void) { contend(robust_round); }

struct continuation {
    kfutex_waiter waiter;
    atomic_int calls;
};

static atomic_int wakes_given, wakes_taken;

static void resume(void *continuation) {
    wakes_taken++;
    ((struct continuation *)continuation)->calls++;
}

/* Cancels race wakes, and the waiter is freed the moment that the wait is over. */
static void callback_round(struct thread *me, unsigned round) {
    for (int i = 0; i < 8; i++) {
        struct continuation *it = calloc(1, sizeof *it);
        EXPECT(kfutex_wait_start(&it->waiter, &me->task, condvar, 0, 0, resume, it), 0);
        dawdle();
        wakes_given += kfutex_wake(&me->task, condvar, rand_r(&seed) % 3, 0);
        bool is_cancelled = kfutex_wait_cancel(&it->waiter) == 0;
        UNTIL(it->calls == !is_cancelled);
        free(it);
    }
    mutex_round(me, round);
}

static void every_wake_is_one_callback(void) {
    contend(callback_round);
    CHECK(wakes_given > 0);
    EXPECT(wakes_taken, wakes_given);
}
#endif

#if PART > 2
static void pi_round(struct thread *me, unsigned round) {
    uint32_t expected = 0;
    if (!atomic_compare_exchange_strong(&WORD(me, mutex), &expected, me->tid)) {
        int result = kfutex_lock_pi(&me->task, mutex, 20000, 0);
        if (result == -KFUTEX_ETIMEDOUT)
            result = (int)SYS(me, FUTEX, mutex, FUTEX_LOCK_PI_PRIVATE);
        EXPECT(result, 0);
    }
    count();
    expected = me->tid;
    if (round % 2 || !atomic_compare_exchange_strong(&WORD(me, mutex), &expected, 0))
        EXPECT(kfutex_unlock_pi(&me->task, mutex, 0), 0);
    CHECK(me->effective <= me->priority);
}

static void a_pi_mutex_excludes_and_leaves_no_boost(void) { contend(pi_round); }
#endif

void test_workloads(void) {
    RUN(a_mutex_excludes);
    RUN(a_broadcast_releases_everyone);
#if PART > 1
    RUN(every_death_passes_a_robust_lock_on);
    RUN(every_wake_is_one_callback);
#endif
#if PART > 2
    RUN(a_pi_mutex_excludes_and_leaves_no_boost);
#endif
}
