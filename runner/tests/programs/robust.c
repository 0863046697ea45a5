/* The C library's process-shared robust mutexes, plain and priority-inheriting. */
#include "check.h"

static struct {
    pthread_mutex_t mutex;
    atomic_int is_held;
} * shared;

static void for_both_protocols(void (*scenario)(void)) {
    int protocols[] = {PTHREAD_PRIO_NONE, PTHREAD_PRIO_INHERIT};
    for (int index = 0; index < 2; index++) {
        shared = shared_page();
        pthread_mutexattr_t attributes;
        pthread_mutexattr_init(&attributes);
        CHECK(pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED) == 0);
        CHECK(pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST) == 0);
        CHECK(pthread_mutexattr_setprotocol(&attributes, protocols[index]) == 0);
        CHECK(pthread_mutex_init(&shared->mutex, &attributes) == 0);
        scenario();
    }
}

static void *take(void *unused) {
    CHECK(pthread_mutex_lock(&shared->mutex) == 0);
    shared->is_held = 1;
    return unused;
}

/* Returns whether the mutex's last owner had died. */
static int lock_and_unlock(void) {
    int result = pthread_mutex_lock(&shared->mutex);
    CHECK(result == 0 || (result == EOWNERDEAD && pthread_mutex_consistent(&shared->mutex) == 0));
    CHECK(pthread_mutex_unlock(&shared->mutex) == 0);
    return result == EOWNERDEAD;
}

static void await_a_waiter(void) { UNTIL(*(word *)&shared->mutex & FUTEX_WAITERS); }

/* A child takes the mutex, and meets `fate` once its parent waits for it. */
static void recover_after(void (*fate)(void)) {
    pid_t child = forked();
    if (child == 0) {
        take(NULL);
        await_a_waiter();
        fate();
    }
    UNTIL(shared->is_held);
    CHECK(lock_and_unlock() && !lock_and_unlock());
    CHECK(kill(child, SIGKILL) == 0 && status_of(child, 0) == SIGKILL);
}

static void be_killed(void) { raise(SIGKILL); }
static void killed(void) { recover_after(be_killed); }
static void the_owner_is_killed(void) { for_both_protocols(killed); }

static void exec_sleeper(void) { CHECK(execl("/proc/self/exe", "robust", "pause", NULL) == 0); }
static void execs(void) { recover_after(exec_sleeper); }
static void the_owner_execs(void) { for_both_protocols(execs); }

static void fails_to_exec(void) {
    take(NULL);
    CHECK(execl("/", "/", NULL) == -1);
    CHECK(pthread_mutex_unlock(&shared->mutex) == 0 && !lock_and_unlock());
}

static void a_failed_exec_releases_nothing(void) { for_both_protocols(fails_to_exec); }

static void thread_exits(void) {
    join(spawn(take, NULL));
    CHECK(lock_and_unlock());
}

static void the_owning_thread_exits(void) { for_both_protocols(thread_exits); }

static void *contend(void *unused) {
    for (;;) {
        lock_and_unlock();
        shared->is_held = 1;
    }
    return unused;
}

/* By the time a parent learns of a death, the dead hold nothing. */
static void killed_at_random(void) {
    srand(1);
    for (int round = 0; round < 100; round++) {
        shared->is_held = 0;
        pid_t child = forked();
        if (child == 0) {
            spawn(contend, NULL);
            contend(NULL);
        }
        UNTIL(shared->is_held);
        usleep(rand() % 1000);
        CHECK(kill(child, SIGKILL) == 0 && status_of(child, 0) == SIGKILL);
        CHECK((*(word *)&shared->mutex & FUTEX_TID_MASK) == 0);
        lock_and_unlock();
    }
}

static void owners_are_killed_at_any_moment(void) { for_both_protocols(killed_at_random); }

static void the_list_can_be_read_back(void) {
    static struct robust_list_head head = {.list.next = &head.list};
    void *found;
    size_t length;
    CHECK(syscall(SYS_set_robust_list, &head, sizeof head) == 0);
    CHECK(syscall(SYS_get_robust_list, gettid(), &found, &length) == 0);
    CHECK(found == &head && length == sizeof head);
}

int main(int argc, char **argv) {
    SCENARIO(the_owner_is_killed)
    SCENARIO(the_owner_execs)
    SCENARIO(a_failed_exec_releases_nothing)
    SCENARIO(the_owning_thread_exits)
    SCENARIO(owners_are_killed_at_any_moment)
    SCENARIO(the_list_can_be_read_back)
    SCENARIO(pause)
    return 2;
}
