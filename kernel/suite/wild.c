/* Seeded calls from several threads on a few words, with arguments at the edges. The kernel must
 * survive them, and the exit that follows with whatever robust lists and locks they leave. */
#include "check.h"

enum { THREADS = 3, CALLS = 5000 };
#define WORDS 0x40000000L
#define ANY(array) array[rand_r(&seed) % (sizeof array / sizeof *array)]

static const long calls[] = {
    SYS_futex,
    SYS_futex,
    SYS_futex,
    SYS_futex,
    SYS_futex_waitv,
    454,
    455,
    456,
    SYS_madvise,
    SYS_set_robust_list,
    SYS_get_robust_list,
    SYS_set_tid_address,
    SYS_clock_nanosleep,
    SYS_wait4,
};
static const long values[] = {
    0,          0,        0,         1,         1,         2,
    3,          4,        5,         6,         7,         8,
    9,          10,       11,        12,        13,        24,
    130,        134,      135,       -1,        INT_MAX,   LONG_MIN,
    WORDS,      WORDS,    WORDS + 1, WORDS + 4, WORDS + 8, WORDS + PAGE - 4,
    0x80200000, 1L << 38,
};
static atomic_int made;

static void *make_calls(void *first_seed) {
    for (unsigned seed = (long)first_seed;; made++) {
        long call = ANY(calls), a[6];
        for (int i = 0; i < 6; i++)
            a[i] = ANY(values);
        if (rand_r(&seed) % 2)
            a[0] = WORDS + rand_r(&seed) % 4 * 4;
        if (call == SYS_madvise)
            a[0] = WORDS, a[1] = PAGE;
        syscall(call, a[0], a[1], a[2], a[3], a[4], a[5]);
    }
    return NULL;
}

static void do_nothing(int signal __attribute__((unused))) {}

static void run_wild(void *sharing) {
    int flags = (long)sharing | MAP_ANONYMOUS | MAP_FIXED;
    EQUAL(mmap((void *)WORDS, PAGE, PROT_READ | PROT_WRITE, flags, -1, 0), WORDS);
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = do_nothing}, NULL));
    pthread_t threads[THREADS];
    for (long i = 0; i < THREADS; i++)
        threads[i] = start(make_calls, (void *)i + (long)sharing * 10);
    /* Signals and fresh words get the threads out of their waits. */
    while (made < THREADS * CALLS) {
        for (int i = 0; i < 4; i++)
            ((volatile uint32_t *)WORDS)[i] = rand() % 2;
        for (int i = 0; i < THREADS; i++)
            OK(pthread_kill(threads[i], SIGUSR1));
        usleep(100);
    }
}

static void wild_calls_on_private_memory(void) { OK(reap(spawn(run_wild, (void *)MAP_PRIVATE))); }
static void wild_calls_on_shared_memory(void) { OK(reap(spawn(run_wild, (void *)MAP_SHARED))); }

int main(void) {
    RUN(wild_calls_on_private_memory);
    RUN(wild_calls_on_shared_memory);
}
