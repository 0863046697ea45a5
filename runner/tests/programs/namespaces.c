/* PID, time and IPC namespaces. */
#include "check.h"
#include <sys/shm.h>

/* Without privilege, the namespace comes with a user namespace that grants it. */
static void enter(int kind) {
    if (unshare(kind) != 0 && unshare(kind | CLONE_NEWUSER) != 0)
        skip("no permission for such a namespace, or the kernel lacks it");
}

static pid_t run(void (*body)(void)) {
    pid_t child = forked();
    if (child == 0) {
        body();
        exit(0);
    }
    return child;
}

/* Starts a process that runs `init` as the first of a new PID namespace, and passes if that does.
 */
static pid_t container(void (*init)(void)) {
    pid_t child = forked();
    if (child == 0) {
        enter(CLONE_NEWPID);
        /* Mapping shared memory now must not use up the namespace. */
        shared_page();
        passed(run(init));
        _exit(0);
    }
    return child;
}

static void share_memory(void) { shared_page(); }
static void need_containers(void) { passed(container(share_memory)); }

static struct {
    pthread_mutex_t mutex;
    word lock, stage;
} * shared;

static void for_both_protocols(void (*scenario)(void)) {
    need_containers();
    for (int inherits = 0; inherits < 2; inherits++) {
        shared = shared_page();
        init_robust(&shared->mutex, inherits ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE);
        scenario();
    }
}

static word *mutex_word(void) { return (word *)&shared->mutex; }

static void hold_the_mutex(void) {
    CHECK(pthread_mutex_lock(&shared->mutex) == 0);
    pause();
}

static void die_once_awaited(void) {
    CHECK(pthread_mutex_lock(&shared->mutex) == 0);
    UNTIL(*mutex_word() & FUTEX_WAITERS);
    raise(SIGKILL);
}

static void outlive_an_owner(void) {
    pid_t owner = run(die_once_awaited);
    UNTIL(*mutex_word());
    CHECK(pthread_mutex_lock(&shared->mutex) == EOWNERDEAD);
    CHECK((*mutex_word() & FUTEX_TID_MASK) == 1 && status_of(owner, 0) == SIGKILL);
}

static void killed_inside(void) { passed(container(outlive_an_owner)); }
static void an_owner_is_killed_in_a_container(void) { for_both_protocols(killed_inside); }

static void leave_an_owner_behind(void) {
    run(hold_the_mutex);
    UNTIL(*mutex_word());
}

static void ended_with_init(void) {
    passed(container(leave_an_owner_behind));
    CHECK(pthread_mutex_trylock(&shared->mutex) == EOWNERDEAD);
}

static void an_owner_dies_with_its_container(void) { for_both_protocols(ended_with_init); }

static void *check_own_ids(void *unused) {
    static word lock, child_tid;
    CHECK(lock_pi(&lock) == 0 && lock == (uint32_t)gettid() && lock_pi(&lock) == -EDEADLK);
    CHECK(unlock_pi(&lock) == 0 && lock == 0);
    void *by_id, *own;
    size_t length;
    CHECK(syscall(SYS_get_robust_list, gettid(), &by_id, &length) == 0);
    CHECK(syscall(SYS_get_robust_list, 0, &own, &length) == 0 && own == by_id && own);
    if (gettid() == 1)
        CHECK(syscall(SYS_set_tid_address, &child_tid) == 1);
    return unused;
}

static pid_t outsider;

static void check_ids(void) {
    CHECK(getpid() == 1);
    join(spawn(check_own_ids, NULL));
    check_own_ids(NULL);
    word lock = outsider;
    if (kill(outsider, 0) != 0)
        CHECK(lock_pi(&lock) == -ESRCH);
}

static void check_ids_at_two_depths(void) {
    passed(container(check_ids));
    check_ids();
}

static void ids_are_those_of_the_callers_namespace(void) {
    outsider = getpid();
    passed(container(check_ids_at_two_depths));
}

static void *take_over(void *unused) {
    CHECK(lock_pi(&shared->lock) == 0 && (shared->lock & FUTEX_TID_MASK) == (uint32_t)gettid());
    return unused;
}

static void own_and_be_awaited(void) {
    CHECK(lock_pi(&shared->lock) == 0);
    pthread_t waiter = spawn(take_over, NULL);
    UNTIL(shared->lock & FUTEX_WAITERS);
    shared->stage = 1;
    UNTIL(shared->stage == 2);
    CHECK(shared->lock == (FUTEX_WAITERS | 1) && unlock_pi(&shared->lock) == 0);
    join(waiter);
}

static void a_namesakes_exit_releases_nothing(void) {
    need_containers();
    shared = shared_page();
    pid_t owner = container(own_and_be_awaited);
    UNTIL(shared->stage == 1);
    need_containers();
    shared->stage = 2;
    passed(owner);
}

/* The word names the owner as the waiter knows it, and then the waiter as it knows itself. */
static void a_lock_passes_out_of_a_container(void) {
    need_containers();
    shared = shared_page();
    pid_t helper = forked();
    if (helper == 0) {
        UNTIL(shared->stage == 2);
        take_over(NULL);
        _exit(0);
    }
    enter(CLONE_NEWPID);
    pid_t owner = forked();
    if (owner == 0) {
        UNTIL(shared->stage == 1);
        _exit(0);
    }
    shared->lock = owner;
    shared->stage = 2;
    UNTIL(shared->lock & FUTEX_WAITERS && state_of(helper) == 'S');
    shared->stage = 1;
    passed(owner);
    passed(helper);
}

