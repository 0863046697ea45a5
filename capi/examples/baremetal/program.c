/* Threads that contend for a mutex and time out. In a real kernel, this is the C library. */
#include "kernel.h"
#include <stdatomic.h>

enum { WORKERS = 4, ROUNDS = 25, MILLISECOND = 1000000 };
enum { FREE, HELD, CONTENDED };

static atomic_uint mutex, finished, sleeps;
static volatile unsigned counter;

/* The two system calls. */
static int futex_wait(atomic_uint *word, uint32_t expected, uint64_t timeout) {
    return kfutex_wait(&running->futex, (uintptr_t)word, expected, timeout, 0);
}

static int futex_wake(atomic_uint *word) {
    return kfutex_wake(&running->futex, (uintptr_t)word, 1, 0);
}

static void lock(void) {
    unsigned expected = FREE;
    if (!atomic_compare_exchange_strong(&mutex, &expected, HELD))
        while (atomic_exchange(&mutex, CONTENDED) != FREE)
            sleeps += futex_wait(&mutex, CONTENDED, KFUTEX_FOREVER) == 0;
}

static void unlock(void) {
    if (atomic_exchange(&mutex, FREE) == CONTENDED)
        futex_wake(&mutex);
}

static void worker(void) {
    for (int round = 0; round < ROUNDS; round++) {
        lock();
        unsigned seen = counter;
        for (uint64_t start = uptime(); uptime() == start;)
            ; /* The timer preempts every holder. */
        counter = seen + 1;
        unlock();
    }
    finished++;
    futex_wake(&finished);
}

static void check(bool holds, const char *claim) {
    if (!holds)
        panic(claim);
    print("ok: "), print(claim), print("\n");
}

void program(void) {
    for (int i = 0; i < WORKERS; i++)
        spawn(worker);
    for (unsigned seen; (seen = finished) < WORKERS;)
        futex_wait(&finished, seen, KFUTEX_FOREVER);
    check(counter == WORKERS * ROUNDS && sleeps > 0, "four threads took turns at a mutex");

    uint64_t start = uptime();
    int result = futex_wait(&mutex, FREE, 20 * MILLISECOND);
    check(result == -KFUTEX_ETIMEDOUT && uptime() - start >= 20 * MILLISECOND, "a wait timed out");
    check(futex_wait(&mutex, HELD, KFUTEX_FOREVER) == -KFUTEX_EAGAIN, "a stale wait returned");
    check(futex_wait(NULL, 0, KFUTEX_FOREVER) == -KFUTEX_EFAULT, "a bad address was refused");
    power_off(true);
}
