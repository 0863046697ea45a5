/* Timeouts, signals, restarts, stop and continue. */
#include "check.h"

static word gate;
static atomic_int handled;

static void count(int signal) { handled += signal != 0; }

static void handle(int signal, int flags) {
    struct sigaction action = {.sa_handler = count, .sa_flags = flags};
    CHECK(sigaction(signal, &action, NULL) == 0);
}

static void times_out(clockid_t clock, int op, int is_absolute) {
    int64_t deadline = now(clock) + 20 * MILLISECOND;
    struct timespec timeout = timespec(is_absolute ? deadline : 20 * MILLISECOND);
    CHECK(futex(&gate, op, 0, &timeout, NULL, FUTEX_BITSET_MATCH_ANY) == -ETIMEDOUT);
    CHECK(now(clock) >= deadline && waiters(&gate) == 0);
}

static void timeouts_on_both_clocks(void) {
    times_out(CLOCK_MONOTONIC, FUTEX_WAIT, 0);
    times_out(CLOCK_MONOTONIC, FUTEX_WAIT_BITSET, 1);
    times_out(CLOCK_REALTIME, FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME, 1);
}

static void *wait_for_ages(void *unused) {
    struct timespec ages = {LONG_MAX, 0};
    return (void *)futex(&gate, FUTEX_WAIT, 0, &ages, unused, 0);
}

static void a_handler_interrupts_a_wait(void) {
    handle(SIGRTMIN, 0);
    pthread_t waiter = spawn_waiter(&gate);
    pthread_kill(waiter, SIGRTMIN);
    CHECK(join(waiter) == -EINTR && handled == 1 && waiters(&gate) == 0);
}

static void sa_restart_restarts_an_untimed_wait(void) {
    handle(SIGUSR1, SA_RESTART);
    pthread_t waiter = spawn_waiter(&gate);
    pthread_kill(waiter, SIGUSR1);
    UNTIL(handled == 1 && wake(&gate) == 1);
    CHECK(join(waiter) == 0);
}

static void sa_restart_does_not_restart_a_timed_wait(void) {
    handle(SIGUSR1, SA_RESTART);
    pthread_t waiter = spawn(wait_for_ages, NULL);
    UNTIL(waiters(&gate) == 1);
    pthread_kill(waiter, SIGUSR1);
    CHECK(join(waiter) == -EINTR);
}

static void *locking_thread(void *at) { return (void *)lock_pi(at); }

static void a_pi_lock_always_restarts(void) {
    handle(SIGUSR1, 0);
    gate = gettid();
    pthread_t locker = spawn(locking_thread, &gate);
    UNTIL(gate & FUTEX_WAITERS);
    pthread_kill(locker, SIGUSR1);
    UNTIL(handled == 1);
    CHECK(unlock_pi(&gate) == 0 && join(locker) == 0);
}

/* Stops and continues a child until it exits, and returns its status. */
static int stop_and_continue(pid_t child) {
    for (;; usleep(2000)) {
        CHECK(kill(child, SIGSTOP) == 0);
        int status = status_of(child, WUNTRACED);
        if (!WIFSTOPPED(status))
            return status;
        CHECK(kill(child, SIGCONT) == 0);
    }
}

/* With a fresh timeout at each restart, the wait would never end; nor may the sleep become one. */
static void a_restart_keeps_its_deadline(void) {
    pid_t child = forked();
    if (child == 0) {
        struct timespec timeout = timespec(300 * MILLISECOND);
        CHECK(futex(&gate, FUTEX_WAIT, 0, &timeout, NULL, 0) == -ETIMEDOUT);
        CHECK(nanosleep(&timeout, NULL) == 0);
        _exit(0);
    }
    CHECK(stop_and_continue(child) == 0);
}

static void a_stopped_process_stays_stopped(void) {
    word *at = shared_page();
    pid_t child = forked();
    if (child == 0)
        _exit(join(spawn(waiting_thread, at)) != -EAGAIN);
    UNTIL(waiters(at) == 1);
    CHECK(kill(child, SIGSTOP) == 0 && WIFSTOPPED(status_of(child, WUNTRACED)));
    *at = 1;
    CHECK(wake(at) == 0 && strchr("Tt", state_of(child)));
    CHECK(kill(child, SIGCONT) == 0 && status_of(child, 0) == 0);
}

static void *nothing(void *unused) { return unused; }

static void stopped_while_creating_threads(void) {
    for (int round = 0; round < 20; round++) {
        pid_t child = forked();
        if (child == 0) {
            for (int thread = 0; thread < 20; thread++)
                join(spawn(nothing, NULL));
            _exit(0);
        }
        CHECK(stop_and_continue(child) == 0);
    }
}

static atomic_long woken;