static void reap_every_child(void) {
    shared_page();
    pid_t child = run(share_memory);
    CHECK(wait(NULL) == child && wait(NULL) == -1 && errno == ECHILD);
    child = run(share_memory);
    siginfo_t info;
    CHECK(waitid(P_ALL, 0, &info, WEXITED) == 0 && info.si_pid == child);
}

static void init_reaps_only_its_own_children(void) { passed(container(reap_every_child)); }

static void start_children_for_ever(void) {
    for (;;)
        run(share_memory);
}

/* The kill meets every stage of starting the first process and its children. */
static void containers_are_killed_at_any_moment(void) {
    need_containers();
    shared_page();
    for (int round = 0; round < 50; round++) {
        pid_t outer = forked();
        if (outer == 0) {
            enter(CLONE_NEWPID);
            srand(round);
            pid_t init = run(start_children_for_ever);
            usleep(rand() % 4000);
            kill_and_reap(init);
            _exit(0);
        }
        passed(outer);
    }
}

/* The monotonic clock of the caller's future children runs this far from the host's. */
static void shift_the_clock(const char *offset) {
    enter(CLONE_NEWTIME);
    int fd = open("/proc/self/timens_offsets", O_WRONLY);
    CHECK(fd >= 0 && dprintf(fd, "%d %s\n", CLOCK_MONOTONIC, offset) > 0 && close(fd) == 0);
}

static void *time_out(void *unused) {
    static word gate;
    int64_t deadline = now(CLOCK_MONOTONIC) + 30 * MILLISECOND;
    struct timespec timeout = timespec(deadline);
    CHECK(futex(&gate, FUTEX_WAIT_BITSET, 0, &timeout, NULL, FUTEX_BITSET_MATCH_ANY) == -ETIMEDOUT);
    CHECK(now(CLOCK_MONOTONIC) >= deadline);
    timeout = timespec(30 * MILLISECOND);
    CHECK(futex(&gate, FUTEX_WAIT, 0, &timeout, NULL, 0) == -ETIMEDOUT);
    CHECK(now(CLOCK_MONOTONIC) >= deadline + 30 * MILLISECOND);
    return unused;
}

static void time_out_twice(void) {
    time_out(NULL);
    join(spawn(time_out, NULL));
}
static void time_out_after_exec(void) { become("time_out_twice"); }

static void deadlines_follow_the_time_namespace(void) {
    const char *offsets[] = {"-1 500000000", "100000 0"};
    for (int index = 0; index < 2; index++) {
        shift_the_clock(offsets[index]);
        passed(run(time_out_twice));
        passed(run(time_out_after_exec));
        /* The process that made the namespace is not in it. */
        time_out(NULL);
    }
}

static void a_time_namespace_can_be_joined(void) {
    shared_page();
    shift_the_clock("100000 0");
    int64_t before = now(CLOCK_MONOTONIC);
    CHECK(setns(open("/proc/self/ns/time_for_children", O_RDONLY), 0) == 0);
    CHECK(now(CLOCK_MONOTONIC) >= before + 100000 * SECOND);
    time_out_twice();
}

/* The first segment of every IPC namespace has the same id. */
static word *first_segment_of_a_new_namespace(word **again) {
    enter(CLONE_NEWIPC);
    int id = shmget(IPC_PRIVATE, 4096, 0600);
    if (id < 0)
        skip("System V shared memory is not available");
    word *at = shmat(id, NULL, 0);
    *again = shmat(id, NULL, 0);
    CHECK(at != (void *)-1 && *again != (void *)-1 && shmctl(id, IPC_RMID, NULL) == 0);
    return at;
}

static void segments_of_two_namespaces_are_apart(void) {
    word *at[3], *again[3];
    for (int index = 0; index < 3; index++)
        at[index] = first_segment_of_a_new_namespace(&again[index]);
    for (int index = 0; index < 3; index++) {
        pid_t child = forked();
        if (child == 0)
            _exit(wait_on(at[index]) != 0);
        UNTIL(waiters(again[index]) == 1);
        CHECK(wake(at[(index + 1) % 3]) == 0 && wake(at[(index + 2) % 3]) == 0);
        CHECK(wake(again[index]) == 1);
        passed(child);
    }
}

int main(int argc, char **argv) {
    SCENARIO(an_owner_is_killed_in_a_container)
    SCENARIO(an_owner_dies_with_its_container)
    SCENARIO(ids_are_those_of_the_callers_namespace)
    SCENARIO(a_namesakes_exit_releases_nothing)
    SCENARIO(a_lock_passes_out_of_a_container)
    SCENARIO(init_reaps_only_its_own_children)
    SCENARIO(containers_are_killed_at_any_moment)
    SCENARIO(deadlines_follow_the_time_namespace)
    SCENARIO(a_time_namespace_can_be_joined)
    SCENARIO(segments_of_two_namespaces_are_apart)
    HELPER(time_out_twice)
    return 2;
}
