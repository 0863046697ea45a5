/* Threads, processes and exec. */
#include "check.h"
#include <spawn.h>
#include <sys/prctl.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long turn;

static void *take_turns(void *seat) {
    pthread_mutex_lock(&lock);
    for (int round = 0; round < 100; round++) {
        while (turn % 4 != (long)seat)
            pthread_cond_wait(&changed, &lock);
        turn++;
        pthread_cond_broadcast(&changed);
    }
    pthread_mutex_unlock(&lock);
    return NULL;
}

static void threads_take_turns(void) {
    pthread_t threads[4];
    for (long seat = 0; seat < 4; seat++)
        threads[seat] = spawn(take_turns, (void *)seat);
    for (int seat = 0; seat < 4; seat++)
        join(threads[seat]);
    CHECK(turn == 400);
}

static void a_thousand_processes(void) {
    word *gate = shared_page();
    for (int child = 0; child < 1000; child++)
        if (forked() == 0)
            _exit(wait_on(gate) != 0);
    UNTIL(waiters(gate) == 1000);
    CHECK(wake(gate) == 1000);
    int status, reaped = 0;
    for (; waitpid(-1, &status, __WALL) > 0; reaped++)
        CHECK(status == 0);
    CHECK(reaped == 1000);
}

static void *join_leader(void *leader) {
    join(*(pthread_t *)leader);
    exit(0);
}

static void the_leader_exits_first(void) {
    static pthread_t leader;
    leader = pthread_self();
    spawn(join_leader, &leader);
    pthread_exit(NULL);
}

static char *again[] = {"processes", "threads_take_turns", NULL};

static void *exec_self(void *unused) {
    CHECK(execv("/proc/self/exe", again) == 0);
    return unused;
}

static void exec_from_another_thread(void) {
    word *gate = shared_page();
    pid_t child = forked();
    if (child == 0) {
        spawn_waiter(gate);
        join(spawn(exec_self, NULL));
    }
    CHECK(status_of(child, 0) == 0);
    CHECK(waiters(gate) == 0);
}

static void spawn_through_vfork(void) {
    static word gate;
    pthread_t waiter = spawn_waiter(&gate);
    pid_t child;
    CHECK(posix_spawn(&child, "/proc/self/exe", NULL, NULL, again, environ) == 0);
    CHECK(status_of(child, 0) == 0);
    CHECK(wake(&gate) == 1 && join(waiter) == 0);
}

static word child_tid;

static int exit_once_awaited(void *unused) {
    UNTIL(waiters(&child_tid) == 1);
    return unused != NULL;
}

static void clone_clears_the_child_tid(void) {
    static char stack[1 << 16];
    int flags = CLONE_VM | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID | SIGCHLD;
    pid_t child =
        clone(exit_once_awaited, stack + sizeof stack, flags, NULL, &child_tid, NULL, &child_tid);
    CHECK(futex(&child_tid, FUTEX_WAIT, child, NULL, NULL, 0) == 0);
    CHECK(child_tid == 0 && status_of(child, 0) == 0);
}

static void *move_tid_address(void *unused) {
    CHECK(syscall(SYS_set_tid_address, &child_tid) == gettid());
    exit_once_awaited(unused);
    return unused;
}

static void set_tid_address_moves_the_word(void) {
    child_tid = 7;
    spawn(move_tid_address, NULL);
    CHECK(futex(&child_tid, FUTEX_WAIT, 7, NULL, NULL, 0) == 0 && child_tid == 0);
}

/* Threads and shared memory bring no child, signal or open file that was not asked for. */
static void sharing_leaves_no_trace(void) {
    sigset_t signals;
    sigfillset(&signals);
    CHECK(sigprocmask(SIG_BLOCK, &signals, NULL) == 0);
    int ends[2];
    CHECK(pipe(ends) == 0);
    threads_take_turns();
    shared_page();
    CHECK(close(ends[1]) == 0 && read(ends[0], ends, 1) == 0);
    CHECK(waitpid(-1, NULL, __WALL | WNOHANG) == -1 && errno == ECHILD);
    CHECK(sigpending(&signals) == 0 && sigisemptyset(&signals));
}

static void an_undumpable_process(void) {
    CHECK(prctl(PR_SET_DUMPABLE, 0) == 0);
    threads_take_turns();
}

static void *churn(void *depth) {
    while (depth) {
        join(spawn(churn, NULL));
        pid_t child = forked();
        if (child == 0)
            _exit(0);
        status_of(child, 0);
    }
    return NULL;
}

/* SIGKILL meets every stage of creating threads and processes. All of them close the pipe. */
static void killed_while_cloning(void) {
    srand(1);
    shared_page();
    for (int round = 0; round < 100; round++) {
        int ends[2];
        CHECK(pipe(ends) == 0);
        pid_t child = forked();
        if (child == 0) {
            spawn(churn, &round);
            churn(&round);
        }
        usleep(rand() % 4000);
        kill_and_reap(child);
        CHECK(close(ends[1]) == 0 && read(ends[0], ends, 1) == 0 && close(ends[0]) == 0);
    }
}

static void *check_host_tid_address(void *unused) {
    uint64_t address = 1;
    if (prctl(PR_GET_TID_ADDRESS, &address) != 0)
        skip("this kernel lacks PR_GET_TID_ADDRESS");
    CHECK(address == 0);
    return unused;
}

static void the_host_is_told_nothing(void) {
    CHECK(checked(syscall(SYS_io_uring_setup, 1, NULL)) == -ENOSYS);
    check_host_tid_address(NULL);
    join(spawn(check_host_tid_address, NULL));
    pid_t child = forked();
    if (child == 0)
        _exit(check_host_tid_address(NULL) != NULL);
    CHECK(status_of(child, 0) == 0);
}

/* Under the runner: kills the runner's other child, which is this process's agent. */
static void kill_the_agent(void) {
    shared_page();
    char path[64];
    sprintf(path, "/proc/%d/task/%d/children", getppid(), getppid());
    FILE *children = fopen(path, "r");
    if (!children)
        skip("this kernel does not list children");
    pid_t self, agent;
    CHECK(fscanf(children, "%d %d", &self, &agent) == 2 && self == getpid());
    CHECK(strstr(stat_field(agent, 2) - strlen("(kfutex-agent"), "(kfutex-agent)"));
    CHECK(kill(agent, SIGKILL) == 0);
    threads_take_turns();
}

/* Prints its id, and waits on the first word of its standard input, a file. */
static void wait_in_a_file(void) {
    word *at = map(MAP_SHARED, STDIN_FILENO, 0);
    spawn_waiter(at);
    printf("%d\n", getpid());
    fflush(stdout);
    pause();
}

int main(int argc, char **argv) {
    SCENARIO(threads_take_turns)
    SCENARIO(a_thousand_processes)
    SCENARIO(the_leader_exits_first)
    SCENARIO(exec_from_another_thread)
    SCENARIO(spawn_through_vfork)
    SCENARIO(clone_clears_the_child_tid)
    SCENARIO(set_tid_address_moves_the_word)
    SCENARIO(sharing_leaves_no_trace)
    SCENARIO(an_undumpable_process)
    SCENARIO(killed_while_cloning)
    HELPER(the_host_is_told_nothing)
    HELPER(kill_the_agent)
    HELPER(wait_in_a_file)
    return 2;
}
