/* Turns a selftest's guesses about time into conditions.
 *
 * Some selftests sleep for a moment and assume that their other thread now waits, and has not timed
 * out. A traced call wakes two processes, which on a busy virtual machine takes milliseconds. The
 * linker's --wrap sends their calls here; what they check stays as it is. */
#define _GNU_SOURCE
#include <glob.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { EXTRA_SECONDS = 10 };

int __real_usleep(useconds_t microseconds);
int __real_pthread_kill(pthread_t thread, int signal);
long __real_syscall(long number, ...);

/* Whether the thread with this stat file is gone or asleep. A stop for the tracer is neither. */
static bool is_at_rest(const char *path) {
    char text[1024];
    FILE *file = fopen(path, "r");
    if (!file)
        return true;
    bool at_rest = !fgets(text, sizeof text, file) || strrchr(text, ')')[2] == 'S';
    fclose(file);
    return at_rest;
}

static void await_other_threads(void) {
    for (;; __real_usleep(1000)) {
        glob_t threads;
        if (glob("/proc/self/task/*/stat", 0, NULL, &threads) != 0)
            abort();
        size_t busy = 0;
        for (size_t at = 0; at < threads.gl_pathc; at++)
            busy += !is_at_rest(threads.gl_pathv[at]);
        globfree(&threads);
        if (busy == 1) /* The caller. */
            return;
    }
}

int __wrap_usleep(useconds_t microseconds) {
    int result = __real_usleep(microseconds);
    await_other_threads();
    return result;
}

int __wrap_pthread_kill(pthread_t thread, int signal) {
    await_other_threads();
    return __real_pthread_kill(thread, signal);
}

/* Lengthens the timeout of FUTEX_WAIT. None of these programs means it to expire. */
long __wrap_syscall(long number, ...) {
    long args[6];
    va_list list;
    va_start(list, number);
    for (int at = 0; at < 6; at++)
        args[at] = va_arg(list, long);
    va_end(list);

    struct timespec timeout;
    if (number == SYS_futex && ((int)args[1] & FUTEX_CMD_MASK) == FUTEX_WAIT && args[3]) {
        timeout = *(const struct timespec *)args[3];
        timeout.tv_sec += EXTRA_SECONDS;
        args[3] = (long)&timeout;
    }
    return __real_syscall(number, args[0], args[1], args[2], args[3], args[4], args[5]);
}
