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

static void unlock(void) { CHECK(futex(&lock, FUTEX_UNLOCK_PI, 0, NULL, NULL, 0) == 0); }

static _Atomic pid_t locker_tid;

static void *lock_at(void *priority) {
    locker_tid = gettid();
    CHECK(set_priority(0, (long)priority) == 0);
    CHECK(futex(&lock, FUTEX_LOCK_PI, 0, NULL, NULL, 0) == 0);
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

int main(int argc, char **argv) {
    SCENARIO(an_owner_is_boosted_until_it_unlocks)
    SCENARIO(a_boost_follows_base_priorities)
    SCENARIO(a_child_does_not_inherit_a_boost)
    SCENARIO(the_highest_priority_wakes_first)
    return 2;
}
