/* A freestanding image with one thread of control, for every target. PART says which library it is
 * for. Linked at a program's address, it also runs under QEMU's user mode, and exits with the line
 * of the first check that fails. */
#include <kfutex.h>

static kfutex_task sleeper, waker;
static uint32_t word;
static uint64_t clock_now = 1ULL << 32;

static _Noreturn void leave(long status) {
#if defined(__x86_64__)
    __asm__ volatile("syscall" ::"a"(60), "D"(status));
#elif defined(__i386__)
    __asm__ volatile("int $0x80" ::"a"(1), "b"(status));
#elif defined(__aarch64__)
    __asm__ volatile("mov x0, %0; mov x8, 93; svc 0" ::"r"(status));
#else
    __asm__ volatile("mv a0, %0; li a7, 93; ecall" ::"r"(status));
#endif
    __builtin_unreachable();
}

#define CHECK(condition) ((condition) ? (void)0 : leave(__LINE__))

uintptr_t kfutex_kernel_lock(void *lock) { return (*(char *)lock)++; }
void kfutex_kernel_unlock(void *lock, uintptr_t flags) { CHECK(flags == 0 && !--*(char *)lock); }
void kfutex_kernel_unpark(void *thread) { CHECK(thread == &sleeper); }
uint64_t kfutex_kernel_now(void *thread, uint32_t clock) { return clock_now; }
void kfutex_kernel_panic(const char *message) { CHECK(false); }

bool kfutex_kernel_load(void *thread, uintptr_t addr, uint32_t *value) {
    *value = *(uint32_t *)addr;
    return true;
}

/* While the sleeper is parked, time passes or the waker runs. */
void kfutex_kernel_park(void *thread, uint64_t deadline, uint32_t clock) {
    if (deadline != KFUTEX_FOREVER)
        clock_now = deadline;
    else if (word == 0)
        CHECK(kfutex_wake(&waker, (uintptr_t)&word, KFUTEX_ALL, 0) == 1);
#if PART > 2
    else
        CHECK(kfutex_unlock_pi(&waker, (uintptr_t)&word, 0) == 0);
#endif
}

#if PART > 1
bool kfutex_kernel_compare_exchange(void *thread, uintptr_t addr, uint32_t *value,
                                    uint32_t desired) {
    uint32_t found = *(uint32_t *)addr;
    if (found == *value)
        *(uint32_t *)addr = desired;
    *value = found;
    return true;
}
#endif

#if PART > 2
static uint16_t highest_boost;

void kfutex_kernel_retain(void *thread) {}
void kfutex_kernel_release(void *thread) {}
uint16_t kfutex_kernel_priority(void *thread) { return thread == &sleeper ? 9 : 0; }
kfutex_task *kfutex_kernel_find(void *thread, uint64_t tid) { return tid == 2 ? &waker : NULL; }
bool kfutex_kernel_may_inspect(void *thread, void *other) { return true; }
bool kfutex_kernel_may_boost(void *thread, void *owner) { return true; }

void kfutex_kernel_set_effective_priority(void *thread, uint16_t priority) {
    if (thread == &waker && priority > highest_boost)
        highest_boost = priority;
}
#endif

void _start(void) {
    static char memory[4096];
    static kfutex_config config = {.user_end = UINTPTR_MAX};
    uintptr_t addr = (uintptr_t)&word;
    CHECK(kfutex_init(&config, memory, sizeof memory) == 0);
    CHECK(kfutex_task_init(&sleeper, &sleeper, 1, 1ULL << 40) == 0);
    CHECK(kfutex_task_init(&waker, &waker, 2, 1ULL << 40) == 0);
    CHECK(kfutex_wait(&sleeper, addr, 1, KFUTEX_FOREVER, 0) == -KFUTEX_EAGAIN);
    CHECK(kfutex_wait(&sleeper, addr, 0, KFUTEX_FOREVER, 0) == 0);
    CHECK(kfutex_wait(&sleeper, addr, 0, 1ULL << 33, 0) == -KFUTEX_ETIMEDOUT);
    CHECK(clock_now == 3ULL << 32);
#if PART > 1
    static kfutex_linux_call call = {.syscall = KFUTEX_SYS_FUTEX};
    call.args[0] = addr, call.args[1] = 128; /* FUTEX_WAIT_PRIVATE */
    CHECK(kfutex_linux_syscall(&sleeper, &call) == 0);
#if PART > 2
    word = 2;
    CHECK(kfutex_lock_pi(&sleeper, addr, KFUTEX_FOREVER, 0) == 0 && highest_boost == 9);
#endif
    CHECK(kfutex_exit(&sleeper) == 0);
#endif
    CHECK(kfutex_task_retire(&sleeper) == 0);
    leave(0);
}
