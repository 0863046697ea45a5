/* What the end of a thread leaves behind, and when its parent can see it. */
#include "check.h"
#include <poll.h>

static char stack[1 << 16];

static void set_tid_address(word *at) { CHECK(syscall(SYS_set_tid_address, at) > 0); }

static void nothing(void) {}

static void *exec_with_tid_address(void *at) {
    set_tid_address(at);
    become("nothing");
    return NULL;
}

static void the_last_user_leaves_its_child_tid(void) {
    enum { EXIT, EXEC, EXEC_IN_A_THREAD };
    word *at = shared_page();
    for (int fate = EXIT; fate <= EXEC_IN_A_THREAD; fate++) {
        at[0] = at[1] = 7;
        pid_t child = forked();
        if (child == 0) {
            set_tid_address(at);
            if (fate == EXEC)
                become("nothing");
            if (fate == EXEC_IN_A_THREAD)
                join(spawn(exec_with_tid_address, at + 1));
            _exit(0);
        }
        /* A leader that another thread's exec ends is not the last. */
        CHECK(status_of(child, 0) == 0 && at[0] == (fate == EXEC_IN_A_THREAD ? 0 : 7));
        CHECK(at[1] == 7);
    }
}

static int exit_or_exec(void *should_exec) {
    if (should_exec)
        become("nothing");
    return 0;
}

/* The parent still uses the memory, and finds the word cleared as soon as it runs again. */
static void a_vfork_child_clears_its_child_tid(void) {
    static word at;
    for (long round = 0; round < 40; round++) {
        /* The later rounds have a second writer. */
        if (round == 20)
            shared_page();
        at = 7;
        int flags = CLONE_VM | CLONE_VFORK | CLONE_CHILD_CLEARTID | SIGCHLD;
        pid_t child =
            clone(exit_or_exec, stack + sizeof stack, flags, (void *)(round % 2), NULL, NULL, &at);
        CHECK(child > 0 && at == 0 && status_of(child, 0) == 0);
    }
}

static struct {
    pthread_mutex_t leaders;
    word seconds;
    _Atomic pid_t waiter;
} * locks;

static void *lock_then_exec(void *unused) {
    CHECK(lock_pi(&locks->seconds) == 0);
    UNTIL(locks->seconds & FUTEX_WAITERS);
    await_sleep(&locks->waiter);
    become("pause");
    return unused;
}

static void *locking_thread(void *at) {
    locks->waiter = gettid();
    return (void *)lock_pi(at);
}

/* The leader's death shows that the exec has begun. The kill then meets each of its stages. */
static void killed_during_exec(void) {
    for (int round = 0; round < 32; round++) {
        locks = shared_page();
        init_robust(&locks->leaders, PTHREAD_PRIO_NONE);
        pid_t child = forked();
        if (child == 0) {
            /* Having much to unmap makes the exec last. */
            int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE;
            CHECK(mmap(NULL, 32 << 20, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED);
            CHECK(pthread_mutex_lock(&locks->leaders) == 0);
            join(spawn(lock_then_exec, NULL));
        }
        UNTIL(locks->seconds);
        pthread_t waiter = spawn(locking_thread, &locks->seconds);
        CHECK(pthread_mutex_lock(&locks->leaders) == EOWNERDEAD);
        usleep(round % 8 * 100);
        kill_and_reap(child);
        CHECK(join(waiter) == 0);
        CHECK(pthread_mutex_consistent(&locks->leaders) == 0);
        CHECK(pthread_mutex_unlock(&locks->leaders) == 0);
    }
}

static pthread_barrier_t all_started;

static void *end_somehow(void *at) {
    pthread_barrier_wait(&all_started);
    switch (rand() % 4) {
    case 0:
        become("nothing");
        break;
    case 1:
        _exit(0);
    case 2:
        syscall(SYS_exit, 0);
        break;
    }
    return waiting_thread(at);
}

/* Three threads exec, exit or wait, all at once, and a kill comes at any moment. */
static void deaths_in_any_order(void) {
    pthread_mutex_t *mutex = shared_page();
    word *gate = shared_page();
    for (int round = 0; round < 200; round++) {
        init_robust(mutex, round % 2 ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE);
        srand(round);
        pid_t child = forked();
        if (child == 0) {
            CHECK(pthread_mutex_lock(mutex) == 0);
            CHECK(pthread_barrier_init(&all_started, NULL, 3) == 0);
            spawn(end_somehow, gate);
            spawn(end_somehow, gate);
            end_somehow(gate);
        }
        UNTIL(*(word *)mutex);
        usleep(rand() % 3000);
        CHECK(kill(child, SIGKILL) == 0);
        status_of(child, 0);
        CHECK(waiters(gate) == 0 && pthread_mutex_trylock(mutex) == EOWNERDEAD);
        CHECK(pthread_mutex_consistent(mutex) == 0 && pthread_mutex_unlock(mutex) == 0);
    }
}

static pid_t reap_by(idtype_t kind, id_t id) {
    siginfo_t info = {0};
    CHECK(waitid(kind, id, &info, WEXITED | WNOHANG) == 0);
    return info.si_pid;
}

static void a_readable_pidfd_means_a_child_to_reap(void) {
    for (int round = 0; round < 200; round++) {
        int ends[2];
        CHECK(pipe(ends) == 0);
        pid_t child = forked();
        if (child == 0)
            _exit(read(ends[0], ends, 1) != 1);
        struct pollfd pidfd = {.fd = syscall(SYS_pidfd_open, child, 0), .events = POLLIN};
        if (pidfd.fd < 0)
            skip("this kernel lacks pidfd_open");
        CHECK(round % 3 ? write(ends[1], "", 1) == 1 : kill(child, SIGKILL) == 0);
        CHECK(poll(&pidfd, 1, -1) == 1);
        switch (round % 4) {
        case 0:
            CHECK(waitpid(child, NULL, WNOHANG) == child);
            break;
        case 1:
            CHECK(waitpid(-1, NULL, WNOHANG) == child);
            break;
        case 2:
            CHECK(reap_by(P_PID, child) == child);
            break;
        default:
            CHECK(reap_by(P_PIDFD, pidfd.fd) == child);
        }
        CHECK(close(pidfd.fd) == 0 && close(ends[0]) == 0 && close(ends[1]) == 0);
    }
}

/* Among many threads, the runner looks for events in another way than among few. */
static void deaths_in_a_crowd(void) {
    word *gate = shared_page();
    for (int thread = 0; thread < 300; thread++) {
        pthread_attr_t small;
        pthread_t waiter;
        CHECK(pthread_attr_init(&small) == 0 && pthread_attr_setstacksize(&small, 1 << 16) == 0);
        CHECK(pthread_create(&waiter, &small, waiting_thread, gate) == 0);
    }
    UNTIL(waiters(gate) == 300);
    pid_t child = forked();
    if (child == 0) {
        deaths_in_any_order();
        a_readable_pidfd_means_a_child_to_reap();
        exit(0);
    }
    passed(child);
    CHECK(wake(gate) == 300);
}

int main(int argc, char **argv) {
    SCENARIO(the_last_user_leaves_its_child_tid)
    SCENARIO(a_vfork_child_clears_its_child_tid)
    SCENARIO(killed_during_exec)
    SCENARIO(deaths_in_any_order)
    SCENARIO(a_readable_pidfd_means_a_child_to_reap)
    SCENARIO(deaths_in_a_crowd)
    HELPER(nothing)
    HELPER(pause)
    return 2;
}
