/* Linux's futex calls on libkfutex.a, with host threads standing in for a scheduler and an array
 * for user memory. It does what a C library does for pthread_create and pthread_join. */
#define _POSIX_C_SOURCE 200809L
#include <kfutex.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

struct thread {
    kfutex_task futex;
    sem_t token;
};

static _Atomic uint32_t user_memory[1024];

uintptr_t kfutex_kernel_lock(void *lock) {
    while (atomic_exchange((atomic_bool *)lock, true))
        sched_yield();
    return 0;
}

void kfutex_kernel_unlock(void *lock, uintptr_t flags) {
    (void)flags;
    atomic_store((atomic_bool *)lock, false);
}

bool kfutex_kernel_load(void *thread, uintptr_t addr, uint32_t *value) {
    (void)thread;
    *value = user_memory[addr / 4];
    return true;
}

bool kfutex_kernel_compare_exchange(void *thread, uintptr_t addr, uint32_t *value,
                                    uint32_t desired) {
    (void)thread;
    atomic_compare_exchange_strong(&user_memory[addr / 4], value, desired);
    return true;
}

/* One clock serves as both, as long as nobody sets it. */
uint64_t kfutex_kernel_now(void *thread, uint32_t clock) {
    (void)thread;
    (void)clock;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

void kfutex_kernel_park(void *thread, uint64_t deadline, uint32_t clock) {
    (void)clock;
    struct timespec at = {(time_t)(deadline / 1000000000), (long)(deadline % 1000000000)};
    sem_timedwait(&((struct thread *)thread)->token, &at);
}

void kfutex_kernel_unpark(void *thread) { sem_post(&((struct thread *)thread)->token); }

void kfutex_kernel_panic(const char *message) {
    fprintf(stderr, "%s\n", message);
    abort();
}

static void thread_init(struct thread *thread, uint32_t tid) {
    sem_init(&thread->token, 0, 0);
    kfutex_task_init(&thread->futex, thread, tid, /* address space */ 1);
}

/* The kernel's system-call entry. */
static intptr_t system_call(struct thread *thread, uintptr_t number, uintptr_t a, uintptr_t b,
                            uintptr_t c) {
    kfutex_linux_call call = {.syscall = kfutex_linux_decode(KFUTEX_ABI_X86_64, number),
                              .args = {a, b, c}};
    return kfutex_linux_syscall(&thread->futex, &call);
}

static void *child_main(void *thread) {
    struct thread *self = thread;
    nanosleep(&(struct timespec){.tv_nsec = 10000000}, NULL);
    kfutex_exit(&self->futex); /* This clears the tid word, and wakes the parent. */
    kfutex_task_retire(&self->futex);
    return NULL;
}

int main(void) {
    static char tables[16384];
    kfutex_config config = {.seed = (uint64_t)time(NULL), .user_end = sizeof user_memory};
    if (kfutex_init(&config, tables, sizeof tables) != 0)
        return 1;

    enum { TID_WORD = 0x100, SYS_FUTEX = 202, FUTEX_WAIT = 0 };
    static struct thread parent, child;
    thread_init(&parent, 1);
    thread_init(&child, 2);
    user_memory[TID_WORD / 4] = 2;
    kfutex_set_clear_child_tid(&child.futex, TID_WORD);
    pthread_t host;
    if (pthread_create(&host, NULL, child_main, &child) != 0)
        return 1;

    for (uint32_t tid; (tid = user_memory[TID_WORD / 4]) != 0;) {
        intptr_t result = system_call(&parent, SYS_FUTEX, TID_WORD, FUTEX_WAIT, tid);
        if (result != 0 && result != -KFUTEX_EAGAIN)
            return 1;
    }
    puts("joined thread 2");
    return pthread_join(host, NULL);
}
