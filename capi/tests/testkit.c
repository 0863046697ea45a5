/* The test kit, on this kernel. */
#include "kernel.h"
#include <kfutex_testkit.h>
#include <time.h>

static atomic_int threads_running;

struct start {
    kfutex_test_body body;
    void *argument;
    struct space *space;
};

static void *thread_main(void *opaque) {
    struct start *start = opaque;
    struct thread *thread = thread_new(start->space);
    start->body(start->argument, &thread->task);
    thread_end(thread);
    free(start);
    threads_running--;
    return NULL;
}

static void spawn_in(struct space *space, kfutex_test_body body, void *argument) {
    struct start *start = malloc(sizeof *start);
    *start = (struct start){body, argument, space};
    threads_running++;
    pthread_t host;
    EXPECT(pthread_create(&host, NULL, thread_main, start), 0);
    pthread_detach(host);
}

static void spawn(kfutex_test_body body, void *argument) { spawn_in(self->space, body, argument); }

static bool fork_process(kfutex_test_body body, void *argument) {
    spawn_in(space_fork(self->space), body, argument);
    return true;
}

static void sleep_for(uint64_t nanoseconds) {
    nanosleep(&(struct timespec){nanoseconds / 1000000000, nanoseconds % 1000000000}, NULL);
}

static uintptr_t map_kind(uint32_t kind, size_t size) {
    bool is_shared = kind == KFUTEX_MEMORY_SHARED;
    uint32_t backing = is_shared ? KFUTEX_BACKING_OBJECT : KFUTEX_BACKING_ANONYMOUS;
    uintptr_t addr = map(self->space, size, backing, kind != KFUTEX_MEMORY_READ_ONLY);
    for (size_t offset = 0; kind == KFUTEX_MEMORY_INACCESSIBLE && offset < size; offset += PAGE)
        self->space->pages[(addr + offset) / PAGE].is_forbidden = true;
    return addr;
}

static uintptr_t alias_here(uintptr_t addr, size_t size) {
    return alias(self->space, self->space, addr, size);
}

static bool unmap(uintptr_t addr, size_t size) {
    for (size_t offset = 0; offset < size; offset += PAGE)
        self->space->pages[(addr + offset) / PAGE].frame = NULL;
    return true;
}

static bool make_read_only(uintptr_t addr, size_t size) {
    for (size_t offset = 0; offset < size; offset += PAGE)
        self->space->pages[(addr + offset) / PAGE].is_writable = false;
    return true;
}

static bool evict(uintptr_t addr) { return self->space->pages[addr / PAGE].is_absent = true; }

static bool increment(uintptr_t addr) {
    WORD(self, addr)++;
    return true;
}

static bool send_signal(void *thread) {
    thread_signal(thread);
    return true;
}

static int32_t scheduled_priority(void *thread) { return ((struct thread *)thread)->effective; }
static void print(const char *line) { puts(line); }
static bool select_check(const char *name) {
    return !is_flawed || strcmp(name, "signal-pending") == 0;
}

int run_testkit(void) {
    struct thread *kernel_thread = thread_new(space_new());
    kernel_thread->is_kernel_thread = true;
    kfutex_harness harness = {
        .spawn = spawn,
        .sleep = sleep_for,
        .map = map_kind,
        .alloc = kfutex_kernel_alloc,
        .free = kfutex_kernel_free,
        .compare_exchange = PART == 1 ? kfutex_kernel_compare_exchange : NULL,
        .alias = alias_here,
        .unmap = unmap,
        .make_read_only = make_read_only,
        .kernel_thread = kernel_thread->tid,
        .evict = evict,
        .fork = fork_process,
        .increment = increment,
        .signal = send_signal,
        .scheduled_priority = scheduled_priority,
        .select = select_check,
        .kernel_address = USER_END,
        .patience = 60000ULL * MILLISECOND,
    };
    EXPECT(kfutex_testkit_run(NULL), -KFUTEX_EINVAL);
    EXPECT(kfutex_testkit_run(&harness), -KFUTEX_EINVAL);
    harness.print = print;
    int failures = kfutex_testkit_run(&harness);
    EXPECT(kfutex_testkit_run(&harness), -KFUTEX_EINVAL);
    UNTIL(threads_running == 0);
    EXPECT(counts.frees, counts.allocs);
    return failures;
}
