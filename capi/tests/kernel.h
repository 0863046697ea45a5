/* A kernel on host threads, with every hook. PART is the last part of kfutex.h that it links.
 *
 * Each hook checks the mark that the header gives it, and a thread is freed as soon as the header
 * allows, so that the sanitizers see a late use. */
#pragma once
#define _GNU_SOURCE
#include <kfutex.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition, 0))
#define EXPECT(found, wanted) \
    expect(__FILE__, __LINE__, #found, (int64_t)(found), (int64_t)(wanted))
#define UNTIL(condition) \
    while (!(condition)) \
    sched_yield()
#define RUN(test) (test(), passed(#test))

enum { PAGE = 4096, PAGES = 1024, USER_END = PAGE * PAGES, MILLISECOND = 1000000 };
/* The kernel ignores this bit of an address. */
#define TAG ((uintptr_t)1 << 60)
/* A thread's id is its tid plus this, where there are PID namespaces. */
#define ID_OFFSET (PART > 1 ? 1ULL << 40 : 0)

struct page {
    _Atomic(char *) frame; /* Null if nothing is mapped. */
    atomic_bool is_absent;
    atomic_int evictions; /* How many more times it is gone again straight after a fault. */
    bool is_writable, is_forbidden;
    uint32_t backing; /* KFUTEX_BACKING_* */
    uint64_t object, offset;
};

struct space {
    uint64_t id;
    atomic_size_t used;
    struct page pages[PAGES];
    struct space *next;
};

struct thread {
    kfutex_task task;
    struct space *space;
    uint32_t tid;
    atomic_int references;
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    bool is_blocked, has_token; /* Under the mutex. */
    atomic_bool is_parked, has_signal, is_kernel_thread;
    _Atomic uint16_t priority, effective;
    _Atomic uint64_t last_deadline;
    _Atomic uint32_t last_clock;
    struct thread *next;
};

/* How often some hooks have run. */
extern struct counts {
    atomic_int allocs, frees, yields, node_memories, preempt_disables, policies;
} counts;

/* If set, kfutex_kernel_unpark calls it first. */
extern void (*_Atomic before_unpark)(struct thread *);

_Noreturn void fail(const char *file, int line, const char *what, int64_t found);
void expect(const char *file, int line, const char *what, int64_t found, int64_t wanted);
void passed(const char *name);
/* Fails if the caller holds one of kfutex's locks. */
void check_unlocked(void);

/* memory.c */
struct space *space_new(void);
/* A copy that shares only the shared pages. */
struct space *space_fork(struct space *parent);
uintptr_t map(struct space *space, size_t size, uint32_t backing, bool is_writable);
uintptr_t alias(struct space *space, struct space *source, uintptr_t addr, size_t size);
/* Where the host has the byte at `addr`. */
void *host(struct space *space, uintptr_t addr);
#define WORD(thread, addr) (*(_Atomic uint32_t *)host((thread)->space, addr))

/* threads.c */
kfutex_config full_config(void);
struct thread *thread_new(struct space *space);
/* Exits the thread, and frees it as soon as that is allowed. */
void thread_end(struct thread *thread);
void thread_signal(struct thread *thread);

/* A call in progress on a thread of its own. */
struct job {
    struct thread *thread;
    int64_t (*call)(struct job *);
    uintptr_t addr;
    uint32_t flags;
    int64_t result;
    pthread_t host;
};
void job_start(struct job *job);
/* Starts the job, and returns once its thread is parked. */
void job_block(struct job *job);
/* Returns the call's result, and ends the thread. */
int64_t job_finish(struct job *job);
/* A call: waits for ever on a word of zero. */
int64_t wait_for_ever(struct job *job);

static inline intptr_t sys(struct thread *thread, uint32_t syscall, const uintptr_t args[6]) {
    kfutex_linux_call call = {.syscall = syscall};
    memcpy(call.args, args, sizeof call.args);
    return kfutex_linux_syscall(&thread->task, &call);
}
#define SYS(thread, name, ...) sys(thread, KFUTEX_SYS_##name, (uintptr_t[6]){__VA_ARGS__})

/* The tests. They run on `self`, and each takes new words. */
extern struct thread *self;
uintptr_t new_page(void);
void test_part1(void);
void test_part2(void);
void test_part3(void);
void test_workloads(void);
int run_testkit(void);
/* Makes kfutex_kernel_signal_pending always true, for the test kit to find. */
extern bool is_flawed;
