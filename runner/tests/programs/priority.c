/* Real-time priorities, as the host's scheduler sees them. No thread here spins. */
#include "check.h"

static word lock, gate;

static int set_priority(pid_t tid, int priority) {
    struct sched_param parameters = {priority};
    return syscall(SYS_sched_setscheduler, tid, priority ? SCHED_FIFO : SCHED_OTHER, &parameters);
}

static void need_real_time(void) {
    if (set_priority(0, 30) != 0)
        skip("no permission for real-time priorities");
    CHECK(set_priority(0, 0) == 0);
}

/* The real-time priority at which a thread runs, boosts included; 0 if it has none. */
static int running_priority(pid_t tid) {
    int priority = atoi(stat_field(tid, 18));
    return priority < 0 ? -1 - priority : 0;
}

static void unlock(void) { CHECK(unlock_pi(&lock) == 0); }

static _Atomic pid_t locker_tid;

static void *lock_at(void *priority) {
    locker_tid = gettid();
    CHECK(set_priority(0, (long)priority) == 0);
    CHECK(lock_pi(&lock) == 0);
    unlock();
    return NULL;
}

static pthread_t be_boosted_to(long priority) {
    need_real_time();
    lock = gettid();
    pthread_t locker = spawn(lock_at, (void *)priority);
    UNTIL(running_priority(gettid()) == priority);
    return locker;
}

static void an_owner_is_boosted_until_it_unlocks(void) {
    pthread_t locker = be_boosted_to(10);
    unlock();
    CHECK(running_priority(gettid()) == 0);
    join(locker);
}

static void a_boost_follows_base_priorities(void) {
    pthread_t locker = be_boosted_to(10);
    CHECK(set_priority(locker_tid, 20) == 0 && running_priority(gettid()) == 20);
    CHECK(set_priority(0, 5) == 0 && running_priority(gettid()) == 20);
    CHECK(set_priority(0, 25) == 0 && running_priority(gettid()) == 25);
    CHECK(set_priority(0, 5) == 0 && running_priority(gettid()) == 20);
    unlock();
    CHECK(running_priority(gettid()) == 5);
    join(locker);
}

static void *own_priority(void *unused) { return (char *)unused + running_priority(gettid()); }

static void a_child_does_not_inherit_a_boost(void) {
    pthread_t locker = be_boosted_to(10);
    CHECK(join(spawn(own_priority, NULL)) == 0 && running_priority(gettid()) == 10);
    unlock();
    join(locker);
}

static void *wait_at(void *priority) {
    CHECK(set_priority(0, (long)priority) == 0);
    return (void *)wait_on(&gate);
}

static void the_highest_priority_wakes_first(void) {
    need_real_time();
    spawn_waiter(&gate);
    pthread_t urgent = spawn(wait_at, (void *)10);
    UNTIL(waiters(&gate) == 2);
    CHECK(futex(&gate, FUTEX_WAKE, 1, NULL, NULL, 0) == 1 && join(urgent) == 0);
}

/* Gives the caller 5 ms in every 100. */
static void enter_the_deadline_class(void) {
    struct {
        uint32_t size, policy;
        uint64_t flags;
        uint32_t nice, priority;
        uint64_t runtime, deadline, period;
    } attributes = {48, SCHED_DEADLINE, 0, 0, 0, 5 * MILLISECOND, SECOND / 10, SECOND / 10};
    if (syscall(SYS_sched_setattr, 0, &attributes, 0) != 0)
        skip("no permission for the deadline class");
}

static void *wait_with_a_deadline_policy(void *at) {
    enter_the_deadline_class();
    return waiting_thread(at);
}

static void a_deadline_thread_wakes_first(void) {
    need_real_time();
    spawn(wait_at, (void *)30);
    UNTIL(waiters(&gate) == 1);
    pthread_t urgent = spawn(wait_with_a_deadline_policy, &gate);
    UNTIL(waiters(&gate) == 2);
    CHECK(futex(&gate, FUTEX_WAKE, 1, NULL, NULL, 0) == 1 && join(urgent) == 0);
}

static void *lock_with_a_deadline_policy(void *at) {
    enter_the_deadline_class();
    CHECK(lock_pi(at) == 0 && unlock_pi(at) == 0);
    return NULL;
}

/* Locks, and keeps the lock until the gate opens. */
static void *hold_at(void *priority) {
    CHECK(set_priority(0, (long)priority) == 0);
    locker_tid = gettid();
    CHECK(lock_pi(&lock) == 0);
    UNTIL(gate);
    unlock();
    return NULL;
}

static void a_deadline_thread_gets_a_lock_first(void) {
    need_real_time();
    lock = gettid();
    pthread_t lesser = spawn(hold_at, (void *)30);
    UNTIL(running_priority(gettid()) == 30);
    pthread_t urgent = spawn(lock_with_a_deadline_policy, &lock);
    UNTIL(running_priority(gettid()) >= 99);
    unlock();
    CHECK(running_priority(gettid()) == 0);
    join(urgent);
    gate = 1;
    join(lesser);
}

/* On one processor, the waiter has no chance to run between the unlock and the next lock. */
static void an_urgent_thread_takes_its_lock_back(void) {
    need_real_time();
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
    lock = gettid();
    pthread_t lesser = spawn(hold_at, (void *)1);
    UNTIL(running_priority(gettid()) == 1);
    CHECK(set_priority(0, 5) == 0);
    for (int round = 0; round < 20; round++) {
        await_sleep(&locker_tid);
        struct timespec limit = timespec(now(CLOCK_REALTIME) + 10 * SECOND);
        unlock();
        CHECK(futex(&lock, FUTEX_LOCK_PI, 0, &limit, NULL, 0) == 0);
    }
    gate = 1;
    unlock();
    join(lesser);
}

static void a_kernel_thread_cannot_own_a_lock(void) {
    char name[16] = "";
    FILE *file = fopen("/proc/2/comm", "r");
    if (!file || !fgets(name, sizeof name, file) || strcmp(name, "kthreadd\n"))
        skip("no kernel thread is visible");
    lock = 2;
    CHECK(futex(&lock, FUTEX_TRYLOCK_PI, 0, NULL, NULL, 0) == -EPERM && lock_pi(&lock) == -EPERM);
}

static void a_zombie_cannot_own_a_lock(void) {
    pid_t child = forked();
    if (child == 0)
        _exit(0);
    siginfo_t info;
    CHECK(waitid(P_PID, child, &info, WEXITED | WNOWAIT) == 0);
    lock = child;
    CHECK(lock_pi(&lock) == -ESRCH);
}

static void name_the_runner_as_an_owner(void) {
    lock = getppid();
    CHECK(lock_pi(&lock) == -EPERM);
}

int main(int argc, char **argv) {
    SCENARIO(an_owner_is_boosted_until_it_unlocks)
    SCENARIO(a_boost_follows_base_priorities)
    SCENARIO(a_child_does_not_inherit_a_boost)
    SCENARIO(the_highest_priority_wakes_first)
    SCENARIO(a_deadline_thread_wakes_first)
    SCENARIO(a_deadline_thread_gets_a_lock_first)
    SCENARIO(an_urgent_thread_takes_its_lock_back)
    SCENARIO(a_kernel_thread_cannot_own_a_lock)
    SCENARIO(a_zombie_cannot_own_a_lock)
    HELPER(name_the_runner_as_an_owner)
    return 2;
}
