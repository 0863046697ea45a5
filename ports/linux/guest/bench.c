/* Prints what each futex operation costs, as "NAME: NANOSECONDS". Under QEMU's instruction
 * counter a nanosecond is one instruction. An argument chooses the rows that start with it.
 *
 * Every thread is SCHED_FIFO on one CPU, so each round takes the same path. Every call's result
 * is checked. */
#include "../../../kernel/suite/check.h"

enum { SAMPLES = 51, ROUNDS = 100, GROUP = 32, CROWD = 256, CANDIDATES = 1 << 14 };
enum { USUAL = 10, URGENT = 20 };

static _Atomic uint32_t first, second, lock, candidates[CANDIDATES];
static _Atomic uint32_t *neighbour;
static uint32_t own_id;

static inline long call(void *word, int op, long value, long count, void *other) {
    register long fourth __asm__("r10") = count, fifth __asm__("r8") = (long)other;
    register long sixth __asm__("r9") = 0;
    long result = SYS_futex;
    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"(word), "S"(op | FUTEX_PRIVATE_FLAG), "d"(value), "r"(fourth), "r"(fifth),
                       "r"(sixth)
                     : "rcx", "r11", "memory");
    return result;
}

static inline long wait_on(void *word, long value) { return call(word, FUTEX_WAIT, value, 0, 0); }
static inline long wake(void *word, long count) { return call(word, FUTEX_WAKE, count, 0, 0); }

static void set_priority(int priority) {
    OK(sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){priority}));
}

/* The mean time of `rounds` calls of `round`. */
static double sample(void (*round)(void), int rounds) {
    long start = now(CLOCK_MONOTONIC);
    for (int i = 0; i < rounds; i++)
        round();
    return (double)(now(CLOCK_MONOTONIC) - start) / rounds;
}

static int ascending(const void *left, const void *right) {
    return (*(double *)left > *(double *)right) - (*(double *)left < *(double *)right);
}

static double median(void (*round)(void), int count, int rounds) {
    double samples[count];
    for (int i = 0; i < count; i++)
        samples[i] = sample(round, rounds);
    qsort(samples, count, sizeof *samples, ascending);
    return samples[count / 2];
}

static void *keep_waiting(void *word) {
    for (;;)
        OK(wait_on(word, 0));
    return NULL;
}

static void gather(int count) {
    for (int i = 0; i < count; i++)
        start(keep_waiting, &first);
    AWAIT(waiters(&first, FUTEX_PRIVATE_FLAG) == count);
}

static void gather_one(void) { gather(1); }
static void gather_group(void) { gather(GROUP); }

static void ten_thousand_instructions(void) { __asm__ volatile(".rept 10000; nop; .endr"); }
static void empty_system_call(void) { EQUAL(CALL(-1), -ENOSYS); }
static void empty_wake(void) { OK(wake(&first, 1)); }
static void mismatched_wait(void) { EQUAL(wait_on(&first, 1), -EAGAIN); }

static void *answer(void *unused) {
    for (;;) {
        OK(wait_on(&first, 0));
        EQUAL(wake(&second, 1), 1);
    }
    return unused;
}

static void start_answering(void) {
    start(answer, NULL);
    AWAIT(waiters(&first, FUTEX_PRIVATE_FLAG) == 1);
}

static void there_and_back(void) {
    EQUAL(wake(&first, 1), 1);
    OK(wait_on(&second, 0));
}

/* The yield returns when every waiter has run and is waiting again. */
static void broadcast(void) {
    EQUAL(wake(&first, INT_MAX), GROUP);
    sched_yield();
}

static void requeue_and_back(long count) {
    EQUAL(call(&first, FUTEX_CMP_REQUEUE, 0, count, &second), count);
    EQUAL(call(&second, FUTEX_CMP_REQUEUE, 0, count, &first), count);
}

static void requeue_one(void) { requeue_and_back(1); }
static void requeue_group(void) { requeue_and_back(GROUP); }

static void *take_over(void *unused) {
    uint32_t id = gettid();
    set_priority(URGENT);
    for (;;) {
        OK(wait_on(&first, 0));
        OK(call(&lock, FUTEX_LOCK_PI, 0, 0, 0));
        EQUAL(lock & FUTEX_TID_MASK, id);
        if (!atomic_compare_exchange_strong(&lock, &(uint32_t){id}, 0))
            OK(call(&lock, FUTEX_UNLOCK_PI, 0, 0, 0));
    }
    return unused;
}

static void start_taking_over(void) {
    own_id = gettid();
    start(take_over, NULL);
    AWAIT(waiters(&first, FUTEX_PRIVATE_FLAG) == 1);
}

/* The urgent thread is woken, blocks on the lock, boosts the caller, and is handed the lock. */
static void hand_over(void) {
    OK(atomic_exchange(&lock, own_id));
    EQUAL(wake(&first, 1), 1);
    EQUAL(lock, own_id | FUTEX_WAITERS);
    OK(call(&lock, FUTEX_UNLOCK_PI, 0, 0, 0));
}

static void wake_the_neighbour(void) { OK(wake(neighbour, 1)); }

/* The kernel's hash is unknown, so a word in the crowd's bucket is found as the one that costs
 * the most. There are many more candidates than buckets. */
static void gather_crowd(void) {
    gather(CROWD);
    _Atomic uint32_t *dearest = NULL;
    double most = 0;
    for (neighbour = candidates; neighbour < candidates + CANDIDATES; neighbour++) {
        double cost = median(wake_the_neighbour, 3, 2);
        if (cost > most && (cost = median(wake_the_neighbour, 15, 20)) > most) {
            most = cost;
            dearest = neighbour;
        }
    }
    neighbour = dearest;
}

static const struct row {
    const char *name;
    void (*prepare)(void), (*round)(void);
    /* How many of the named operation make a round. */
    int operations;
} ROWS[] = {
    {"Calibration", NULL, ten_thousand_instructions, 1},
    {"A system call that does nothing", NULL, empty_system_call, 1},
    {"Wake, nobody waiting", NULL, empty_wake, 1},
    {"Wait, value differs", NULL, mismatched_wait, 1},
    {"A wait and its wake", start_answering, there_and_back, 2},
    {"Broadcast to 32, and their next waits", gather_group, broadcast, 1},
    {"Requeue 1", gather_one, requeue_one, 2},
    {"Requeue 32", gather_group, requeue_group, 2},
    {"PI hand-over", start_taking_over, hand_over, 1},
    {"Wake beside 256 waiters of another word", gather_crowd, wake_the_neighbour, 1},
};

static void measure(void *argument) {
    const struct row *row = argument;
    if (row->prepare)
        row->prepare();
    dprintf(1, "%s: %.1f\n", row->name, median(row->round, SAMPLES, ROUNDS) / row->operations);
}

int main(int count, char **arguments) {
    const char *chosen = count > 1 ? arguments[1] : "";
    OK(pin(0));
    set_priority(USUAL);
    for (size_t i = 0; i < sizeof ROWS / sizeof *ROWS; i++)
        if (strncmp(ROWS[i].name, chosen, strlen(chosen)) == 0)
            OK(reap(spawn(measure, (void *)&ROWS[i])));
}
