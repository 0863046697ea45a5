/* What the suite's programs share. Each prints "ok NAME" for a test, or exits with 1. */
#define _GNU_SOURCE
#include <errno.h>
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

#define PAGE 4096
#define MILLISECOND 1000000L
#define SECOND (1000 * MILLISECOND)

#define EQUAL(actual, expected) \
    check_equal((long)(actual), (long)(expected), #actual, __FILE__, __LINE__)
#define CHECK(condition) EQUAL(!!(condition), 1)
#define OK(call) EQUAL(call, 0)
#define RUN(test) (test(), printf("ok %s\n", #test))
/* Sleeps between looks, so that it serves whatever the other threads' priorities. */
#define AWAIT(condition) \
    while (!(condition)) \
    usleep(100)
/* A system call's result, or its negated error number. */
#define CALL(...) result_of(syscall(__VA_ARGS__))

static inline void check_equal(long actual, long expected, const char *text, const char *file,
                               int line) {
    if (actual != expected) {
        printf("%s:%d: %s is %ld, not %ld\n", file, line, text, actual, expected);
        exit(1);
    }
}

static inline long result_of(long result) { return result < 0 ? -errno : result; }

static inline long futex(void *word, int op, uint32_t value, const struct timespec *timeout) {
    return CALL(SYS_futex, word, op, value, timeout, NULL, FUTEX_BITSET_MATCH_ANY);
}

/* Counts a word's waiters by moving them onto the same word. `scope` is 0 or the private flag. */
static inline long waiters(void *word, int scope) {
    return CALL(SYS_futex, word, FUTEX_REQUEUE | scope, 0, INT_MAX, word, 0);
}

static inline long now(clockid_t clock) {
    struct timespec time;
    OK(clock_gettime(clock, &time));
    return time.tv_sec * SECOND + time.tv_nsec;
}

static inline struct timespec timespec_of(long nanoseconds) {
    return (struct timespec){nanoseconds / SECOND, nanoseconds % SECOND};
}

/* New pages that nothing has touched. `sharing` is MAP_PRIVATE or MAP_SHARED. */
static inline void *map(size_t size, int sharing) {
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static inline pthread_t start(void *(*body)(void *), void *argument) {
    pthread_t thread;
    OK(pthread_create(&thread, NULL, body, argument));
    return thread;
}

static inline long join(pthread_t thread) {
    void *result;
    OK(pthread_join(thread, &result));
    return (long)result;
}

/* Runs `body` in a child process, which exits with 0 if that returns. */
static inline pid_t spawn(void (*body)(void *), void *argument) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        body(argument);
        _exit(0);
    }
    return child;
}

/* A child's exit code, or the negated signal that ended it. */
static inline int reap(pid_t child) {
    int status;
    EQUAL(waitpid(child, &status, 0), child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

/* Keeps the caller, and the threads that it starts, on one hart. Fails if there is no such hart. */
static inline int pin(int hart) {
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(hart, &set);
    return sched_setaffinity(0, sizeof set, &set);
}

static inline void init_mutex(pthread_mutex_t *mutex, int protocol, int robust, int sharing) {
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_setprotocol(&attributes, protocol));
    OK(pthread_mutexattr_setrobust(&attributes, robust));
    OK(pthread_mutexattr_setpshared(&attributes, sharing));
    OK(pthread_mutex_init(mutex, &attributes));
}

/* Whether a thread has gone to the kernel for a robust or priority-inheriting mutex. */
static inline int is_contended(pthread_mutex_t *mutex) {
    return (__atomic_load_n(&mutex->__data.__lock, __ATOMIC_SEQ_CST) & FUTEX_WAITERS) != 0;
}
