/* What the test programs share. Each runs the scenario named by its first argument, and exits
 * with 0 if every check holds. They wait on conditions; the test harness limits their time. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition)                                                                      \
    do {                                                                                      \
        if (!(condition)) {                                                                   \
            fprintf(stderr, "%s:%d: %s (errno %d)\n", __FILE__, __LINE__, #condition, errno); \
            exit(1);                                                                          \
        }                                                                                     \
    } while (0)

#define UNTIL(condition) \
    while (!(condition)) \
    usleep(200)

#define SCENARIO(name)                         \
    if (argc > 1 && !strcmp(argv[1], #name)) { \
        name();                                \
        return 0;                              \
    }

/* A part that a test or a scenario runs, and that need not pass by itself or on every kernel. */
#define HELPER SCENARIO

#define MILLISECOND 1000000LL
#define SECOND (1000 * MILLISECOND)
#define SKIPPED 77

typedef _Atomic uint32_t word;

static inline void skip(const char *why) {
    fprintf(stderr, "%s\n", why);
    exit(SKIPPED);
}

/* Returns the result, or the negated error. */
static inline long checked(long result) { return result < 0 ? -errno : result; }

static inline long futex(word *first, int op, uint32_t value, const void *timeout, word *second,
                         uint32_t third) {
    return checked(syscall(SYS_futex, first, op, value, timeout, second, third));
}

static inline long wait_on(word *at) { return futex(at, FUTEX_WAIT, 0, NULL, NULL, 0); }
static inline long wake(word *at) { return futex(at, FUTEX_WAKE, INT_MAX, NULL, NULL, 0); }

static inline long lock_pi(word *at) { return futex(at, FUTEX_LOCK_PI, 0, NULL, NULL, 0); }
static inline long unlock_pi(word *at) { return futex(at, FUTEX_UNLOCK_PI, 0, NULL, NULL, 0); }

/* Counts the waiters on a shared word, by moving them to where they are. */
static inline long waiters(word *at) { return futex(at, FUTEX_REQUEUE, 0, (void *)INT_MAX, at, 0); }

static inline void *map(int flags, int fd, off_t offset) {
    void *page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, flags, fd, offset);
    CHECK(page != MAP_FAILED);
    return page;
}

static inline void *shared_page(void) { return map(MAP_SHARED | MAP_ANONYMOUS, -1, 0); }

static inline pthread_t spawn(void *(*body)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, body, argument) == 0);
    return thread;
}

static inline long join(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return (long)result;
}

static inline void *waiting_thread(void *at) { return (void *)wait_on(at); }

/* Starts a thread that waits on the word, and returns when it does. */
static inline pthread_t spawn_waiter(word *at) {
    pthread_t thread = spawn(waiting_thread, at);
    UNTIL(waiters(at) == 1);
    return thread;
}

static inline pid_t forked(void) {
    pid_t child = fork();
    CHECK(child >= 0);
    return child;
}

static inline int status_of(pid_t child, int options) {
    int status;
    CHECK(waitpid(child, &status, options) == child);
    return status;
}

/* Waits for a child that made checks of its own, and skips if it did. */
static inline void passed(pid_t child) {
    int status = status_of(child, 0);
    if (WIFEXITED(status) && WEXITSTATUS(status) == SKIPPED)
        exit(SKIPPED);
    CHECK(status == 0);
}

static inline void kill_and_reap(pid_t child) {
    CHECK(kill(child, SIGKILL) == 0 && status_of(child, 0) == SIGKILL);
}

/* Replaces the program with itself, to run `scenario`. */
static inline void become(const char *scenario) {
    CHECK(execl("/proc/thread-self/exe", "program", scenario, NULL) == 0);
}

/* A robust mutex that processes share. */
static inline void init_robust(pthread_mutex_t *mutex, int protocol) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    CHECK(pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED) == 0);
    CHECK(pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST) == 0);
    CHECK(pthread_mutexattr_setprotocol(&attributes, protocol) == 0);
    CHECK(pthread_mutex_init(mutex, &attributes) == 0);
}

static inline int64_t now(clockid_t clock) {
    struct timespec time;
    CHECK(clock_gettime(clock, &time) == 0);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static inline struct timespec timespec(int64_t nanoseconds) {
    return (struct timespec){nanoseconds / 1000000000, nanoseconds % 1000000000};
}

/* A field of a thread's /proc/TID/stat, counting from its state as 3. */
static inline const char *stat_field(pid_t tid, int number) {
    static _Thread_local char text[1024];
    sprintf(text, "/proc/%d/stat", tid);
    FILE *file = fopen(text, "r");
    CHECK(file && fgets(text, sizeof text, file) && fclose(file) == 0);
    const char *field = strrchr(text, ')');
    for (int at = 2; at < number; at++)
        field = strchr(field, ' ') + 1;
    return field;
}

static inline char state_of(pid_t tid) { return *stat_field(tid, 3); }

/* Returns once the thread has stored its id, and has gone to sleep in the call that follows. */
static inline void await_sleep(_Atomic pid_t *tid) { UNTIL(*tid && state_of(*tid) == 'S'); }