static void *count_wakes(void *unused) {
    for (long result; (result = wait_on(&gate)) != -EAGAIN; woken += result == 0)
        CHECK(result == 0 || result == -EINTR);
    return unused;
}

static void a_counted_wake_beats_a_signal(void) {
    handle(SIGUSR1, 0);
    pthread_t waiter = spawn(count_wakes, NULL);
    long wakes = 0;
    for (int round = 0; round < 1000; round++) {
        UNTIL(waiters(&gate) == 1);
        pthread_kill(waiter, SIGUSR1);
        wakes += wake(&gate);
    }
    gate = 1;
    wakes += wake(&gate);
    join(waiter);
    CHECK(wakes == woken);
}

static void a_waiter_sleeps_and_can_be_killed(void) {
    word *at = shared_page();
    pid_t child = forked();
    if (child == 0)
        _exit(wait_on(at));
    UNTIL(waiters(at) == 1 && state_of(child) == 'S');
    CHECK(kill(child, SIGKILL) == 0 && status_of(child, 0) == SIGKILL && wake(at) == 0);
}

static _Atomic pid_t waiter_tid;

static int has_pending_signal(pid_t tid) { return atol(stat_field(tid, 31)) != 0; }

/* Sends the waiter each kind of signal that does nothing, and returns when it sleeps again. */
static void send_ignored_signals(pthread_t waiter) {
    int signals[] = {SIGWINCH, SIGCHLD, SIGURG, SIGCONT, SIGUSR2};
    CHECK(signal(SIGUSR2, SIG_IGN) != SIG_ERR);
    for (int index = 0; index < 5; index++) {
        CHECK(pthread_kill(waiter, signals[index]) == 0);
        UNTIL(!has_pending_signal(waiter_tid) && state_of(waiter_tid) == 'S');
    }
}

static void *wait_and_be_known(void *at) {
    waiter_tid = gettid();
    return waiting_thread(at);
}

static void an_ignored_signal_keeps_a_waiters_place(void) {
    pthread_t first = spawn(wait_and_be_known, &gate);
    UNTIL(waiters(&gate) == 1);
    spawn(waiting_thread, &gate);
    UNTIL(waiters(&gate) == 2);
    /* A wait that started again would find the word changed. */
    gate = 1;
    send_ignored_signals(first);
    CHECK(futex(&gate, FUTEX_WAKE, 1, NULL, NULL, 0) == 1 && join(first) == 0);
}

static void *wait_for_requeue(void *lock) {
    waiter_tid = gettid();
    return (void *)futex(&gate, FUTEX_WAIT_REQUEUE_PI, 0, NULL, lock, 0);
}

static void an_ignored_signal_spares_a_requeued_waiter(void) {
    static word lock;
    CHECK(lock_pi(&lock) == 0);
    pthread_t waiter = spawn(wait_for_requeue, &lock);
    UNTIL(futex(&gate, FUTEX_CMP_REQUEUE_PI, 1, (void *)1, &lock, 0) == 1);
    send_ignored_signals(waiter);
    CHECK(unlock_pi(&lock) == 0 && join(waiter) == 0);
}

/* A wake or a handler arrives at every moment of the waiter's way back to sleep. */
static void ignored_signals_hide_no_other_event(void) {
    handle(SIGUSR1, 0);
    srand(1);
    for (int round = 0; round < 300; round++) {
        pthread_t waiter = spawn_waiter(&gate);
        pthread_kill(waiter, SIGWINCH);
        for (int64_t end = now(CLOCK_MONOTONIC) + rand() % 200000; now(CLOCK_MONOTONIC) < end;)
            continue;
        if (round % 2)
            CHECK(wake(&gate) == 1 && join(waiter) == 0);
        else
            CHECK(pthread_kill(waiter, SIGUSR1) == 0 && join(waiter) == -EINTR);
    }
}

int main(int argc, char **argv) {
    SCENARIO(timeouts_on_both_clocks)
    SCENARIO(a_handler_interrupts_a_wait)
    SCENARIO(sa_restart_restarts_an_untimed_wait)
    SCENARIO(sa_restart_does_not_restart_a_timed_wait)
    SCENARIO(a_pi_lock_always_restarts)
    SCENARIO(a_restart_keeps_its_deadline)
    SCENARIO(a_stopped_process_stays_stopped)
    SCENARIO(stopped_while_creating_threads)
    SCENARIO(a_counted_wake_beats_a_signal)
    SCENARIO(a_waiter_sleeps_and_can_be_killed)
    SCENARIO(an_ignored_signal_keeps_a_waiters_place)
    SCENARIO(an_ignored_signal_spares_a_requeued_waiter)
    SCENARIO(ignored_signals_hide_no_other_event)
    return 2;
}
