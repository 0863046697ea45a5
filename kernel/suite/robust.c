/* Robust mutexes, shared between processes, whose owners die. */
#include "check.h"

struct shared {
    pthread_mutex_t mutex;
    atomic_int rounds;
};

static struct shared *new_shared(int protocol) {
    struct shared *shared = map(PAGE, MAP_SHARED);
    init_mutex(&shared->mutex, protocol, PTHREAD_MUTEX_ROBUST, PTHREAD_PROCESS_SHARED);
    return shared;
}

/* Locks the mutex, repairs it if need be, and unlocks it. Returns what the lock call did. */
static void *pass_through(void *argument) {
    struct shared *shared = argument;
    long result = pthread_mutex_lock(&shared->mutex);
    OK(result == EOWNERDEAD ? pthread_mutex_consistent(&shared->mutex) : result);
    shared->rounds++;
    sched_yield();
    OK(pthread_mutex_unlock(&shared->mutex));
    return (void *)result;
}

static void hold_for_ever(void *argument) {
    struct shared *shared = argument;
    OK(pthread_mutex_lock(&shared->mutex));
    shared->rounds++;
    for (;;)
        pause();
}

static void kill_and_reap(pid_t child) {
    OK(kill(child, SIGKILL));
    EQUAL(reap(child), -SIGKILL);
}

static void kill_the_owner(int protocol) {
    struct shared *shared = new_shared(protocol);
    pid_t owner = spawn(hold_for_ever, shared);
    AWAIT(shared->rounds == 1);
    pthread_t waiter = start(pass_through, shared);
    AWAIT(protocol == PTHREAD_PRIO_INHERIT ? is_contended(&shared->mutex)
                                           : waiters(&shared->mutex, 0) == 1);
    kill_and_reap(owner);
    EQUAL(join(waiter), EOWNERDEAD);
    OK(pass_through(shared));
}

static void a_killed_owner_wakes_its_waiter(void) { kill_the_owner(PTHREAD_PRIO_NONE); }
static void a_killed_pi_owner_hands_over(void) { kill_the_owner(PTHREAD_PRIO_INHERIT); }

static void *lock_and_end(void *mutex) { return (void *)(long)pthread_mutex_lock(mutex); }

static void a_thread_that_ends_leaves_its_mark(void) {
    struct shared *shared = new_shared(PTHREAD_PRIO_NONE);
    OK(join(start(lock_and_end, &shared->mutex)));
    EQUAL(pass_through(shared), EOWNERDEAD);
}

static void contend_for_ever(void *shared) {
    for (;;)
        pass_through(shared);
}

/* Kills contenders wherever they are. The survivors must never be stranded. */
static void kill_contenders(int protocol) {
    struct shared *shared = new_shared(protocol);
    pid_t children[3];
    for (int i = 0; i < 3; i++)
        children[i] = spawn(contend_for_ever, shared);
    for (int i = 0; i < 30; i++) {
        kill_and_reap(children[i % 3]);
        int before = shared->rounds;
        AWAIT(shared->rounds > before + 2);
        children[i % 3] = spawn(contend_for_ever, shared);
    }
    for (int i = 0; i < 3; i++)
        kill_and_reap(children[i]);
    pass_through(shared);
}

static void contenders_outlive_each_other(void) { kill_contenders(PTHREAD_PRIO_NONE); }
static void pi_contenders_outlive_each_other(void) { kill_contenders(PTHREAD_PRIO_INHERIT); }

int main(void) {
    RUN(a_killed_owner_wakes_its_waiter);
    RUN(a_killed_pi_owner_hands_over);
    RUN(a_thread_that_ends_leaves_its_mark);
    RUN(contenders_outlive_each_other);
    RUN(pi_contenders_outlive_each_other);
}
