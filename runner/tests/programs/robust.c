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
        init_robust(&shared->mutex, protocols[index]);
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
    kill_and_reap(child);
}

static void be_killed(void) { raise(SIGKILL); }
static void killed(void) { recover_after(be_killed); }
static void the_owner_is_killed(void) { for_both_protocols(killed); }

static void exec_sleeper(void) { become("pause"); }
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
        kill_and_reap(child);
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

static long list_of(pid_t tid, void **head) {
    size_t length = 0;
    long result = checked(syscall(SYS_get_robust_list, tid, head, &length));
    CHECK(result != 0 || length == sizeof(struct robust_list_head));
    return result;
}

static void a_zombie_has_an_empty_list(void) {
    pid_t child = forked();
    if (child == 0)
        _exit(0);
    siginfo_t info;
    CHECK(waitid(P_PID, child, &info, WEXITED | WNOWAIT) == 0);
    void *head = &info;
    CHECK(list_of(child, &head) == 0 && head == NULL);
    CHECK(status_of(child, 0) == 0 && list_of(child, &head) == -ESRCH);
}

/* Under the runner, the parent is the runner itself. */
static void the_parents_list_can_be_read(void) {
    void *head;
    CHECK(list_of(getppid(), &head) == 0);
}

enum { ROBUST_UNLOCK = 0x200, ROBUST_LIST32 = 0x400 };

static void an_unlock_clears_the_pending_slot(void) {
    static word lock;
    static union {
        uint64_t whole;
        word halves[2];
    } slot;
    if (futex(&lock, FUTEX_WAKE | ROBUST_UNLOCK | ROBUST_LIST32, 1, NULL, slot.halves, 0) ==
        -ENOSYS)
        skip("this kernel lacks FUTEX_ROBUST_UNLOCK");
    int width = sizeof(void *) == 4 ? ROBUST_LIST32 : 0;
    uint64_t cleared = width ? UINT64_MAX << 32 : 0;

    pthread_t waiter = spawn_waiter(&lock);
    lock = gettid() | FUTEX_WAITERS;
    slot.whole = UINT64_MAX;
    CHECK(futex(&lock, FUTEX_WAKE | ROBUST_UNLOCK | width, 1, NULL, slot.halves, 0) == 1);
    CHECK(lock == 0 && slot.whole == cleared && join(waiter) == 0);

    int unlock = FUTEX_UNLOCK_PI | ROBUST_UNLOCK | width;
    slot.whole = UINT64_MAX;
    CHECK(futex(&lock, unlock, 0, NULL, slot.halves, 0) == -EPERM && slot.whole == UINT64_MAX);
    CHECK(lock_pi(&lock) == 0 && futex(&lock, unlock, 0, NULL, slot.halves, 0) == 0);
    CHECK(lock == 0 && slot.whole == cleared);
    CHECK(futex(&lock, FUTEX_WAIT | ROBUST_UNLOCK, 1, NULL, slot.halves, 0) == -ENOSYS);
}

int main(int argc, char **argv) {
    SCENARIO(the_owner_is_killed)
    SCENARIO(the_owner_execs)
    SCENARIO(a_failed_exec_releases_nothing)
    SCENARIO(the_owning_thread_exits)
    SCENARIO(owners_are_killed_at_any_moment)
    SCENARIO(the_list_can_be_read_back)
    HELPER(pause)
    SCENARIO(a_zombie_has_an_empty_list)
    SCENARIO(the_parents_list_can_be_read)
    SCENARIO(an_unlock_clears_the_pending_slot)
    return 2;
}
