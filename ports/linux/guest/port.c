/* What the glue does for itself, and no other test reaches. It runs as x86-64 and as i386, and on
 * Linux's own futex as well. */
#include "../../../kernel/suite/check.h"
#include <fcntl.h>

enum { SYS_WAKE = 454, SYS_WAIT, SYS_REQUEUE };
enum { U32_PRIVATE = FUTEX_32 | FUTEX_PRIVATE_FLAG };
#ifndef SYS_futex_time64
#define SYS_futex_time64 SYS_futex
#endif

/* A time as the newer calls take it, from programs of either width. */
struct wide_time {
    int64_t seconds, nanoseconds;
};

static _Atomic uint32_t word, other;

static void *wait_privately(void *at) { return (void *)futex(at, FUTEX_WAIT_PRIVATE, 0, NULL); }
static void *wait_shared(void *at) { return (void *)futex(at, FUTEX_WAIT, *(uint32_t *)at, NULL); }

static struct futex_waitv entry(void *at) {
    return (struct futex_waitv){.uaddr = (uintptr_t)at, .flags = U32_PRIVATE};
}

static void *wait_on_three(void *third) {
    struct futex_waitv list[] = {entry(third), entry(third), entry(&word)};
    return (void *)CALL(SYS_futex_waitv, list, 3, 0, NULL, 0);
}

/* A guest that has no clock but its tick would round every timeout up to milliseconds. */
static void timers_are_precise(void) {
    struct timespec step;
    OK(clock_getres(CLOCK_MONOTONIC, &step));
    EQUAL(step.tv_nsec, 1);
}

static void every_call_is_served(void) {
    struct wide_time past = {0, 1};
    EQUAL(futex(&word, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){0, 1}), -ETIMEDOUT);
    EQUAL(CALL(SYS_futex_time64, &word, FUTEX_WAIT_PRIVATE, 0, &past), -ETIMEDOUT);
    EQUAL(CALL(SYS_WAIT, &word, 0L, 1L, U32_PRIVATE, &past, CLOCK_MONOTONIC), -ETIMEDOUT);

    pthread_t waiter = start(wait_on_three, &(uint32_t){0});
    struct futex_waitv pair[] = {entry(&word), entry(&other)};
    AWAIT(CALL(SYS_REQUEUE, pair, 0, 0, 1) == 1);
    EQUAL(CALL(SYS_WAKE, &other, 1L, 1, U32_PRIVATE), 1);
    EQUAL(join(waiter), 2);

    struct robust_list_head *head, *found, mine = {.list = {&mine.list}};
    size_t size;
    OK(CALL(SYS_get_robust_list, 0, &head, &size));
    EQUAL(size, sizeof mine);
    OK(CALL(SYS_set_robust_list, &mine, size));
    OK(CALL(SYS_get_robust_list, gettid(), &found, &size));
    EQUAL(found, &mine);
    OK(CALL(SYS_set_robust_list, head, size));
}

static int exec_self(void *role) { return execl("/proc/self/exe", "port", role, NULL); }

static int wake_and_exec(void *unused) {
    (void)unused;
    return futex(&word, FUTEX_WAKE_PRIVATE, 1, NULL) == 1 ? exec_self("wake") : 1;
}

/* Before its exec the child wakes one of two private waiters, and the exec wakes whoever waits on
 * its thread id word. Afterwards the same address is another futex. */
static void a_vfork_child_shares_futexes_until_it_execs(void) {
    static _Alignas(16) char stack[1 << 16];
    pid_t id = 1;
    pthread_t threads[] = {start(wait_privately, &word), start(wait_privately, &word),
                           start(wait_shared, &id)};
    AWAIT(waiters(&word, FUTEX_PRIVATE_FLAG) == 2 && waiters(&id, 0) == 1);
    int flags = CLONE_VM | CLONE_VFORK | CLONE_CHILD_CLEARTID | SIGCHLD;
    OK(reap(clone(wake_and_exec, stack + sizeof stack, flags, NULL, NULL, NULL, &id)));
    OK(id);
    EQUAL(futex(&word, FUTEX_WAKE_PRIVATE, INT_MAX, NULL), 1);
    for (int i = 0; i < 3; i++)
        OK(join(threads[i]));
}

