/* Priority inversion on one hart. Low holds a mutex that High wants, and Medium is busy.
 *
 * Every thread is SCHED_FIFO, so the order of events does not depend on time. Each writes its
 * letter when it is done: High and Medium at their ends, and Low before ('l') and after ('L') it
 * unlocks. */
#include "check.h"

enum { LOW = 10, MEDIUM = 20, HIGH = 30, MAIN = 40 };

static pthread_mutex_t mutex;
static atomic_int holding, go;
static char events[8];

static void record(char event) { events[strlen(events)] = event; }

static void *low(void *unused) {
    OK(pthread_mutex_lock(&mutex));
    holding = 1;
    while (!go)
        continue;
    record('l');
    OK(pthread_mutex_unlock(&mutex));
    record('L');
    return unused;
}

/* Stays runnable for many time slices, and offers the hart all the while. */
static void *medium(void *unused) {
    long end = now(CLOCK_MONOTONIC) + 100 * MILLISECOND;
    while (now(CLOCK_MONOTONIC) < end)
        sched_yield();
    record('M');
    return unused;
}

static void *high(void *unused) {
    OK(pthread_mutex_lock(&mutex));
    OK(pthread_mutex_unlock(&mutex));
    record('H');
    return unused;
}

static void set_priority(pthread_t thread, int priority) {
    OK(pthread_setschedparam(thread, SCHED_FIFO, &(struct sched_param){priority}));
}

/* The new thread cannot run before its priority is set: it starts behind the caller. */
static pthread_t start_at(int priority, void *(*body)(void *)) {
    pthread_t thread = start(body, NULL);
    set_priority(thread, priority);
    return thread;
}

static void expect_order(int protocol, const char *expected) {
    init_mutex(&mutex, protocol, PTHREAD_MUTEX_STALLED, PTHREAD_PROCESS_PRIVATE);
    memset(events, 0, sizeof events);
    holding = go = 0;
    pthread_t threads[3] = {start_at(LOW, low)};
    AWAIT(holding);
    threads[1] = start_at(MEDIUM, medium);
    threads[2] = start_at(HIGH, high);
    go = 1;
    for (int i = 0; i < 3; i++)
        join(threads[i]);
    printf("# order: %s\n", events);
    OK(strcmp(events, expected));
}

static void a_plain_mutex_starves_high(void) { expect_order(PTHREAD_PRIO_NONE, "MlHL"); }
static void a_pi_mutex_resolves_it(void) { expect_order(PTHREAD_PRIO_INHERIT, "lHML"); }

int main(void) {
    OK(pin(0));
    set_priority(pthread_self(), MAIN);
    RUN(a_plain_mutex_starves_high);
    RUN(a_pi_mutex_resolves_it);
}
