/* All that kfutex needs from this kernel: six hooks, the panic hook and one call at boot. */
#include "kernel.h"

/* With interrupts off, the spin matters only once there are more CPUs. */
uintptr_t kfutex_kernel_lock(void *lock) {
    uintptr_t flags = interrupts_off();
    while (__atomic_test_and_set(lock, __ATOMIC_ACQUIRE))
        __builtin_ia32_pause();
    return flags;
}

void kfutex_kernel_unlock(void *lock, uintptr_t flags) {
    __atomic_clear((bool *)lock, __ATOMIC_RELEASE);
    interrupts_restore(flags);
}

/* There is no paging here. With it, look in the page table first, or catch the fault. */
bool kfutex_kernel_load(void *thread, uintptr_t addr, uint32_t *value) {
    (void)thread;
    *value = __atomic_load_n((uint32_t *)addr, __ATOMIC_RELAXED);
    return true;
}

/* The token keeps an unpark that comes just before the park. */
void kfutex_kernel_park(void *thread, uint64_t deadline, uint32_t clock) {
    struct thread *self = thread;
    (void)clock;
    uintptr_t flags = interrupts_off();
    if (!self->has_token) {
        self->sleeps_until = deadline;
        schedule();
    }
    self->has_token = false;
    interrupts_restore(flags);
}

void kfutex_kernel_unpark(void *thread) {
    struct thread *other = thread;
    uintptr_t flags = interrupts_off();
    other->has_token = true;
    other->sleeps_until = 0;
    interrupts_restore(flags);
}

/* One clock serves as both, as long as nobody sets it. */
uint64_t kfutex_kernel_now(void *thread, uint32_t clock) {
    (void)thread;
    (void)clock;
    return uptime();
}

void kfutex_kernel_panic(const char *message) { panic(message); }

void futex_init(uintptr_t user_start, uintptr_t user_end) {
    static char memory[16384];
    static kfutex_config config;
    config.seed = __builtin_ia32_rdtsc();
    config.user_start = user_start;
    config.user_end = user_end;
    if (kfutex_init(&config, memory, sizeof memory) != 0)
        panic("kfutex_init failed");
}