static void *lock_and_check(void *lock) {
    OK(futex(lock, FUTEX_LOCK_PI, 0, NULL));
    EQUAL(*(uint32_t *)lock & FUTEX_TID_MASK, gettid());
    return (void *)futex(lock, FUTEX_UNLOCK_PI, 0, NULL);
}

static void hand_over(void *unused) {
    (void)unused;
    OK(futex(&other, FUTEX_LOCK_PI, 0, NULL));
    EQUAL(other, 1);
    pthread_t next = start(lock_and_check, &other);
    AWAIT(other & FUTEX_WAITERS);
    OK(futex(&other, FUTEX_UNLOCK_PI, 0, NULL));
    OK(join(next));
}

static void enter_pid_namespace(void *unused) {
    OK(unshare(CLONE_NEWPID));
    OK(reap(spawn(hand_over, unused)));
}

static void a_pi_word_holds_ids_of_the_namespace(void) { OK(reap(spawn(enter_pid_namespace, 0))); }

static void *wait_for_ages(void *at) {
    struct wide_time last = {INT64_MAX / SECOND, 0};
    return (void *)CALL(SYS_futex_time64, at, FUTEX_WAIT_BITSET_PRIVATE, 0, &last, NULL, -1);
}

static void keep_time(void *unused) {
    (void)unused;
    struct timespec end, now;
    OK(clock_gettime(CLOCK_MONOTONIC, &end));
    end.tv_sec += (end.tv_nsec + 20 * MILLISECOND) / SECOND;
    end.tv_nsec = (end.tv_nsec + 20 * MILLISECOND) % SECOND;
    EQUAL(futex(&word, FUTEX_WAIT_BITSET_PRIVATE, 0, &end), -ETIMEDOUT);
    OK(clock_gettime(CLOCK_MONOTONIC, &now));
    CHECK(now.tv_sec > end.tv_sec || (now.tv_sec == end.tv_sec && now.tv_nsec >= end.tv_nsec));
    EQUAL(futex(&word, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){0, MILLISECOND}), -ETIMEDOUT);

    pthread_t waiter = start(wait_for_ages, &word);
    AWAIT(futex(&word, FUTEX_WAKE_PRIVATE, 1, NULL) == 1);
    OK(join(waiter));
}

static void enter_time_namespace(void *unused) {
    OK(unshare(CLONE_NEWTIME));
    CHECK(dprintf(open("/proc/self/timens_offsets", O_WRONLY), "monotonic 86400 0\n") > 0);
    OK(reap(spawn(keep_time, unused)));
}

static void timeouts_follow_a_clock_that_is_a_day_ahead(void) {
    OK(reap(spawn(enter_time_namespace, NULL)));
}

static int is_resident(void *page) {
    unsigned char state;
    OK(mincore(page, PAGE, &state));
    return state & 1;
}

static void swap_out(void *page) {
    AWAIT(madvise(page, PAGE, MADV_PAGEOUT) == 0 && !is_resident(page));
}

/* One CPU, since a page in another's batch of new pages cannot be swapped. */
static void swap_under_waiters(void *unused) {
    (void)unused;
    OK(pin(0));
    for (int sharing = MAP_SHARED; sharing <= MAP_PRIVATE; sharing++) {
        uint32_t *page = map(PAGE, sharing);
        page[0] = 7;
        swap_out(page);
        pthread_t waiter = start(wait_shared, page);
        AWAIT(waiters(page, 0) == 1);
        swap_out(page);
        EQUAL(futex(page, FUTEX_WAKE, 1, NULL), 1);
        OK(join(waiter));
        swap_out(page);
        OK(futex(page + 1, FUTEX_LOCK_PI_PRIVATE, 0, NULL));
        swap_out(page);
        OK(futex(page + 1, FUTEX_UNLOCK_PI_PRIVATE, 0, NULL));
    }
}

static void a_word_may_be_swapped_out(void) { OK(reap(spawn(swap_under_waiters, NULL))); }

enum { CONTENDERS = 8, LOCKS = 3, TURNS = 500 };
static pthread_mutex_t locks[LOCKS];
static pid_t ids[CONTENDERS];
static pthread_barrier_t gate;
static long counts[LOCKS], taken[CONTENDERS];

/* The priority at which the scheduler runs the caller, which is negative if it is real-time. */
static int scheduled_priority(void) {
    int priority;
    FILE *file = fopen("/proc/thread-self/stat", "r");
    for (int field = 1; field < 18; field++)
        OK(fscanf(file, "%*s"));
    EQUAL(fscanf(file, "%d", &priority), 1);
    fclose(file);
    return priority;
}

static void set_priority(pid_t id, int priority) {
    OK(sched_setscheduler(id, priority ? SCHED_FIFO : SCHED_OTHER,
                          &(struct sched_param){priority}));
}

/* Takes the locks from `first` on, gives some up to a short timeout, and moves a rival's priority.
 */
static void nest(long self, int first, unsigned *seed) {
    struct timespec end;
    OK(clock_gettime(CLOCK_REALTIME, &end));
    end.tv_sec += rand_r(seed) % 4 ? 600 : 0;
    end.tv_nsec = (end.tv_nsec + 50000) % SECOND;
    int error = pthread_mutex_timedlock(&locks[first], &end);
    if (error == ETIMEDOUT)
        return;
    OK(error);
    long seen = counts[first];
    set_priority(ids[rand_r(seed) % CONTENDERS], rand_r(seed) % 4);
    if (first + 1 < LOCKS)
        nest(self, first + 1, seed);
    counts[first] = seen + 1;
    taken[self]++;
    OK(pthread_mutex_unlock(&locks[first]));
}

static void *contend(void *number) {
    long self = (long)number;
    unsigned seed = self;
    ids[self] = gettid();
    pthread_barrier_wait(&gate);
    for (int turn = 0; turn < TURNS; turn++)
        nest(self, rand_r(&seed) % LOCKS, &seed);
    pthread_barrier_wait(&gate);
    set_priority(0, 0);
    EQUAL(scheduled_priority(), 20);
    return NULL;
}

static void chains_of_changing_priorities_leave_no_boost(void) {
    pthread_t threads[CONTENDERS];
    long balance = 0;
    OK(pthread_barrier_init(&gate, NULL, CONTENDERS));
    for (int i = 0; i < LOCKS; i++)
        init_mutex(&locks[i], PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_ROBUST, PTHREAD_PROCESS_PRIVATE);
    for (long i = 0; i < CONTENDERS; i++)
        threads[i] = start(contend, (void *)i);
    for (int i = 0; i < CONTENDERS; i++) {
        OK(join(threads[i]));
        balance += taken[i];
    }
    for (int i = 0; i < LOCKS; i++)
        balance -= counts[i];
    OK(balance);
}

int main(int count, char **arguments) {
    if (count > 1 && strcmp(arguments[1], "wake") == 0)
        return futex(&word, FUTEX_WAKE_PRIVATE, 1, NULL) != 0;
    setvbuf(stdout, NULL, _IONBF, 0);
    RUN(timers_are_precise);
    RUN(every_call_is_served);
    RUN(a_vfork_child_shares_futexes_until_it_execs);
    RUN(a_pi_word_holds_ids_of_the_namespace);
    RUN(timeouts_follow_a_clock_that_is_a_day_ahead);
    RUN(a_word_may_be_swapped_out);
    RUN(chains_of_changing_priorities_leave_no_boost);
}
